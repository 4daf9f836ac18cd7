import dataclasses
import runpy
from pathlib import Path

import numpy as np
import pytest
from cube_problems import bridge
from scipy import special, stats
from weighted_checks import assert_same_however_run, log_normal, near, normal, problems, run

import mcdist
from mcdist import InputError, methods

pytestmark = pytest.mark.filterwarnings("error")
WALK = runpy.run_path(str(Path(__file__).parents[3] / "examples" / "rare_walk.py"))


def tuned(result):
    return mcdist.weight_stats(result)["tuned"].values


@pytest.mark.parametrize("change", [{}, {"by": "cross_entropy"}, {"score": None}])
def test_the_walk_comes_out_to_one_percent(change):
    family = dataclasses.replace(WALK["drifts"], pilot=3000, **change)
    job = methods.importance(lambda w: w["end"] >= 10, lambda w: WALK["log_density"](w, -1), family)
    result = run(job, 150_000)
    assert result.summary().loc["x", "mean"] == pytest.approx(6.60455e-10, rel=0.01)
    assert near(result, "x", 6.60455e-10) and result.check().ok and abs(tuned(result) - 1) < 0.1


def test_a_crude_run_of_the_walk_sees_no_hit():
    def simulate(rng, n):
        return WALK["walks"](rng, n, -1)["end"] >= 10, np.zeros(n)

    assert problems(run(methods.weighted(simulate), 10**6)) == {"no_hits"}


def test_each_criterion_finds_its_own_optimum():
    shifts = np.linspace(0, 3, 3001)
    least_variance = shifts[np.argmin(shifts**2 + special.log_ndtr(-shifts))]
    for by, best in (("variance", least_variance), ("cross_entropy", np.sqrt(2 / np.pi))):
        family = methods.Family(lambda mean: normal(mean), 0, by=by, pilot=10**5)
        result = run(methods.importance(lambda x: x > 0, log_normal, family), 100)
        assert tuned(result) == pytest.approx(best, abs=0.015)


def test_five_parameters_do_as_well_as_the_textbook_on_the_bridge():
    family = methods.Family(lambda v: stats.beta(v, 1), np.ones(5), pilot=5000)
    result = run(methods.importance(bridge, stats.uniform(), family), 50_000)
    assert near(result, "x", 1339 / 1440) and result.summary().loc["x", "sd"] ** 2 < 0.0535


def test_a_narrow_far_posterior_is_found():
    family = methods.Family(lambda p: normal(p[0], np.exp(p[1])), [0, 0], pilot=2000)
    job = methods.importance(lambda x: x, lambda x: log_normal(x, 40, 0.01) - 9e3, family, False)
    result = run(job, 5000)
    assert near(result, "x", 40) and near(result, "log_z", -9e3)
    assert result.summary().loc["x", "ess"] > 4000


@pytest.mark.parametrize(
    ("one", "total", "level"),
    [
        (stats.norm(1, 2), stats.norm(10, np.sqrt(40)), 60),
        (stats.expon(scale=1000), stats.gamma(10, scale=1000), 50_000),
        (stats.gamma(2, scale=3), stats.gamma(20, scale=3), 200),
        (stats.poisson(0.5), stats.poisson(5), 30),
        (stats.binom(5, 0.1), stats.binom(50, 0.1), 30),
        (stats.bernoulli(0.01), stats.binom(10, 0.01), 9),
    ],
)
def test_tilted_sums(one, total, level):
    family = methods.tilts(one, 10, pilot=1000)
    result = run(methods.importance(lambda x: x.sum(axis=1) > level, one, family), 10_000)
    row = result.summary().loc["x"]
    assert (
        abs(row["mean"] - total.sf(level))
        <= 4 * row["mcse"] + 1e-9 * row["mean"]
        < 0.2 * row["mean"]
    )


def test_tilts_of_a_multivariate_normal():
    p = stats.multivariate_normal([0, 1], [[1, 0.5], [0.5, 2]])
    family = methods.tilts(p, score=lambda x: x.sum(axis=1), pilot=2000)
    result = run(methods.importance(lambda x: x.sum(axis=1) > 13, p, family), 10_000)
    assert near(result, "x", special.ndtr(-6)) and np.allclose(tuned(result), 3.1, atol=0.3)


def test_each_cell_is_tuned_and_resumes_to_the_same_bits(tmp_path):
    family = methods.Family(lambda mean: normal(mean), 0, score=lambda x: x, pilot=1000)
    job = methods.importance(lambda x, level: x > level, log_normal, family)
    _, loaded = assert_same_however_run(job, 10_000, tmp_path, sweep={"level": [3, 12]})
    assert near(loaded, "x", special.ndtr([-3, -12]))
    np.testing.assert_allclose(tuned(loaded), [3.15, 12.04], atol=0.1)


@pytest.mark.parametrize(
    ("make", "f", "words"),
    [
        (lambda: methods.Family(normal, np.nan), np.abs, "finite numbers"),
        (lambda: methods.Family(normal, 0, bounds=(1, 2)), np.abs, "within bounds"),
        (lambda: methods.Family(normal, 0, by="luck"), np.abs, "by must be one of"),
        (lambda: methods.Family(lambda t: normal(), 0), np.abs, "must use theta"),
        (lambda: methods.Family(normal, 0, pilot=200), np.zeros_like, "nothing to tune"),
        (lambda: methods.Family(normal, 0, score=np.sum), lambda x: x > 9, "score must give"),
        (lambda: methods.Family(lambda t: stats.expon(t), 0), lambda x: x > 2, "share one"),
        (lambda: methods.tilts(stats.cauchy()), np.abs, "not cauchy"),
    ],
)
def test_bad_input(make, f, words):
    with pytest.raises(InputError, match=words):
        run(methods.importance(f, log_normal, make()), 10)
