import json
import subprocess
import sys

import numpy as np
import pytest

import mcdist
from mcdist.cli import main

SMALL = ["--seed", "1", "--count", "4", "--length", "32768"]


def status(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(["rng-test", *arguments])
    return stop.value.code


@pytest.mark.parametrize("options", [[], ["--streams", "jump"], ["--rng", "Philox"]])
def test_sound_streams_pass(capsys, options):
    assert status(*SMALL, *options, "--json") == 0
    report = json.loads(capsys.readouterr().out)
    assert report["passed"]
    assert {test["scope"] for test in report["tests"]} == {"within", "across"}


@pytest.mark.parametrize(
    "options", [["--demo", "randu"], ["--rng", "RANDU"], ["--demo", "duplicated"]]
)
def test_bad_streams_fail(capsys, options):
    assert status(*SMALL, *options) == 3
    assert "FAILED" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--rng", "SFC64", "--streams", "jump"], "cannot jump"),
        (["--length", "10"], "at least"),
        (["--alpha", "5"], "between"),
        (["--bytes", "5"], "--raw"),
        (["--raw", "--json"], "cannot go"),
        (["--demo", "duplicated", "--count", "1"], "at least 2"),
    ],
)
def test_bad_usage(capsys, options, words):
    assert status(*options) == 2
    assert words in capsys.readouterr().err


def test_raw_bytes_are_the_streams_in_turn(capsysbinary):
    assert status("--raw", "--seed", "7", "--count", "3", "--bytes", "120") == 0
    words = np.frombuffer(capsysbinary.readouterr().out, "<u4").reshape(10, 3)
    for index in range(3):
        assert words[:, index].tobytes() == mcdist.stream(7, index).bytes(40)


def test_a_closed_pipe_ends_it_quietly():
    command = [sys.executable, "-c", "from mcdist.cli import main; main()", "rng-test", "--raw"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert len(process.stdout.read(1000)) == 1000
        process.stdout.close()
        assert len(process.stderr.readlines()) == 1  # which gives the seed
    assert process.returncode == 0
