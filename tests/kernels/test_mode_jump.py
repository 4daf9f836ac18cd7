"""Crossing between modes: `ModeJump`, and the modes that `Tempering` loses."""

import functools

import numpy as np
import pytest

import mcdist
from mcdist.errors import InputError
from mcdist.kernels import NUTS, Cycle, ModeJump, RandomWalk, Tempering, check_invariance


def two(x, weight=0.3, width=0.3):
    wide = np.log(1 - weight) - 0.5 * ((x + 6) ** 2).sum()
    narrow = np.log(weight) - len(x) * np.log(width) - 0.5 * ((x - 6) ** 2).sum() / width**2
    return np.logaddexp(wide, narrow)


def slope(x):
    return -(x - 6) / 0.09 if x.sum() > 6.5 else -(x + 6)


def draw(rng):
    return rng.normal(6, 0.3, 2) if rng.random() < 0.3 else rng.normal(-6, 1, 2)


@functools.cache
def modes():
    """Of other weights and widths than `two` has, so that a wrong ratio would show."""
    draws = np.random.default_rng(1).normal([[[-6]], [[6]]], [[[1]], [[0.4]]], (2, 500, 2))
    return mcdist.missing_mass(draws, functools.partial(two, weight=0.6, width=0.4))


def test_a_jump_leaves_the_target_as_it_is():
    found = check_invariance(ModeJump(two, modes()), draw, logp=two, n=2000, steps=1, seed=1)
    assert found.ok
    assert found.moved > 0.4


def test_the_harness_sees_a_jump_with_the_wrong_ratio():
    broken = ModeJump(two, modes())
    broken._mixture = (*broken._mixture[:-1], broken._mixture[-1] ** 3)
    assert not check_invariance(broken, draw, logp=two, n=2000, steps=1, seed=1).ok


@pytest.mark.parametrize("local", [RandomWalk(two), NUTS(two, slope)], ids=["walk", "NUTS"])
def test_a_cycle_needs_no_reweighting(local):
    job = mcdist.Chains(Cycle([local, ModeJump(two, modes())]), np.full(2, -6.0), warmup=150)
    report = mcdist.run(job, 700, seed=1, workers=1, progress=False).check()
    assert report.ok, str(report)
    assert (abs(report.table["mean"] + 2.4) < 4 * report.table["mcse"]).all()


def test_compiled_jumps_are_the_same():
    numba = pytest.importorskip("numba")
    plain, compiled = (
        mcdist.run(mcdist.Chains(ModeJump(logp, modes()), np.zeros(2)), 50, seed=1, workers=1)
        for logp in (two, numba.njit(two))
    )
    np.testing.assert_allclose(plain.draws["x"], compiled.draws["x"], rtol=1e-9)
    assert float(plain.draws["x"].mean()) == pytest.approx(-3.0635, abs=1e-3)


def test_unsuitable_modes_are_refused():
    with pytest.raises(InputError, match="Dataset that mcdist"):
        ModeJump(two, [np.zeros(2)])
    with pytest.raises(InputError, match="2 numbers each, but the state has 3"):
        mcdist.run(mcdist.Chains(ModeJump(two, modes()), np.zeros(3)), 10, seed=1, workers=1)


@pytest.mark.parametrize(
    ("weight", "width", "lost"), [(0.3, 0.1, True), (1e-5, 0.1, False), (0.3, 1, False)]
)
def test_tempering_says_when_it_loses_a_mode_that_matters(weight, width, lost):
    def logp(x):
        narrow = np.log(weight / width**3) - 0.5 * ((x - 3) ** 2).sum(axis=-1) / width**2
        return np.logaddexp(np.log(1 - weight) - 0.5 * ((x + 3) ** 2).sum(axis=-1), narrow)

    kernel = Tempering(logp, vectorized=True, hottest=1e4 if width < 1 else 100)
    job = mcdist.Chains(kernel, np.full(3, 3.0), chains=2, warmup=300)
    report = mcdist.run(job, 300, seed=3, workers=1, progress=False).check()
    assert ("lost_mode" in [finding.code for finding in report.problems]) is lost
