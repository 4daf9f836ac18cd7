import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import stats

from mcdist.stats.chains import ranks

FINITE = st.floats(allow_nan=False, allow_infinity=False)


def blom(values):
    return stats.norm.ppf((stats.rankdata(values, axis=1) - 3 / 8) / (values.shape[1] + 1 / 4))


@given(arrays(float, array_shapes(min_dims=2, max_dims=2, max_side=30), elements=FINITE))
def test_sorting_and_scores_match_numpy_and_scipy(values):
    ordered, order = ranks.sort(values)
    np.testing.assert_array_equal(ordered, np.sort(values, axis=1))
    np.testing.assert_array_equal(np.sort(order, axis=None), np.arange(values.size))
    np.testing.assert_allclose(ranks.scores(ordered, order), blom(values), atol=1e-12)


@pytest.mark.parametrize("tabled", [0, 2**21])
def test_values_that_differ_only_in_their_last_bits_and_a_few_ties(monkeypatch, tabled):
    monkeypatch.setattr(ranks, "_TABLED", tabled)
    rng = np.random.default_rng(1)
    values = 1 + np.finfo(float).eps * rng.integers(0, 20_000, (3, 2000))
    values[:, 0] = -1e6
    np.testing.assert_allclose(ranks.scores(*ranks.sort(values)), blom(values), atol=1e-12)
