"""A dask-jobqueue cluster as `client`, with workers that arrive late and leave."""

import contextlib
import signal
import threading
import time

import pytest
import store_models as models

import mcdist

LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]


@pytest.fixture
def cluster(tmp_path):
    handler = signal.getsignal(signal.SIGINT)
    jobqueue = pytest.importorskip("dask_jobqueue.local")
    signal.signal(signal.SIGINT, handler)  # the import replaces it
    with jobqueue.LocalCluster(
        cores=1,
        processes=1,
        memory="1GB",
        nanny=False,
        local_directory=str(tmp_path),
        scheduler_options={"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=LOOPBACK,
    ) as made:
        yield made


def test_workers_arrive_late_and_leave(cluster, tmp_path):
    store, gate, seen = tmp_path / "store", tmp_path / "gate", []
    held = mcdist.stream(1, 150).random()

    def replicate(rng):
        if (x := rng.random()) == held and not gate.exists():
            gate.touch()
            time.sleep(600)  # until its worker is taken away
        return x

    def until(condition):
        while not condition() and not over.is_set():
            time.sleep(0.02)

    def batch_system():
        until((store / "plan.json").exists)
        cluster.scale(jobs=1)
        until(gate.exists)
        seen.extend(cluster.scheduler.workers)
        (job,) = cluster.workers.values()
        job.process.proc.kill()
        cluster.scale(jobs=2)

    over, job = threading.Event(), mcdist.IID(replicate, vectorized=False)
    thread = threading.Thread(target=batch_system)
    with contextlib.ExitStack() as stack:
        thread.start()
        stack.callback(thread.join)
        stack.callback(over.set)
        result = mcdist.run(job, 300, seed=1, client=cluster, store=store, time_limit=200)
    assert len(seen) == 1 and seen[0] not in cluster.scheduler.workers
    assert result.complete and result.digest == models.run(job, 300).digest
