import json
import os
import pty
import subprocess
import sys

import pytest

import mcdist

MODEL = """
import mcdist
from helper import SHIFT

def draw(rng, n, scale=1.0, kind="plain"):
    print("chatter")
    if kind == "broken":
        raise KeyError("no such \\x1b[31m thing")
    return SHIFT + scale * rng.random(n)

job = mcdist.IID(draw)
other = mcdist.IID(lambda rng, n: rng.random(n + 1))

if __name__ == "__main__":
    raise SystemExit("the guard was ignored")
"""


@pytest.fixture
def command(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "helper.py").write_text("SHIFT = 10\n")

    def call(*arguments, **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
        line = [sys.executable, "-m", "mcdist", *arguments]
        return subprocess.run(line, cwd=tmp_path, text=True, **options)

    return call


def test_a_sweep_from_a_file(command, tmp_path):
    (tmp_path / "design.csv").write_text("scale\n1\n2,5\n")
    flags = ["--seed", "1", "--sweep", "design.csv", "--sweep", "kind=a,b", "--atol", "0.01"]
    done = command("run", "model.py", "-n", "1e5", "--each-cell", "--json", *flags)
    rows = [(row["scale"], row["kind"], row["n"]) for row in json.loads(done.stdout)["summary"]]
    assert rows == [(1.0, "a", 16384), (1.0, "b", 16384), (2.5, "a", 32768), (2.5, "b", 32768)]


def test_json_is_all_that_goes_to_standard_output(command, tmp_path):
    flags = ["--seed", "1", "--sweep", "scale=1,2.5", "--param", "kind=fine", "--save", "out.nc"]
    done = command("run", "model.py", "-n", "2e4", "--workers", "2", "--json", *flags)
    job = mcdist.IID(lambda rng, n, scale: 10 + scale * rng.random(n))
    expected = mcdist.run(job, 20_000, seed=1, sweep={"scale": [1, 2.5]})
    printed = json.loads(done.stdout)
    assert (done.returncode, printed["n"], printed["check"]["ok"]) == (0, 20_000, True)
    assert printed["digest"] == expected.digest == mcdist.load(tmp_path / "out.nc").digest
    assert [row["mean"] for row in printed["summary"]] == expected.summary()["mean"].tolist()
    assert "chatter" in done.stderr


def test_a_terminal_gets_a_bar_and_a_table(command):
    reader, terminal = pty.openpty()
    done = command("run", "model.py", "-n", "1e9", "--atol", "0.01", "--progress", stderr=terminal)
    shown = os.read(reader, 10**5).decode()
    os.close(reader), os.close(terminal)
    assert "[####################] 100%" in shown
    assert "16,384 samples" in done.stdout
    assert "OK" in done.stdout


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["model.py", "-n", "9", "--param", "kind=broken"], 1, "batch 0 (stream 0 of seed"),
        (["model.py:other", "-n", "9"], 2, "length along axis 0"),
        (["model.py:absent", "-n", "9"], 2, "Its jobs are: job, other"),
        (["absent.py", "-n", "9"], 2, "not a Python file that exists"),
        (["model.py", "-n", "1.5"], 2, "whole number"),
        (["model.py"], 2, "Missing option"),
    ],
)
def test_exit_statuses(command, arguments, status, words):
    done = command("run", *arguments)
    assert (done.returncode, done.stdout) == (status, "")
    assert words in done.stderr
    assert "\x1b" not in done.stderr
    assert ("Traceback" in done.stderr) == (status == 1)


def test_help_imports_nothing_heavy():
    code = (
        "import atexit, sys\n"
        "atexit.register(lambda: print(*{'numpy', 'pandas', 'dask'} & set(sys.modules), end='.'))\n"
        "from mcdist.cli import main\n"
        "main(['--help'])"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "Exit status" in done.stdout
    assert done.stdout.endswith("\n.")


def test_estimates_are_printed_even_if_they_cannot_be_saved(command):
    done = command("run", "model.py", "-n", "99", "--save", "model.py/out.nc")
    assert (done.returncode, "mcse" in done.stdout) == (2, True)
    assert "Cannot write" in done.stderr
