"""The docs' code and the examples run, and the docs' links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NEEDS_SLURM = {"slurm_cluster.py"}
APART = {"pumps", "pymc_queue"}  # each has a test of its answers, below or in tests/models
EXAMPLES = [
    path for path in sorted((ROOT / "examples").glob("*.py")) if path.name not in NEEDS_SLURM
]


def code_of(text):
    blocks = re.findall(r"(<!-- not run -->\n+)?```python\n(.*?)```", text, flags=re.DOTALL)
    return "\n".join(code for skipped, code in blocks if not skipped)


def run_script(path, folder):
    env = os.environ | {"MPLBACKEND": "agg"}
    done = subprocess.run(
        [sys.executable, path], cwd=folder, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize("page", [p for p in PAGES if code_of(p.read_text())], ids=lambda p: p.name)
def test_a_pages_code_runs(page, tmp_path):
    (tmp_path / "page.py").write_text(code_of(page.read_text()))
    run_script(tmp_path / "page.py", tmp_path)


def test_the_harness_sees_broken_code(tmp_path):
    (tmp_path / "page.py").write_text(code_of("```python\nimport mcdist\nmcdist.absent\n```"))
    with pytest.raises(AssertionError, match="absent"):
        run_script(tmp_path / "page.py", tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), flags=re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w\- ]", "", h).lower().replace(" ", "-") for h in headings
            ]


@pytest.mark.parametrize("path", [p for p in EXAMPLES if p.stem not in APART], ids=lambda p: p.name)
def test_an_example_runs(path, tmp_path):
    assert run_script(path, tmp_path).stdout.strip()


def test_the_main_job_matches_quadrature(tmp_path):
    done = run_script(ROOT / "examples" / "pumps.py", tmp_path)
    rows = [line.split() for line in done.stdout.splitlines() if line.startswith(("beta", "rate"))]
    mean, error = (np.array([float(row[column]) for row in rows]) for column in (1, 3))
    exact = [2.469030, 0.07026, 0.15417, 0.10407, 0.12322, 0.62777, 0.61367, 0.82765, 0.82765]
    assert (np.abs(mean - [*exact, 1.29920, 1.84339]) < 4 * error).all()
    assert done.stdout.splitlines()[-1].startswith("OK")
