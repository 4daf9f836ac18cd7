"""Real Dask schedulers and workers, all on loopback."""

import contextlib
import dataclasses
import os
import socket
import subprocess
import sys
import textwrap
import threading
import time
import traceback
import types
import urllib.error
import urllib.request

import distributed
import numpy as np
import psutil
import pytest
import threadpoolctl
from cluster_models import commands
from core_models import JOBS, ar1, bridge, dispersed

import mcdist
from mcdist import IID, Chains, MonteCarloWarning, kernels
from mcdist.engine import options
from mcdist.engine.cluster import local
from mcdist.engine.cluster.local import local_cluster

tells_its_process = pytest.mark.filterwarnings("ignore:Computed twice")


def here(job, n, **settings):
    return mcdist.run(job, n, seed=1, workers=1, **settings)


@dataclasses.dataclass
class Particle:
    position: float
    rng: np.random.Generator


def drift(rng, particle):
    particle.position += rng.normal() + particle.rng.normal()
    return particle


def test_every_kind_of_job_has_one_digest(cluster):
    client, _ = cluster
    walk = kernels.RandomWalk(lambda x: -0.5 * (x**2).sum(axis=-1), vectorized=True)
    own = Chains(drift, lambda rng: Particle(0.0, rng), observe=lambda p: p.position)
    for job, n in [*JOBS.values(), (Chains(walk, dispersed, chains=9), 500), (own, 3000)]:
        assert mcdist.run(job, n, seed=1, client=client).digest == here(job, n).digest
    settings = {"rng": "randomgen.Xoshiro256", "streams": "jump", "sweep": {"a": [1, 2]}}
    job = Chains(lambda rng, x, a: a * rng.random() + x / 2, 0.0)
    for common in (True, False):
        remote = mcdist.run(job, 500, seed=1, client=client, common=common, **settings)
        assert remote.digest == here(job, 500, common=common, **settings).digest
    assert client.status == "running"
    plugins = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.plugins))
    assert not [name for name in plugins if "mcdist" in name]


@tells_its_process
def test_an_address_a_file_and_the_active_client(cluster):
    client, file = cluster
    job = IID(lambda rng: os.getpid(), vectorized=False)
    for target in (client.scheduler.address, file, str(file)):
        assert os.getpid() not in mcdist.run(job, 5, client=target).draws["x"]
    with distributed.Client(client.scheduler.address):
        assert os.getpid() not in mcdist.run(job, 5).draws["x"]


@tells_its_process
def test_a_large_closure_is_loaded_once_a_runner(cluster):
    class Counted:
        def __init__(self):
            self.data, self.token = np.ones(100 * 2**17), 0

        def __setstate__(self, state):
            self.data, self.token = state["data"], time.time_ns()

    big = Counted()

    def look(rng):
        time.sleep(0.01)
        return {"token": big.token, "pid": os.getpid(), "x": big.data[rng.integers(99)]}

    draws = mcdist.run(IID(look, vectorized=False), 300, client=cluster[0]).draws
    assert len(np.unique(draws["token"])) == len(np.unique(draws["pid"])) <= 3


def test_errors_and_hazards_come_back_from_workers(cluster):
    client, _ = cluster

    class Awkward(Exception):
        def __init__(self, a, b):
            super().__init__(f"{a} and {b}")

    def deep(rng, x, kind):
        if x == 70:
            raise KeyError("seventy") if kind == "plain" else Awkward(1, 2)
        return x + 1

    job = Chains(deep, starts=[100, 0], warmup=0)
    with pytest.raises(KeyError, match=r"chain 1 \(stream 1 of seed 1\), at step 70") as caught:
        mcdist.run(job, 99, seed=1, client=client, params={"kind": "plain"})
    assert "in deep" in "".join(traceback.format_exception(caught.value))
    with pytest.raises(RuntimeError, match="Awkward: 1 and 2"):
        mcdist.run(job, 99, client=client, params={"kind": "awkward"})
    own = np.random.default_rng(0)
    with pytest.warns(MonteCarloWarning, match="captured"):
        mcdist.run(IID(lambda rng, n: own.random(n)), 100, client=client)


def test_until_stops_at_the_same_count(cluster):
    job, rule = Chains(ar1, dispersed), mcdist.Precision(atol=0.05)
    remote, local = (
        mcdist.run(job, 10**6, seed=1, client=cluster[0], until=rule),
        here(job, 10**6, until=rule),
    )
    assert (remote.digest, remote.complete) == (local.digest, True)
    assert remote.digest == here(job, remote.n).digest


