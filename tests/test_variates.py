import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mcdist
from mcdist import InputError, variates


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def half_normal(x):
    return -(x**2) / 2


def test_rejection_draws_the_target_at_the_known_acceptance(rng):
    drawn = variates.rejection(rng, 20_000, half_normal, stats.expon(), 0.5)
    chance = np.sqrt(np.pi / (2 * np.e))
    assert stats.kstest(drawn.samples, stats.halfnorm.cdf).pvalue > 1e-3
    assert abs(drawn.acceptance - chance) < 4 * chance * np.sqrt((1 - chance) / 20_000)


def test_trials_are_geometric_across_rounds(rng):
    uniform = (lambda rng, n: rng.random(n), np.zeros_like)
    drawn = variates.rejection(rng, 3000, lambda x: np.where(x < 0.01, 0, -np.inf), uniform, 0)
    assert drawn.samples.max() < 0.01
    assert abs(drawn.trials.mean() - 100) < 4 * 99.5 / np.sqrt(3000)


@pytest.mark.parametrize("n", [0, 1, 50])
@pytest.mark.parametrize(
    ("proposal", "shape"),
    [
        (stats.multivariate_normal(np.zeros(2)), (2,)),
        (stats.dirichlet([1, 2, 3]), (3,)),
        (stats.poisson(3), ()),
        (stats.Normal(), ()),
    ],
)
def test_any_scipy_distribution_can_propose_itself(rng, proposal, shape, n):
    def logp(x):
        return variates.log_density("p", proposal, x)

    drawn = variates.rejection(rng, n, logp, proposal, 0.0)
    assert drawn.samples.shape == (n, *shape)
    assert (drawn.trials == 1).all()


@pytest.mark.parametrize(
    ("logp", "bound", "words"),
    [
        (half_normal, 0.49, "bound is violated"),
        (lambda x: np.full(len(x), -np.inf), 0.0, "Only 0 of"),
        (half_normal, 500.0, "tighter bound"),
        (lambda x: np.where(x > 1, np.nan, -x), 0.0, "logp is nan"),
        (lambda x: 0.0, 0.0, "one log density for each"),
        (half_normal, np.inf, "finite number"),
    ],
)
def test_rejection_refuses(rng, logp, bound, words):
    with pytest.raises(InputError, match=words):
        variates.rejection(rng, 1000, logp, stats.expon(), bound, min_acceptance=1e-3)


def test_a_job_can_return_what_rejection_drew():
    job = mcdist.IID(lambda rng, n: variates.rejection(rng, n, half_normal, stats.expon(), 0.5))
    table = mcdist.run(job, 20_000, seed=1, workers=1).summary()
    truth = np.sqrt([2 / np.pi, 2 * np.e / np.pi])
    assert (abs(table["mean"] - truth) < 4 * table["mcse"]).all()


def test_any_slice_of_a_mixture_is_a_fair_sample(rng):
    parts = [stats.norm(-10), lambda rng, n: rng.normal(10, 1, n), stats.norm(99)]
    x, labels = variates.mixture(rng, 30_000, parts, [1, 2, 0], return_labels=True)
    assert np.array_equal(labels, x > 0)

    def cdf(t):
        return stats.norm.cdf(t + 10) / 3 + 2 * stats.norm.cdf(t - 10) / 3

    assert min(stats.kstest(part, cdf).pvalue for part in (x[:2000], x[-2000:], x)) > 1e-3


@given(st.integers(0, 5), st.integers(0, 100))
def test_a_mixture_keeps_the_shape_of_few_samples(n, seed):
    parts = [stats.multivariate_normal([0, 0]), lambda rng, n: np.ones((n, 2), int)]
    assert variates.mixture(np.random.default_rng(seed), n, parts).shape == (n, 2)


@pytest.mark.parametrize("dim", [1, 3, 50])
def test_points_in_a_sphere_fill_it_evenly(rng, dim):
    x = variates.in_sphere(rng, 5000, dim, radius=2.0) / 2
    assert stats.kstest(np.linalg.norm(x, axis=1) ** dim, "uniform").pvalue > 1e-3
    assert stats.kstest((x[:, 0] + 1) / 2, "beta", ((dim + 1) / 2,) * 2).pvalue > 1e-3


def test_height_on_a_sphere_is_uniform(rng):
    x = variates.on_sphere(rng, 5000, 3)
    assert np.allclose(np.linalg.norm(x, axis=1), 1)
    assert stats.kstest(x @ np.ones(3) / np.sqrt(3), "uniform", (-1, 2)).pvalue > 1e-3


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda rng: variates.on_sphere(1, 5, 3), "Generator"),
        (lambda rng: variates.in_sphere(rng, 5, 0), "dim"),
        (lambda rng: variates.in_sphere(rng, 5, 2, radius=-1), "radius"),
        (lambda rng: variates.mixture(rng, 5, [stats.norm()], [1, 2]), "shape"),
        (lambda rng: variates.mixture(rng, 5, [stats.norm()] * 2, [1, -1]), "negative"),
        (lambda rng: variates.mixture(rng, 5, [3.0]), "frozen"),
        (
            lambda rng: variates.mixture(rng, 50, [stats.norm(), stats.dirichlet([1, 1])]),
            "one shape",
        ),
        (lambda rng: variates.rejection(rng, 5, abs, lambda g, n: g.random(n), 1), "density"),
    ],
)
def test_bad_arguments(rng, call, words):
    with pytest.raises(InputError, match=words):
        call(rng)


def test_jobs_that_resample_import_no_scipy():
    code = (
        "import sys, mcdist.variates, mcdist.methods;"
        "sys.exit(any(name in sys.modules for name in ('scipy', 'pandas')))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
