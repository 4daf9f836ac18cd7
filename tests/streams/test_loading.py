import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from numpy.random import PCG64DXSM, Generator, Philox

from mcdist.streams import loading
from mcdist.streams.fast import SWITCH, Compiled, FastGenerator, fast

numba = pytest.importorskip("numba")


@pytest.fixture(scope="module")
def functions():
    return loading._functions(cached_only=False)


@pytest.fixture
def compiled(monkeypatch):
    """A process that has loaded nothing, and will find compiled code the quicker."""
    monkeypatch.delenv(SWITCH, raising=False)
    monkeypatch.setattr(FastGenerator, "_compiled", Compiled())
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
