import numpy as np
import pytest
from known_chains import ar1, ar1_error, ar1_job, run

import mcdist
from mcdist import batch_means

pytestmark = pytest.mark.filterwarnings("error")


def test_each_method_follows_its_definition():
    draws = ar1(1, 0.7, 3, 120)

    def overlapping(b):
        means = np.lib.stride_tricks.sliding_window_view(draws, b, axis=1).mean(axis=2)
        return b * np.mean((means - draws.mean()) ** 2) / (1 - b / 360)

    variances = {
        "replicated": 12 * draws.reshape(30, 12).mean(axis=1).var(ddof=1),
        "overlapping": overlapping(12),
        "lugsail": 2 * overlapping(12) - overlapping(6),
    }
    for method, variance in variances.items():
        found = batch_means(draws, method=method, length=12)
        assert float(found.mcse) == pytest.approx(np.sqrt(variance / 360))


def test_the_curve_climbs_to_a_plateau_at_the_true_error():
    draws = ar1(2, 0.9, 4, 2**14)
    found, truth = batch_means(draws), ar1_error(0.9, 2**16)
    assert found.plateau and float(found.mcse) == mcdist.mcse(draws)
    assert float(found.error.sel(batch_length=1)) == pytest.approx(draws.std(ddof=1) / 2**8)
    level = found.sel(batch_length=[256, 512, 1024])
    assert (abs(level.error - truth) < 4 * level.error_se).all()


def test_no_plateau_for_chains_too_slow_or_apart():
    assert not batch_means(ar1(3, 0.999, 4, 2000)).plateau
    assert not batch_means(ar1(3, 0, 4, 2000) + np.array([[0], [0], [0], [1]])).plateau


def test_the_lugsail_stays_positive_when_draws_alternate():
    assert (batch_means(ar1(4, -0.99, 4, 200, 50), length=6).mcse > 0).all()


def test_covariance_and_joint_ess():
    fast, slow = ar1(5, 0, 4, 20_000), ar1(6, 0.8, 4, 20_000)
    draws = {"a": fast, "b": fast + slow, "sum": 2 * fast + slow, "c": np.ones_like(fast)}
    found = batch_means(draws)
    expected = np.array([[1, 1, 2, 0], [1, 10, 11, 0], [2, 11, 13, 0], [0, 0, 0, 0]]) / 80_000
    np.testing.assert_allclose(found.covariance, expected, rtol=0.2, atol=0.4 / 80_000)
    # The geometric mean over the two real directions, whose times are 1 and 9.
    assert float(found.multivariate_ess) == pytest.approx(80_000 / 3, rel=0.15)


def test_too_few_batches_for_a_joint_ess_is_said():
    found = batch_means(ar1(7, 0.9, 4, 300, 60))
    assert np.isnan(found.multivariate_ess) and "too few" in found.attrs["notes"]


def test_streamed_batches_and_sweeps():
    def step(rng, x, r, unused):
        return r * x + np.sqrt(1 - r * r) * rng.standard_normal(2)

    job = mcdist.Chains(step, np.zeros(2), keep=False, warmup=50, chains=2)
    result = run(job, 6000, sweep={"r": [0.0, 0.8], "unused": ["only"]})
    found = batch_means(result).sel(unused="only")
    assert found.plateau.all() and found.batch_length.min() >= 64
    np.testing.assert_allclose(found.mcse.T.values.ravel(), result.summary()["mcse"])
    np.testing.assert_allclose(found.multivariate_ess, [12_000, 12_000 / 9], rtol=0.35)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: batch_means(ar1(1, 0, 4, 100), length=101), "at most 100"),
        (lambda: batch_means(ar1(1, 0, 4, 3)), "4 draws or more"),
        (lambda: batch_means(run(ar1_job(0, keep=False), 100)), "keep the draws"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(mcdist.InputError, match=words):
        call()
