"""Signals and time limits end `mcdist run` with its work stored, and say so in the exit status."""

import json
import os
import signal
import sys
import time

import pytest
import store_models as models
from store_models import launch, parts, run, wait_for

import mcdist

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
ALONE = ("--seed", 1, "--workers", 1)
NEVER = ("--atol", 1e-9)


def ended(process, status, words):
    """What a run printed. Its job would take hours, so ending at all shows that it stopped."""
    try:
        out, err = process.communicate(timeout=60)
    finally:
        process.kill()
    assert process.returncode == status, err
    assert "Traceback" not in err
    facts = json.loads(out)
    assert words in facts["stopped"] and not facts["complete"]
    return facts


def all_stored(facts, store):
    loaded = mcdist.load(store)
    assert loaded.n == facts["n"] > 0
    assert loaded.digest == run(models.job, loaded.n).digest


@pytest.mark.parametrize(
    ("name", "status", "words", "until"),
    [
        ("SIGTERM", 75, "SIGTERM", ()),
        ("SIGUSR1", 75, "SIGUSR1", NEVER),
        ("SIGINT", 130, "interrupted", NEVER),
    ],
)
def test_signals(name, status, words, until, tmp_path):
    process = launch("job", 10**9, tmp_path, *ALONE, *until, NAP=0.005)
    wait_for(lambda: parts(tmp_path), process)
    process.send_signal(getattr(signal, name))
    all_stored(ended(process, status, words), tmp_path)


def test_sigterm_to_a_run_with_workers(tmp_path):
    process = launch("kept", 10**8, tmp_path, "--seed", 1, "--workers", 2, NAP=0.005)
    wait_for(lambda: parts(tmp_path), process)
    process.terminate()
    facts = ended(process, 75, "SIGTERM")
    assert mcdist.load(tmp_path).n == facts["n"] > 0


@pytest.mark.parametrize("name", ["job", "chains"])
def test_a_signal_ends_one_very_long_batch(name, tmp_path):
    started, store = tmp_path / "started", tmp_path / "store"
    process = launch(name, 100, store, *ALONE, NAP=3600, STARTED=started)
    wait_for(started.exists, process)
    process.terminate()
    assert ended(process, 75, "SIGTERM")["n"] == 0
    job = getattr(models, name)
    assert run(job, 100, store).digest == run(job, 100).digest


def test_a_time_limit_ends_one_very_long_batch(tmp_path):
    process = launch("job", 100, tmp_path, *ALONE, *NEVER, "--time-limit", "1s", NAP=3600)
    assert ended(process, 75, "time limit")["n"] == 0


@pytest.mark.filterwarnings("ignore:The run ended early")
@pytest.mark.parametrize("until", [None, mcdist.Precision(atol=1e-9)], ids=["plain", "until"])
def test_a_time_limit_keeps_all_finished_work(until, tmp_path):
    run(models.job, 50, tmp_path)
    with models.environment(NAP=0.005), models.a_day_passing_after(20):
        result = run(models.job, 10**9, tmp_path, time_limit="1h", until=until)
    assert not result.complete and result.n > 50
    all_stored({"n": result.n}, tmp_path)


def test_slurms_end_time(tmp_path):
    slurm = models.environment(NAP=0.005, SLURM_JOB_END_TIME=int(time.time()) + 3600)
    with slurm, models.a_day_passing_after(20), pytest.warns(match="Slurm's time"):
        result = run(models.job, 10**9, tmp_path)
    all_stored({"n": result.n}, tmp_path)


def test_an_older_slurm_is_asked_with_squeue(tmp_path):
    squeue = tmp_path / "squeue"
    run(models.job, 50, tmp_path / "store")  # so that there is work, however soon the end comes
    squeue.write_text(f'#!/bin/sh\necho "$@" > "{tmp_path}/asked"\necho 0:01\n')
    squeue.chmod(0o755)
    array = {"SLURM_JOB_ID": 9, "SLURM_ARRAY_JOB_ID": 7, "SLURM_ARRAY_TASK_ID": 2}
    path = f"{tmp_path}{os.pathsep}{os.environ['PATH']}"
    process = launch("job", 10**9, tmp_path / "store", *ALONE, NAP=0.005, PATH=path, **array)
    all_stored(ended(process, 75, "Slurm's time limit"), tmp_path / "store")
    assert "--jobs=7_2" in (tmp_path / "asked").read_text()
