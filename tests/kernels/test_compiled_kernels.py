"""Each kernel is compiled once here, mostly inside another, because compiling is slow."""

from typing import NamedTuple

import numpy as np
import pytest
from kernel_targets import assert_cuts_do_not_show, assert_mean, in_pieces, run

from mcdist import InputError, kernels

numba = pytest.importorskip("numba")


def compilations(action):
    with numba.core.event.install_recorder("numba:compile") as recorder:
        action()
    return len(recorder.buffer)


@numba.njit
def logp(x, centre=0.0):
    if x[0] > 1000:
        return np.nan
    return -0.5 * ((x[0] - centre) ** 2 + (x[1] - x[0]) ** 2)


class Gap(NamedTuple):
    gap: float
    above: bool


@numba.njit
def gap(x, centre):
    return Gap(x[1] - x[0], x[0] > centre)


def test_random_walk_compiles_once_and_agrees_with_python():
    def go(fn, observe, centres):
        sweep = {"centre": centres}
        return run(
            kernels.RandomWalk(fn), np.ones(2), 2000, warmup=100, observe=observe, sweep=sweep
        )

    compiled, plain = go(logp, gap, [5.0]), go(logp.py_func, gap.py_func, [5.0])
    np.testing.assert_allclose(compiled.draws["gap"], plain.draws["gap"], rtol=1e-6)
    assert compiled.draws["above"].dtype == bool
    assert_mean(compiled.draws["above"], 0.5)
    assert compilations(lambda: go(logp, gap, [1.0, 2.0])) == 0
    with pytest.raises(InputError, match="NaN at"):
        go(logp, gap, [1000.0])


def test_proposals_in_a_mixture_agree_with_python():
    def build(wrap):
        density = wrap(lambda k: -0.3 * abs(k))
        parts = [
            kernels.MetropolisHastings(
                density, wrap(lambda rng, k: k + (1 if rng.random() < 0.5 else -1))
            ),
            kernels.Independence(
                density, wrap(lambda rng: int(100 * rng.random()) - 50), wrap(lambda k: 0.0)
            ),
            kernels.LocalMetropolis(wrap(lambda rng, k: (-1, 0.0)), wrap(lambda k, sign: sign * k)),
        ]
        return kernels.Mixture(parts, [3, 2, 1])

    compiled, plain = build(numba.njit), build(lambda fn: fn)
    draws = in_pieces(compiled, [3], [8], [200], thin=2)
    np.testing.assert_equal(draws, in_pieces(plain, [3], [8], [200], thin=2))
    assert len(np.unique(draws["x"])) > 10
    assert compilations(lambda: assert_cuts_do_not_show(compiled, [3])) == 0


class Model(NamedTuple):
    a: float
    b: float
    c: np.ndarray


def test_gibbs_on_a_named_tuple_with_kernels_for_blocks():
    @numba.njit
    def joint(s, centre):
        return -0.5 * ((s.a - centre) ** 2 + (s.b - s.a) ** 2 + (s.c[0] - s.b) ** 2 + s.c[1] ** 2)

    @numba.njit
    def draw_a(rng, s, centre):
        return (centre + s.b) / 2 + 0.5**0.5 * rng.standard_normal()

    kernel = kernels.Gibbs({"a": draw_a, "b": kernels.Slice(joint), "c": kernels.RandomWalk(joint)})
    result = run(kernel, Model(0.0, 0.0, np.zeros(2)), 20_000, warmup=50, params={"centre": 4.0})
    assert_mean(result.draws["c"], [4, 0], error_below=0.05)
    assert_mean((result.draws["b"] - 4) ** 2, 2, error_below=0.1)


def test_tempering():
    @numba.njit
    def two_modes(x):
        return max(-0.5 * (x + 20) ** 2, -0.5 * ((x - 20) / 3) ** 2)

    result = run(kernels.Tempering(two_modes), -20.0, 40_000, warmup=200, chains=2)
    assert_mean(result.draws["x"] > -10, 0.75, error_below=0.01)
