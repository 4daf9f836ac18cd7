"""The docs' code and the examples print what is shown, and the docs' links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_CODE = [page for page in PAGES if re.search("(?<!-->\n)```python", page.read_text())]
SHOWN_WHOLE = {"README", "tutorial", "studies", "queue", "risk"}
SHOWN_ON = {"ising": "lattice.md"}
# A page's commands run in its own process, which saves importing the libraries for each.
COMMAND = """
def _mcdist(line):
    from mcdist.cli import main
    try:
        main(line.split())
    except SystemExit as end:
        assert not end.code, line
"""
NEEDS_SLURM = {"slurm_cluster.py"}
APART = {"pumps", "pymc_queue"}  # each has a test of its answers, below or in tests/models
EXAMPLES = [
    path for path in sorted((ROOT / "examples").glob("*.py")) if path.name not in NEEDS_SLURM
]


def blocks_of(text):
    """The language, file name and text of each fenced block that is not marked as not run."""
    fenced = r'(<!-- not run -->\n+)?```(\w+)(?: title="(.*?)")?\n(.*?)```'
    return [rest for skipped, *rest in re.findall(fenced, text, flags=re.DOTALL) if not skipped]


def tidy(output):
    """Without trailing spaces, and without digests, which depend on the kind of processor."""
    return re.sub(r" +$|(?<=^digest) \w{64}", "", output, flags=re.MULTILINE)


def assert_shown(blocks, output):
    """What the blocks show as output was printed, in that order."""
    rest = tidy(output)
    for language, _, text in blocks:
        if language in ("text", "console"):
            for shown in filter(None, re.split(r"(?m)^\$ .*\n", tidy(text))):
                assert shown in rest
                rest = rest.partition(shown)[2]


def follow(text, folder, whole):
    """Run a page's Python. If `whole`, run its commands too, and compare what it shows."""
    script = [COMMAND] if whole else []
    for language, name, code in (blocks := blocks_of(text)):
        if name:
            (folder / name).write_text(code)
        elif language == "python":
            script.append(code)
        elif language == "console" and whole:
            script += [f"_mcdist({line!r})" for line in re.findall(r"(?m)^\$ mcdist (.*)", code)]
    (folder / "page.py").write_text("\n".join(script))
    output = run_script(folder / "page.py", folder).stdout
    assert_shown(blocks if whole else [], output)


def run_script(path, folder):
    env = os.environ | {"MPLBACKEND": "agg"}
    done = subprocess.run(
        [sys.executable, path], cwd=folder, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_a_pages_code_runs(page, tmp_path):
    follow(page.read_text(), tmp_path, page.stem in SHOWN_WHOLE)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("```python\nimport mcdist\nmcdist.absent\n```", "absent"),
        ("```python\nprint(1)\n```\n```text\nanother\n```", "another"),
        ("```console\n$ mcdist --absent\n```", "absent"),
    ],
)
def test_the_harness_sees_a_broken_page(text, named, tmp_path):
    with pytest.raises(AssertionError, match=named):
        follow(text, tmp_path, whole=True)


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
    output = run_script(path, tmp_path).stdout
    assert output.strip()
    if page := SHOWN_ON.get(path.stem):
        assert_shown(blocks_of((ROOT / "docs" / page).read_text()), output)


def test_the_main_job_matches_quadrature(tmp_path):
    done = run_script(ROOT / "examples" / "pumps.py", tmp_path)
    rows = [line.split() for line in done.stdout.splitlines() if line.startswith(("beta", "rate"))]
    mean, error = (np.array([float(row[column]) for row in rows]) for column in (1, 3))
    exact = [2.469030, 0.07026, 0.15417, 0.10407, 0.12322, 0.62777, 0.61367, 0.82765, 0.82765]
    assert (np.abs(mean - [*exact, 1.29920, 1.84339]) < 4 * error).all()
    assert done.stdout.splitlines()[-1].startswith("OK")
