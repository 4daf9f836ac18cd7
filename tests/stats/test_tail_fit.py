import numpy as np
import pytest
from scipy import stats

from mcdist.stats.tail_fit import fit, lognormal_shape


@pytest.mark.parametrize("blocks", [True, False])
@pytest.mark.parametrize("k", [0.3, 0.7])
def test_both_fits_find_a_pareto_shape(k, blocks):
    values = np.random.default_rng(0).random((100, 64, 50)) ** -k
    given = values.max(axis=2) if blocks else np.sort(values.reshape(100, -1))[:, -64:]
    found = fit(given, 3200, blocks)
    assert abs(found["shape"].mean() - k) < 4 * stats.sem(found["shape"]) + 0.02
    assert abs(found["free_shape"].mean() - k) < 4 * stats.sem(found["free_shape"]) + 0.08


def test_only_the_free_fit_sees_through_a_shift():
    found = fit(100 + np.random.default_rng(1).random((100, 64)) ** -0.7, 10**4, False)
    assert found["shape"].mean() < 0.1 < 0.5 < found["free_shape"].mean()


def test_the_reference_is_what_a_lognormal_reads():
    values = np.random.default_rng(2).lognormal(0, 1.5, (100, 64, 100))
    found = fit(values.max(axis=2) - np.exp(1.125), 6400)
    expected = lognormal_shape(1.5, found["depth"] / 6400)
    assert abs((found["shape"] - expected).mean()) < 4 * stats.sem(found["shape"]) + 0.01


def test_ties_and_too_few_values_give_no_fit():
    assert np.isnan(fit(np.ones((1, 64)), 10**4)["shape"])
    assert np.isnan(fit(np.arange(1.0, 21)[None], 20)["shape"])