def test_a_killed_worker_costs_nothing_and_a_lost_scheduler_keeps_the_work(tmp_path):
    with commands(tmp_path, [1, 1]) as (client, _, children):
        scheduler, victim = children[0].pid, children[1].pid
        uniforms = [mcdist.stream(1, i).random() for i in range(400)]

        def killing(rng, pid):
            time.sleep(0.002)
            if (u := rng.random()) == uniforms[200] and pid:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, 9)
            return u

        job = IID(killing, vectorized=False)
        whole = here(job, 400, params={"pid": 0})
        assert (
            mcdist.run(job, 400, seed=1, client=client, params={"pid": victim}).digest
            == whole.digest
        )
        with pytest.warns(MonteCarloWarning, match="scheduler was lost"):
            part = mcdist.run(job, 400, seed=1, client=client, params={"pid": scheduler})
        assert 0 < part.n < 400
        assert part.draws.equals(whole.draws.sel(draw=part.draws["draw"]))


@tells_its_process
def test_the_local_cluster_uses_every_worker_and_leaves_nothing_behind(capfd):
    def where(rng, state):
        time.sleep(0.001)
        blas = max(library["num_threads"] for library in threadpoolctl.threadpool_info())
        return {"pid": os.getpid(), "blas": blas}

    me = psutil.Process()
    children, environment = set(me.children()), dict(os.environ)
    draws = mcdist.run(Chains(where, 0, chains=2), 1000, workers=2, progress=False).draws
    assert len(set(draws["pid"].values.ravel()) - {me.pid}) == 2
    assert draws["blas"].max() == 1
    assert (set(me.children()), dict(os.environ)) == (children, environment)
    assert capfd.readouterr() == ("", "")


def test_the_local_cluster_is_private():
    def listening(processes):
        sockets = [s for process in processes for s in process.net_connections()]
        return {s.laddr for s in sockets if s.status == psutil.CONN_LISTEN}

    me = psutil.Process()
    before, others = listening([me]), set(me.children())
    with local_cluster(1) as (client, _):
        client.wait_for_workers(1, timeout=90)
        ours = listening([me, *set(me.children()) - others]) - before
        assert {address.ip for address in ours} == {"127.0.0.1"}
        port = int(client.scheduler.address.rsplit(":", 1)[1])
        stranger = distributed.Security.temporary()
        with pytest.raises((OSError, distributed.comm.core.FatalCommClosedError)):
            distributed.Client(f"tls://127.0.0.1:{port}", security=stranger, timeout=1)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        for address in ours:
            with pytest.raises((OSError, socket.timeout)):
                direct.open(f"http://127.0.0.1:{address.port}/health", timeout=2)


def test_a_replicate_that_kills_its_process_is_recorded():
    uniforms = np.array([mcdist.stream(1, i).random() for i in range(40)])

    def crashing(rng):
        if (u := rng.random()) == uniforms[17]:
            os.kill(os.getpid(), 9)
        return u

    with pytest.warns(MonteCarloWarning, match="stream 17: WorkerDied.*SIGKILL"):
        result = mcdist.run(IID(crashing, vectorized=False), 40, seed=1, on_error="record")
    assert [failure.stream for failure in result.failures] == [17]
    assert np.array_equal(result.draws["x"], np.delete(uniforms, 17))


@pytest.mark.skipif(options.cores() < 2, reason="there is no second core to move to")
@pytest.mark.parametrize("how", ["measured", "standby"])
def test_a_long_run_moves_to_a_cluster_with_the_same_bits(monkeypatch, tmp_path, how):
    parent, seen = os.getpid(), tmp_path / "seen"
    monkeypatch.setattr(
        "mcdist.engine.cluster.placement._START_SECONDS", -1e6 if how == "measured" else 1e9
    )
    monkeypatch.setattr(
        "mcdist.engine.cluster.standby._PATIENCE", 0.01 if how == "standby" else 1e6
    )
    monkeypatch.setattr("mcdist.engine.cluster.placement._BYTES_A_SECOND", 1e18)

    def step(rng, x):
        if os.getpid() != parent:
            seen.touch()
        while how == "standby" and not seen.exists():
            time.sleep(0.01)
        return ar1(rng, x)

    job = Chains(step, dispersed, chains=2, warmup=100)
    moved = mcdist.run(job, 5000, seed=1)  # more than the first tasks, which measure it, can do
    assert seen.exists()
    assert moved.digest == here(job, 5000).digest


