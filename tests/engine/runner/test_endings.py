"""Calls that hang or crash, and what is left when a run ends."""

import ctypes
import os
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from core_models import ar1, dispersed

import mcdist
from mcdist import IID, Chains, MonteCarloWarning
from mcdist.engine.cluster import on_scheduler
from mcdist.engine.cluster.local import local_cluster
from mcdist.engine.runner import descendants

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="they read /proc")
UNIFORMS = np.array([mcdist.stream(1, i).random() for i in range(40)])
SLEEP = ["sleep", "3600"]


def until(condition):
    while not condition():
        time.sleep(0.02)


def ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def stuck_in_c(rng):
    if (u := rng.random()) == UNIFORMS[17]:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        ctypes.PyDLL(None).sleep(3600)  # with the GIL held
    return u


def test_a_timeout_fails_one_replicate_of_a_batch(cluster):
    job = IID(stuck_in_c, vectorized=False, batch_size=4)
    with pytest.warns(MonteCarloWarning, match="stream 17: TimeoutError"):
        result = mcdist.run(job, 40, seed=1, client=cluster[0], timeout=2, on_error="record")
    assert result.complete
    assert np.array_equal(result.draws["x"], np.delete(UNIFORMS, 17))


def test_a_timeout_names_its_chain(cluster):
    job = Chains(lambda rng, x: time.sleep(3600 * (x == 500)) or x + 1, starts=[600, 0], warmup=0)
    with pytest.raises(TimeoutError, match=r"chain 1 \(stream 1 of seed 1\).*timeout of 1 s"):
        mcdist.run(job, 1000, seed=1, client=cluster[0], timeout="1s")


def test_a_crash_costs_a_runner_and_no_worker(cluster):
    client, workers = cluster[0], cluster[0].run(os.getpid)

    def crashing(rng):
        return os._exit(3) if (u := rng.random()) == UNIFORMS[5] else u

    with pytest.raises(RuntimeError, match=r"replicate 5 .*died \(exit status 3\)"):
        mcdist.run(IID(crashing, vectorized=False), 40, seed=1, client=client)
    assert client.run(os.getpid) == workers


def test_a_runner_that_is_killed_once_costs_nothing(cluster, tmp_path):
    def step(rng, x):
        if x[0] > 3 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return ar1(rng, x)

    job = Chains(step, dispersed)
    there = mcdist.run(job, 500, seed=1, client=cluster[0])
    assert (tmp_path / "killed").exists()
    assert there.digest == mcdist.run(job, 500, seed=1, workers=1).digest


@pytest.mark.parametrize("here", [True, False])
def test_a_stop_names_what_held_the_run_up_and_ends_its_processes(
    cluster, tmp_path, monkeypatch, here
):
    said = []

    def show(progress, fraction, words):
        if "by replicate 3" in words and not said:
            said.append(words)
            os.kill(os.getpid(), signal.SIGUSR1)

    def external(rng):
        if (u := rng.random()) == UNIFORMS[3]:
            script = "setsid sleep 3600 & echo $! $$ > pids; wait"
            try:
                subprocess.run(["sh", "-c", script], cwd=tmp_path)
            finally:
                (tmp_path / "tidied").touch()
        return u

    monkeypatch.setattr("mcdist.engine.progress.Progress.show", show)
    monkeypatch.setattr("mcdist.engine.reporter._PATIENCE_SECONDS", 0.5)
    where = {"workers": 1} if here else {"client": cluster[0]}
    with pytest.warns(MonteCarloWarning, match=r"held up for \d+ s by replicate 3 "):
        mcdist.run(IID(external, vectorized=False), 9, seed=1, progress=True, **where)
    for pid in (tmp_path / "pids").read_text().split():
        until(lambda pid=pid: ended(int(pid)))
    assert (tmp_path / "tidied").exists()


def test_a_finished_run_ends_what_the_job_left_running(cluster, tmp_path):
    def careless(rng):
        if psutil.Process().ppid() != parent:
            subprocess.run(["sh", "-c", "sleep 3600 & echo $! > pid"], cwd=tmp_path)
        return rng.random()

    parent = os.getppid()
    assert mcdist.run(IID(careless, vectorized=False), 1, client=cluster[0]).complete
    until(lambda: ended(int((tmp_path / "pid").read_text())))


