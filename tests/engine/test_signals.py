"""What becomes of a script after a run has taken a signal."""

import signal
import subprocess
import sys

import pytest
import store_models as models
from store_models import environment, run

import mcdist

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals"),
    pytest.mark.filterwarnings("ignore:The run ended early"),
]
LOOP = """
import signal, mcdist
signal.signal(signal.SIGINT, signal.default_int_handler)
def fn(rng, n):
    signal.raise_signal({})
    return rng.random(n)
for seed in range(3):
    print(mcdist.run(mcdist.IID(fn, batch_size=10), 100, seed=seed, workers=1).n)
"""


def stopped_by(name, store=None):
    with environment(CALLS=0, STOP_AT=3, STOP_WITH=name):
        return run(models.job, 1000, store)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_loop_over_runs_ends_by_the_signal(number):
    done = subprocess.run([sys.executable, "-c", LOOP.format(int(number))], capture_output=True)
    assert (done.returncode, done.stdout) == (-number, b"10\n")


@pytest.fixture
def delivered():
    found = []
    before = signal.signal(signal.SIGTERM, lambda number, _: found.append(number))
    yield found
    signal.signal(signal.SIGTERM, before)


def test_printing_a_result_is_not_reading_complete(delivered):
    result = stopped_by("SIGTERM")
    assert "UNFINISHED" in repr(result) and len(result.summary()) and not delivered
    for _ in range(2):
        run(models.job, 10)
    assert delivered == [signal.SIGTERM]


def test_a_script_that_reads_complete_goes_on(delivered):
    assert not stopped_by("SIGTERM").complete
    assert run(models.job, 10).n == 10 and not delivered


def test_a_prompt_goes_on(delivered, monkeypatch):
    monkeypatch.setattr(sys, "ps1", ">>> ", raising=False)
    stopped_by("SIGTERM")
    assert run(models.job, 10).n == 10 and not delivered


@pytest.mark.parametrize("name", ["SIGUSR2", "SIGXCPU"])
def test_a_batch_systems_warning_stores_the_work(name, tmp_path):
    assert name in repr(stopped_by(name, tmp_path))
    assert mcdist.load(tmp_path).digest == run(models.job, 150).digest
