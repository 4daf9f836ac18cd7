import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from numpy.random import PCG64DXSM, Generator, Philox

import mcdist
from mcdist.streams import loading
from mcdist.streams.fast import SWITCH, Chooser, Compiled, FastGenerator, fast

numba = pytest.importorskip("numba")


@pytest.fixture(scope="module")
def functions():
    return loading._functions(cached_only=False)


@pytest.fixture
def compiled(monkeypatch):
    """A process that has loaded nothing, and will find compiled code the quicker."""
    monkeypatch.delenv(SWITCH, raising=False)
    monkeypatch.setattr(FastGenerator, "_compiled", Compiled())
    monkeypatch.setattr(loading.Scans, "make", loading.Scans.make)
    monkeypatch.setattr(loading, "_uncached", threading.Event())
    monkeypatch.setattr(loading, "_faster", lambda *_: True)
    return FastGenerator._compiled


def plain():
    return Generator(PCG64DXSM(1))


def test_loading_waits_for_enough_draws_and_a_run_that_is_not_short(compiled):
    rng = fast(plain())
    before = rng.normal(size=5000)
    assert compiled.seconds > 0
    loading.load_if_due(run_seconds=100)
    compiled.seconds = 100
    loading.load_if_due(run_seconds=0.01)
    assert not compiled.settled
    loading.load_if_due(run_seconds=100)
    assert set(compiled.fewest) == {"uniform", "normal", "exponential", "lognormal"}
    assert np.array_equal([before, rng.normal(size=5000)], plain().normal(size=(2, 5000)))
    assert compiled.seconds == 100


def test_the_switch(compiled, monkeypatch):
    monkeypatch.setenv(SWITCH, "0")
    compiled.seconds = 100
    loading.load_if_due(run_seconds=100)
    assert not compiled.settled
    monkeypatch.setenv(SWITCH, "1")
    compiled.seconds = 0
    loading.load_if_due(run_seconds=0)
    assert compiled.fewest
    assert type(fast(plain())) is FastGenerator
    monkeypatch.setenv(SWITCH, "0")
    assert type(fast(plain())) is Generator


def test_a_job_of_small_calls_gets_numpys_class_until_it_is_tried_again(compiled):
    def kinds(use):
        choose, seen = Chooser(), []
        for _ in range(70):
            use(rng := choose(plain()))
            seen.append(type(rng))
        return seen

    assert set(kinds(lambda rng: (rng.random(5000), rng.normal()))) == {FastGenerator}
    small = kinds(lambda rng: (rng.random(5000), [rng.normal() for _ in range(100)]))
    assert [i for i, kind in enumerate(small) if kind is FastGenerator] == [0, 65]


def test_other_bit_generators_are_left_alone(compiled):
    rng = Generator(Philox(1))
    assert fast(rng) is rng


def test_a_family_that_differs_in_one_bit_is_left_to_numpy(compiled, functions):
    def off(*arguments):
        used = functions["exponential"](*arguments)
        arguments[-1].view(np.uint64)[-1] ^= 1
        return used

    kept = loading.vetted(functions | {"exponential": off})
    assert set(kept) == {"uniform", "normal", "lognormal"}


def test_a_family_that_is_slower_is_left_to_numpy(functions):
    def slow(*arguments):
        time.sleep(0.005)
        return functions["uniform"](*arguments)

    assert "uniform" not in loading.vetted(functions | {"uniform": slow})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("fault", ["missing", "disabled"])
def test_without_a_compiler_numpy_serves_in_silence(compiled, monkeypatch, fault):
    if fault == "missing":
        monkeypatch.setitem(sys.modules, "numba", None)
    else:
        monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
    loading.load()
    assert compiled.settled
    assert type(fast(plain())) is Generator


def test_with_nowhere_to_cache_it_compiles_but_later(compiled, monkeypatch):
    def refuse(self):
        raise PermissionError("read-only file system")

    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", refuse)
    compiled.seconds = 1
    loading.load_if_due(run_seconds=100)
    assert not compiled.settled
    compiled.seconds = 100
    loading.load_if_due(run_seconds=100)
    assert len(compiled.fewest) == 4
    assert np.array_equal(fast(plain()).normal(size=5000), plain().normal(size=5000))


def test_a_short_run_does_not_import_numba(monkeypatch):
    monkeypatch.delenv(SWITCH, raising=False)
    code = (
        "import sys, mcdist\n"
        "mcdist.run(mcdist.IID(lambda rng, n: rng.normal(size=n)), 10**6, workers=1)\n"
        "assert 'numba' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_run_has_the_same_draws_with_the_switch_on_and_off(compiled, monkeypatch):
    def draws(rng, n):
        x = rng.lognormal(size=n) + rng.random(n) + rng.exponential(2, n)
        return {"x": x, "plain": np.full(n, type(rng) is np.random.Generator)}

    found = {}
    for value, workers in [("0", 2), ("1", 1)]:
        monkeypatch.setenv(SWITCH, value)
        found[value] = mcdist.run(mcdist.IID(draws, keep=True), 40_000, seed=1, workers=workers)
    assert compiled.fewest and compiled.seconds == 0  # so NumPy made none of the second run's
    assert found["0"].draws["plain"].all() and not found["1"].draws["plain"].any()
    assert np.array_equal(found["0"].draws["x"], found["1"].draws["x"])