def test_a_killed_client_leaves_nothing(cluster, tmp_path):
    client, file = cluster
    script = f"""if True:
        import mcdist, subprocess
        def hang(rng):
            subprocess.run(["sh", "-c", "echo $$ $PPID > p; mv p pids; exec sleep 3600"],
                           cwd={str(tmp_path)!r})
        mcdist.run(mcdist.IID(hang, vectorized=False), 1, client={str(file)!r})
    """
    with subprocess.Popen([sys.executable, "-c", script]) as child:
        until(lambda: (tmp_path / "pids").exists() or child.poll() is not None)
        child.kill()
    for pid in (tmp_path / "pids").read_text().split():
        until(lambda pid=pid: ended(int(pid)))
    names = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.plugins))
    assert not [name for name in names if name.startswith("mcdist")]


def test_a_worker_with_another_python_is_refused(cluster, monkeypatch):
    versions = {"python": "2.7", "mcdist": mcdist.__version__}
    monkeypatch.setattr("mcdist.engine.cluster.client.versions", lambda: versions)
    with pytest.raises(mcdist.InputError, match=r"python is 2.7 here, but 3.\d+ on the worker tcp"):
        mcdist.run(IID(lambda rng, n: rng.random(n)), 9, client=cluster[0], on_error="record")


def test_a_stopped_worker_is_replaced_and_an_adaptive_cluster_is_asked_to_grow(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(descendants, "_POLLS_STOPPED", 1)
    targets = []

    def stopping(rng):
        if (u := rng.random()) == UNIFORMS[1] and not (tmp_path / "stopped").exists():
            (tmp_path / "stopped").touch()
            psutil.Process().parents()[2].suspend()
        time.sleep(0.05)
        return u

    def show(progress, fraction, words):
        targets.append(client.sync(client.scheduler.adaptive_target))
        if fraction > 4e-4 and targets[-1] > 4:
            os.kill(os.getpid(), signal.SIGUSR1)

    monkeypatch.setattr("mcdist.engine.progress.Progress.show", show)
    with local_cluster(1) as (client, _):
        with pytest.warns(MonteCarloWarning, match="SIGUSR1"):
            job = IID(stopping, vectorized=False)
            result = mcdist.run(job, 10**5, seed=1, client=client, progress=True)
        assert np.array_equal(result.draws["x"][:3], UNIFORMS[:3])
        until(lambda: client.sync(client.scheduler.adaptive_target) <= 1)


def test_the_schedulers_part_needs_no_mcdist():
    with open(on_scheduler.__file__) as file:
        assert not [line for line in file if "import" in line and "mcdist." in line]


def test_a_stop_ends_what_the_jobs_threads_started():
    started = []

    def solve():
        started.append(subprocess.Popen(SLEEP))
        os.kill(os.getpid(), signal.SIGUSR2)
        return started[0].wait()

    def replicate(rng):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(solve).result()

    with pytest.warns(MonteCarloWarning, match="SIGUSR2"):
        assert not mcdist.run(IID(replicate, vectorized=False), 1, workers=1).complete
    until(lambda: ended(started[0].pid))


@pytest.mark.parametrize("forking", [True, False])
def test_local_workers_tidy_up_and_work_even_without_fork(tmp_path, monkeypatch, forking):
    if not forking:  # the workers, and all below them, lack what Windows lacks
        (tmp_path / "sitecustomize.py").write_text(
            "import os, signal, socket\n"
            "del os.fork, os.killpg, os.setpgid, socket.send_fds, socket.recv_fds, signal.alarm\n"
            "del signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU, signal.SIGALRM\n"
        )
        monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    caller, kept = os.getpid(), []

    def replicate(rng):
        if os.getpid() != caller and not kept:
            assert hasattr(os, "fork") == forking
            kept.extend(
                [tempfile.TemporaryDirectory("scratch", dir=tmp_path), subprocess.Popen(SLEEP)]
            )
            (tmp_path / f"{kept[1].pid}.pid").touch()
        return rng.random()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        job = IID(replicate, vectorized=False)
        result = mcdist.run(job, 2, seed=1, workers=1, timeout=600)
    assert np.array_equal(result.draws["x"], UNIFORMS[:2])
    assert not list(tmp_path.glob("*scratch"))
    (file,) = tmp_path.glob("*.pid")
    until(lambda: ended(int(file.stem)))