@pytest.mark.skipif(options.cores() < 2, reason="there is no second core to move to")
@pytest.mark.parametrize("what", ["state", "job"])
def test_a_run_that_cannot_move_goes_on_here(monkeypatch, what):
    monkeypatch.setattr(
        "mcdist.engine.cluster.placement.Placement.pays", lambda v, p, *_: v.automatic and p.known
    )

    class Homebound:
        def __reduce__(self):
            return int, ("only here",)

    held = Homebound() if what == "job" else None
    job = Chains(
        lambda rng, state, held=held: (rng.normal(), state[1]),
        lambda rng: (0.0, threading.Lock() if what == "state" else None),
        observe=lambda state: state[0],
    )
    with pytest.warns(MonteCarloWarning, match=f"stays on one core.* {what}"):
        assert mcdist.run(job, 500, seed=1).digest == here(job, 500).digest


def test_workers_that_cannot_import_are_not_started_for_ever(monkeypatch):
    monkeypatch.setattr(
        "mcdist.engine.cluster.local._tell", lambda child, _, tell=local._tell: tell(child, [])
    )
    with pytest.raises(RuntimeError, match="did not start"):
        mcdist.run(IID(bridge), 9, workers=2)


def test_caches_and_locks_in_a_module_travel_with_its_present_values(
    tmp_path, cluster, monkeypatch
):
    source = """
        import functools, threading
        LOCK, SCALE = threading.Lock(), 2
        @functools.lru_cache(99)
        def fibonacci(k):
            return k if k < 2 else fibonacci(k - 1) + fibonacci(k - 2)
        class Model:
            @functools.cached_property
            def size(self):
                return fibonacci(10)
        def draw(rng, n):
            with LOCK:
                return SCALE * Model().size * rng.random(n)
    """
    module = types.ModuleType("locked")
    module.__file__ = str(tmp_path / "locked.py")
    monkeypatch.setitem(sys.modules, "locked", module)
    exec(textwrap.dedent(source), vars(module))
    module.SCALE = 3
    remote = mcdist.run(IID(module.draw), 99, seed=1, client=cluster[0])
    assert remote.digest == here(IID(lambda rng, n: 165 * rng.random(n)), 99).digest
    with (
        open(os.devnull, "w") as module.LOCK,
        pytest.warns(MonteCarloWarning, match="afresh"),
        pytest.raises(mcdist.InputError, match="No module named 'locked'"),
    ):
        mcdist.run(IID(module.draw), 99, client=cluster[0])


def test_an_unguarded_script_with_a_module_beside_it(tmp_path, cluster):
    (tmp_path / "beside.py").write_text(
        "SCALE = 2\ndef draw(rng, n):\n    return SCALE * rng.random(n)\n"
    )
    script = f"""
        import beside, mcdist
        print("once")
        beside.SCALE = 3
        for where in ({{"workers": 1}}, {{"workers": 2}}, {{"client": {str(cluster[1])!r}}}):
            job = mcdist.IID(lambda rng, n: beside.draw(rng, n))
            print(mcdist.run(job, 10**5, seed=1, progress=False, **where).digest)
    """
    (tmp_path / "script.py").write_text(textwrap.dedent(script))
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    digest = here(IID(lambda rng, n: 3 * rng.random(n)), 10**5).digest
    assert (done.stdout.split(), done.stderr) == (["once", digest, digest, digest], "")


def test_a_notebook(tmp_path):
    import nbclient
    import nbformat

    cells = [
        "import mcdist, os, time\ndef draw(rng, n):\n    return rng.random(n)",
        "result = mcdist.run(mcdist.IID(draw), 10**5, seed=1, workers=2, progress=True)\nresult",
        "print(result.digest)",
        "def stop(rng):\n    u = rng.random()\n    if u < 0.01:\n        os.kill(os.getpid(), 2)\n"
        "    return u\n"
        "part = mcdist.run(mcdist.IID(stop, vectorized=False), 10**6, seed=1, workers=1)",
        "print(part.complete, 0 < part.n < 10**6)",
    ]
    book = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in cells])
    nbclient.NotebookClient(book, timeout=200, resources={"metadata": {"path": tmp_path}}).execute()
    bar, table = (output["data"]["text/html"] for output in book.cells[1].outputs)
    assert "<progress" in bar
    assert "100%" in bar
    assert "mcse" in table
    assert (
        book.cells[2].outputs[0].text.strip() == here(IID(lambda r, n: r.random(n)), 10**5).digest
    )
    assert book.cells[4].outputs[0].text.strip() == "False True"


def test_cores_respect_affinity_and_slurm(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0}, raising=False)
    assert options.cores() == 1
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(64)), raising=False)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert options.cores() == 1


def test_a_batch_log_gets_plain_lines(capsys):
    here(IID(bridge), 10**5, progress=True)
    out, err = capsys.readouterr()
    assert out == ""
    assert err.splitlines()[-1].startswith("mcdist: 100%")
    assert not {"\r", "\x1b"} & set(err)
