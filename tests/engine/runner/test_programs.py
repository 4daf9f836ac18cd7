"""Ordinary programs give the same bits here and on workers that cannot import them."""

import decimal
import importlib
import logging
import multiprocessing
import os
import random
import signal
import sys
import textwrap
import threading
import time
import warnings

import numpy as np
import pytest
from core_models import ar1, dispersed

import mcdist
from mcdist import IID, Chains, MonteCarloWarning
from mcdist.engine.driver import Driver
from mcdist.jobs.introspection import is_users_file

pytestmark = pytest.mark.filterwarnings("error::mcdist.MonteCarloWarning")


def once(fn, **options):
    return IID(fn, vectorized=False, **options)


@pytest.fixture
def both(cluster):
    """Runs a job on the cluster and then here, and returns the result, which must be one."""

    def run(job, n, **options):
        there = mcdist.run(job, n, seed=1, client=cluster[0], **options)
        assert there.digest == mcdist.run(job, n, seed=1, workers=1, **options).digest
        return there

    return run


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes modules to a folder that only this process has on its path, and imports the first."""
    monkeypatch.syspath_prepend(tmp_path)
    before = set(sys.modules)

    def modules(**sources):
        for name, source in sources.items():
            path = tmp_path / f"{name.replace('__', '/', 1)}.py"
            path.parent.mkdir(exist_ok=True)
            path.write_text(textwrap.dedent(source))
        importlib.invalidate_caches()
        return importlib.import_module(next(iter(sources)).replace("__", "."))

    yield modules
    for name in set(sys.modules) - before:
        if str(tmp_path) in repr(sys.modules[name]):
            del sys.modules[name]


def test_a_module_has_one_namespace(both, write):
    model = write(
        queue_model="""
        RATE, CALLS = 1.0, 0
        def wait(rng, n):
            global CALLS
            CALLS += 1
            return rng.exponential(1 / RATE, n)
        """
    )

    def simulate(rng, n, rate):
        model.RATE = rate
        return model.wait(rng, n)

    means = both(IID(simulate), 1000, sweep={"rate": [1, 2, 4]}).draws, model.CALLS
    table = mcdist.run(IID(simulate), 1000, seed=1, sweep={"rate": [1, 2, 4]}).summary()["mean"]
    assert table.tolist() == pytest.approx(table.iloc[0] / np.array([1, 2, 4]))
    assert means[1] < 10


def test_imports_inside_a_function(both, write):
    main = write(
        shop__main="""
        def draw(rng):
            from . import settings
            import shop.late
            return settings.SCALE * shop.late.noise(rng)
        """,
        shop__settings="SCALE = 1",
        shop__late="from later import SHIFT\ndef noise(rng):\n    return SHIFT + rng.random()",
        later="SHIFT = 5",
    )
    importlib.import_module("shop.settings").SCALE = 3
    assert both(once(main.draw), 5).draws["x"][0] == 3 * (5 + mcdist.stream(1, 0).random())


def test_what_cannot_be_pickled_is_made_afresh_and_the_rest_is_sent(both, write):
    model = write(
        tables="""
        import sqlite3
        SCALE, DATABASE = 1, sqlite3.connect(":memory:")
        def draw(rng):
            return SCALE * DATABASE.execute("select 7").fetchone()[0]
        """
    )
    model.SCALE = 2
    with pytest.warns(MonteCarloWarning, match="tables.DATABASE cannot be sent"):
        assert both(once(model.draw), 3).draws["x"].values.tolist() == [14] * 3


def test_nothing_of_one_run_is_seen_by_the_next_on_the_same_runners(cluster, write):
    model = write(leaky="SEEN = []")

    def look(rng):
        model.SEEN.append(0)
        return {"pid": os.getpid(), "calls": len(model.SEEN), "digits": decimal.getcontext().prec}

    def run():
        with pytest.warns(MonteCarloWarning, match="two different answers"):
            return mcdist.run(once(look), 30, client=cluster[0]).draws

    with decimal.localcontext(prec=7):
        first = run()
    second = run()
    assert set(first["pid"].values) & set(second["pid"].values)
    assert (set(first["digits"].values), set(second["digits"].values)) == ({7}, {28})
    assert all(own["calls"].min() == 1 for _, own in second.groupby("pid"))
    assert model.SEEN == []


def test_what_pip_put_in_a_folder_is_a_library(tmp_path):
    (tmp_path / "tool-1.0.dist-info").mkdir()
    (tmp_path / "tool-1.0.dist-info" / "RECORD").write_text("tool/__init__.py,sha256=x,1\n")
    assert not is_users_file(str(tmp_path / "tool" / "inner.py"), "tool.inner")
    assert not is_users_file(str(tmp_path / "tool" / "__init__.py"), "tool")
    assert is_users_file(str(tmp_path / "mine.py"), "mine")


def square(x):
    return x * x


def test_pools_alarms_and_the_random_module(both):
    def ring(*_):
        raise TimeoutError

    def replicate(rng):
        random.seed(int(rng.integers(2**31)))
        with multiprocessing.get_context("fork").Pool(1) as pool:
            total = sum(pool.map(square, [random.random(), 2]))
        handler = signal.signal(signal.SIGVTALRM, ring)  # pytest has SIGALRM
        try:
            signal.setitimer(signal.ITIMER_VIRTUAL, 0.001)
            while True:
                pass
        except TimeoutError:
            return total + random.random()
        finally:
            signal.signal(signal.SIGVTALRM, handler)

    assert (both(once(replicate), 3).draws["x"] > 4).all()


def test_filters_and_numpys_error_state_arrive(both):
    class Stiff(UserWarning):
        pass

    def fit(rng):
        if (u := rng.random()) < 0.2:
            warnings.warn("did not converge", Stiff, stacklevel=1)
        return np.float64(1) / (u < 0.9)

    uniforms = np.array([mcdist.stream(1, i).random() for i in range(50)])
    with pytest.warns(MonteCarloWarning, match="failed"), np.errstate(divide="raise"):
        warnings.simplefilter("error", Stiff)
        failed = [one.stream for one in both(once(fit), 50, on_error="record").failures]
    assert failed == np.flatnonzero((uniforms < 0.2) | (uniforms >= 0.9)).tolist()


def test_the_users_pytrees_keep_their_leaves(both, write):
    pytest.importorskip("jax")
    model = write(
        trees="""
        import dataclasses
        from jax import tree, tree_util

        class Module:
            # As in Equinox and Flax, a subclass is registered with the fields that it is born with.
            def __init_subclass__(cls):
                own = "__init__" not in vars(cls) and cls.__init__ is object.__init__
                tree_util.register_dataclass(dataclasses.dataclass(cls, init=own))

        class Decay(Module):
            rate: float = 1.0
            unit: str = dataclasses.field(default="s", metadata={"static": True})

        class Named(Decay):
            pass

        @tree_util.register_dataclass
        @dataclasses.dataclass
        class Gain:
            size: float

        @tree_util.register_pytree_with_keys_class
        class Box:
            def __init__(self, held):
                self.held = held
            def tree_flatten_with_keys(self):
                return [(tree_util.GetAttrKey("held"), self.held)], None
            @classmethod
            def tree_unflatten(cls, _, parts):
                return cls(*parts)

        DECAY = Decay(5.0, "min")

        def doubled(rng):
            parts = [DECAY, Named(3.0), Gain(rng.random()), Box(4.0)]
            leaves = tree_util.tree_leaves_with_path(tree.map(lambda x: 2 * x, parts))
            return {tree_util.keystr(path): leaf for path, leaf in leaves}
        """
    )
    for _ in range(2):  # a runner knows the classes by its second run
        draws = both(once(model.doubled), 1).draws
    assert list(draws) == ["[0].rate", "[1].rate", "[2].size", "[3].held"]
    assert draws["[0].rate"].item() == 10


def test_jax_keeps_the_callers_precision(cluster):
    jax = pytest.importorskip("jax")

    def bits(rng):
        import jax

        return 8 * jax.dtypes.canonicalize_dtype(float).itemsize

    jax.config.update("jax_enable_x64", True)
    try:
        assert mcdist.run(once(bits), 1, client=cluster[0]).draws["x"].item() == 64
    finally:
        jax.config.update("jax_enable_x64", False)


@pytest.mark.parametrize("here", [True, False])
def test_warnings_are_counted_by_cell_and_stream(cluster, monkeypatch, here):
    drivers, finish = [], Driver.finish
    monkeypatch.setattr(Driver, "finish", lambda d, done: drivers.append(d) or finish(d, done))

    def noisy(rng, times):
        for _ in range(times * ((u := rng.random()) < 0.3)):
            warnings.warn("stiff", RuntimeWarning, stacklevel=1)
        return u

    where = {"workers": 1} if here else {"client": cluster[0]}
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("default")
        mcdist.run(once(noisy), 40, seed=1, sweep={"times": [1, 2]}, **where)
    low = [i for i in range(40) if mcdist.stream(1, i).random() < 0.3]
    (warned,) = drivers[0].echo.warnings
    assert warned.counts == {(cell, i): cell + 1 for cell in (0, 1) for i in low}
    (shown,) = [one for one in said if one.category is RuntimeWarning]
    assert str(shown.message).startswith(
        f"stiff [{3 * len(low)} times, first in replicate {low[0]}"
    )


def test_log_records_come_back_at_the_callers_level(cluster, caplog):
    def chatty(rng):
        logging.getLogger("model").info("step %d", 3)
        logging.getLogger("model").debug("detail")
        return rng.random()

    with caplog.at_level(logging.INFO, "model"):
        mcdist.run(once(chatty), 20, client=cluster[0])
    said = [record.getMessage() for record in caplog.records if record.name == "model"]
    assert said == ["step 3", "step 3 [20 times]"]


def test_the_environment_and_mapped_files_reach_local_workers_alone(cluster, tmp_path, monkeypatch):
    np.save(tmp_path / "table.npy", np.arange(100.0))
    table = np.load(tmp_path / "table.npy", mmap_mode="r")[90:10:-2]
    monkeypatch.setenv("A_SECRET", "1")

    def look(rng):
        mapped = getattr(table, "filename", None) is not None
        return {"mapped": mapped, "secret": "A_SECRET" in os.environ, "x": table[3]}

    local = mcdist.run(once(look), 1, timeout=600, workers=1).draws
    with pytest.warns(MonteCarloWarning, match="'mapped'.*the workers do not share"):
        theirs = mcdist.run(once(look), 1, client=cluster[0]).draws
    assert [one.item() for one in local.values()] == [True, True, 84]
    assert [one.item() for one in theirs.values()] == [False, False, 84]


def test_a_second_run_compiles_nothing(cluster):
    numba = pytest.importorskip("numba")
    double = numba.njit(lambda x: 2 * x)

    def look(rng):
        known = len(double.signatures)
        time.sleep(double(0.005))
        return {"known": known, "pid": os.getpid()}

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        first, second = (mcdist.run(once(look), n, client=cluster[0]).draws for n in (1, 40))
    assert set(second["known"].values[second["pid"] == first["pid"].item()]) == {1}


def test_global_seeding_is_the_same_everywhere(both):
    from scipy import stats

    frozen, uniform = stats.norm(), random.random
    both(once(lambda rng: frozen.rvs() + uniform(), seeding="global"), 30)
    walk = Chains(lambda rng, x: x / 2 + np.random.rand(), lambda rng: uniform(), seeding="global")
    both(walk, 300)


def test_a_state_that_cannot_move_stays_in_one_process(both):
    job = Chains(
        lambda rng, state: (ar1(rng, state[0]), state[1]),
        lambda rng: (dispersed(rng), threading.Lock()),
        observe=lambda state: state[0],
    )
    with pytest.warns(MonteCarloWarning, match="each chain starts again"):
        assert both(job, 300).complete


def test_caches_do_not_outlive_a_change_of_settings(cluster, write):
    model = write(
        cached="""
        import functools
        RATE = 1
        class Table:
            @classmethod
            def get(cls):
                if not hasattr(cls, "known"):
                    cls.known = RATE
                return cls.known
        @functools.lru_cache
        def table():
            return RATE
        def draw(rng):
            global LAZY
            LAZY = globals().get("LAZY", RATE)
            return [Table.get(), table(), LAZY]
        """
    )
    for model.RATE in (1, 2):
        draws = mcdist.run(once(model.draw), 30, client=cluster[0]).draws["x"]
        assert (draws == model.RATE).all()


def test_a_module_that_only_the_repeat_imported_can_register_again(both, write):
    model = write(
        plugged="""
        LAWS = {}
        def draw(rng):
            import plugin
            return LAWS["flat"]
        """,
        plugin="import plugged\nplugged.LAWS['flat'] = 2",
    )
    assert both(once(model.draw), 2).draws["x"][0] == 2


def test_subclasses_that_the_job_never_names(both, write):
    model = write(
        laws="""
        class Law: pass
        class Flat(Law): size = 1
        class Steep(Law): size = 2
        def draw(rng):
            return [law.size for law in Law.__subclasses__()]
        """
    )
    assert both(once(model.draw), 2).draws["x"][0].values.tolist() == [1, 2]


def test_a_job_may_set_up_logging_for_itself_alone(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])

    def chatty(rng, file):
        logging.basicConfig(filename=file, level=logging.INFO)
        logging.info("done")
        return rng.random()

    for file in (tmp_path / "first.log", tmp_path / "second.log"):
        mcdist.run(once(chatty), 9, client=cluster[0], params={"file": str(file)})
        assert file.read_text().count("done") == 9
    assert logging.root.handlers == []


def test_the_caller_keeps_its_folder_environment_and_arrays(cluster, tmp_path):
    buffer, folder = np.zeros(3), os.getcwd()

    def untidy(rng):
        os.chdir(tmp_path.parent)
        os.environ["A_SETTING"] = "1"
        buffer[:] = rng.random(3)
        return buffer.sum()

    mcdist.run(once(untidy), 5, client=cluster[0])
    assert (os.getcwd(), "A_SETTING" in os.environ, buffer.any()) == (folder, False, False)


def test_dispatch_by_type_and_names_in_queries_and_formulas(both, write):
    model = write(
        quoting="""
        import dataclasses, functools
        import pandas as pd
        LIMIT, POWER = 0.5, 2
        @dataclasses.dataclass
        class Box:
            side: float
        @functools.singledispatch
        def size(thing):
            return 0
        @size.register
        def _(thing: Box):
            return thing.side
        def draw(rng):
            return size(Box(3)), len(pd.DataFrame({"x": [0.2, 0.7]}).query("x > @LIMIT"))
        def regress(rng, fit):
            return fit("y ~ abs(POWER)")
        """
    )
    assert both(once(model.draw), 2).draws["x"][0].values.tolist() == [3, 1]

    def fit(formula):
        return eval(formula.partition("~")[2], sys._getframe(1).f_globals)

    assert both(once(model.regress), 2, params={"fit": fit}).draws["x"][0] == 2


def test_an_imported_environ_is_the_workers_own(cluster, monkeypatch):
    monkeypatch.setenv("A_SECRET", "1")
    environ = os.environ
    with pytest.warns(MonteCarloWarning, match="the workers do not share"):
        seen = mcdist.run(once(lambda rng: "A_SECRET" in environ), 1, client=cluster[0])
    assert not seen.draws["x"].item()


def test_an_error_leaves_the_callers_class_alone(cluster, monkeypatch):
    script = sys.modules["__main__"]
    monkeypatch.setattr(script, "Stiff", None, raising=False)
    exec("class Stiff(Exception):\n    def where(self):\n        return 1", vars(script))
    kind, method = script.Stiff, script.Stiff.where

    def fail(rng):
        raise kind

    with pytest.raises(kind):
        mcdist.run(once(fail), 1, client=cluster[0])
    assert kind.where is method


def test_get_worker_tells_where_the_job_is(cluster):
    from distributed import get_worker

    def look(rng):
        import dask.distributed

        worker = get_worker()
        worker.table = getattr(worker, "table", 5)
        return dask.distributed.get_worker().table * int(worker.address.rpartition(":")[2])

    ports = [int(address.rpartition(":")[2]) for address in cluster[0].nthreads()]
    assert mcdist.run(once(look), 1, client=cluster[0]).draws["x"].item() / 5 in ports


def test_what_a_plugin_put_on_the_worker_can_be_read(cluster):
    import distributed

    class Tables(distributed.WorkerPlugin):
        def setup(self, worker):
            self.worker, self.rates = worker, [2, 3]
            worker.scale, worker.noise = 7, np.random.default_rng()

        def teardown(self, worker):
            del worker.scale, worker.noise

    def look(rng):
        worker = distributed.get_worker()
        with pytest.raises(RuntimeError, match="'noise' cannot be copied.*generator"):
            worker.noise.random()
        worker.log_event("looked", worker.scheduler.address)
        return worker.plugins["tables"].rates[1] * worker.scale + hasattr(worker, "absent")

    cluster[0].register_plugin(Tables(), name="tables")
    try:
        assert mcdist.run(once(look), 1, client=cluster[0]).draws["x"].item() == 21
    finally:
        cluster[0].unregister_worker_plugin("tables")


def test_a_job_may_give_its_cluster_tasks(cluster, write):
    """The only free thread is the job's own, and no worker can import the model."""
    import distributed

    model = write(
        nested="""
        import dask, distributed
        def times(data, u):
            return sum(data) * u
        def draw(rng, data, shift):
            where = {"workers": [distributed.get_worker().address]}
            with distributed.worker_client() as client:
                x = client.submit(times, data, rng.random(), **where).result()
            return x + dask.delayed(times)([shift.get()], 1).compute()
        """
    )
    client = cluster[0]
    params = {"data": client.scatter([[1, 2]])[0], "shift": distributed.Variable(client=client)}
    params["shift"].set(10)
    draws = mcdist.run(once(model.draw), 1, seed=1, params=params, client=client).draws
    assert draws["x"].item() == 3 * mcdist.stream(1, 0).random() + 10
    here = once(lambda rng, data, shift: data.result()[1] + shift.get())
    assert mcdist.run(here, 1, params=params, workers=1).draws["x"].item() == 12


def test_a_param_is_still_the_object_that_the_code_names(both):
    from scipy import stats

    class Rule:
        pass

    first, second = Rule(), Rule()

    def which(rng, rule, law):
        return 2 * (rule is first) + (law == stats.norm)

    sweep = {"rule": {"a": first, "b": second}, "law": {"n": stats.norm, "e": stats.expon}}
    assert both(once(which), 1, sweep=sweep).draws["x"].values.ravel().tolist() == [3, 2, 1, 0]
    base, eye = {"rate": 1.0}, np.eye(2)
    job = once(lambda rng, setting, cov: 2 * (setting is base) + (cov is eye))
    assert both(job, 1, params={"setting": base, "cov": eye}).draws["x"].item() == 3


def test_pytorch_is_seeded_and_keeps_its_default_type(both):
    torch = pytest.importorskip("torch")
    before = torch.get_rng_state()
    torch.set_default_dtype(torch.float64)
    try:
        draws = both(once(lambda rng: torch.rand(2).numpy(), seeding="global"), 5).draws["x"]
    finally:
        torch.set_default_dtype(torch.float32)
    assert draws.dtype == np.float64
    assert len(np.unique(draws)) == 10
    assert torch.equal(before, torch.get_rng_state())
