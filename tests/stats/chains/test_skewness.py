"""The skewness of a chain's mean, against that of many independent runs."""

import numpy as np
from known_chains import ar1, waits
from scipy import stats

from mcdist.stats.chains.series import Series
from mcdist.stats.profile import of_draws


def figures(draws):
    chains, n, runs = draws.shape
    return of_draws(Series(draws.reshape(-1, runs).T.copy(), np.full(chains, n)))


def by_formula(draws, found):
    return 1.5 * stats.skew(draws.reshape(-1, draws.shape[2])) / np.sqrt(found["ess"])


def test_a_queues_mean_is_far_more_skewed_than_its_draws_suggest():
    rng = np.random.default_rng(1)
    means = np.concatenate([waits(rng, 1000, 400, 0.5).mean(axis=(0, 1)) for _ in range(8)])
    least = stats.skew(means) - 4 * np.sqrt(6 / len(means))
    draws = waits(rng, 100, 400, 0.5)
    found = figures(draws)
    assert np.median(by_formula(draws, found)) < least < np.median(found["skew"])
    np.testing.assert_allclose(figures(-draws)["skew"], -found["skew"])


def test_symmetric_chains_and_brief_excursions_keep_the_formula():
    for draws, share in ((ar1(2, 0.8, 4, 1000, 50), 1.0), (np.exp(ar1(3, 0.8, 4, 1000, 50)), 0.6)):
        found = figures(draws)
        assert np.isclose(found["skew"], by_formula(draws, found), rtol=0.03).mean() >= share
