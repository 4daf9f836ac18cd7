"""Tests mcdist with the lowest versions that it declares, and on other Pythons.

    python scripts/check_versions.py                   # lowest, python3.12 and python3.13
    python scripts/check_versions.py lowest /opt/python/bin/python3.13

"lowest" is this Python with each dependency at its minimum in pyproject.toml, so run the script
with the oldest Python that mcdist supports. Any other argument is an interpreter, which gets the
newest versions. Each has a temporary environment, and runs tests that touch every dependency.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TESTS = [
    "tests/streams/test_addresses.py",
    "tests/records/test_state_codec.py",
    "tests/io/store/test_old_formats.py",
    "tests/io/results",
    "tests/analysis/results/test_loading.py::test_xarray_opens_a_store",
    "tests/cli/test_run_command.py",
    "tests/cli/test_limits.py::test_sigterm_to_a_run_with_workers",
    "mcdist/jobs",
    "mcdist/plot/draws.py",
    "mcdist/kernels/random_walk.py",
]


def requirements(lowest):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    wanted = [*project["dependencies"], *extras["numba"], *extras["plot"]]
    return [text.replace(">=", "==") for text in wanted] if lowest else wanted


def check(name):
    """Words on what went wrong, or nothing."""
    interpreter = sys.executable if name == "lowest" else shutil.which(name)
    if interpreter is None:
        return "not found; give its path"
    with tempfile.TemporaryDirectory() as folder:
        python = Path(folder, "bin", "python")
        install = [python, "-m", "pip", "install", "--quiet", "--no-compile", "--editable", ROOT]
        install += [*requirements(name == "lowest"), "pytest", "pytest-timeout", "hypothesis"]
        steps = {
            "making the environment": [interpreter, "-m", "venv", folder],
            "installing": install,
            "testing": [python, "-m", "pytest", "--quiet", "--tb=short", *TESTS],
        }
        for step, command in steps.items():
            if subprocess.call(command, cwd=ROOT):
                return f"{step} failed"
    return ""


if __name__ == "__main__":
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each process compiles every library
    faults = {name: check(name) for name in sys.argv[1:] or ["lowest", "python3.12", "python3.13"]}
    for name, fault in faults.items():
        print(f"{name}: {fault or 'ok'}")
    sys.exit(any(faults.values()))
