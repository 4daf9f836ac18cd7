import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mcdist.stats.intervals import proportion_interval, t_interval


def test_without_skew_it_is_students():
    np.testing.assert_allclose(t_interval(3, 2, 7, 0.9), stats.t.interval(0.9, 7, 3, 2))
    np.testing.assert_allclose(t_interval(0, 1, np.inf), stats.norm.interval(0.95))


def test_skew_lengthens_only_the_long_side():
    low, high = t_interval(0, 1, 50)
    assert t_interval(0, 1, 50, skew=0.3)[0] == low
    assert t_interval(0, 1, 50, skew=0.3)[1] > high + 0.3
    assert t_interval(0, 1, 50, skew=-0.3)[0] < low - 0.3


@pytest.mark.parametrize(("hits", "method"), [(2, "exact"), (30, "wilson"), (999, "exact")])
def test_proportions_match_scipy(hits, method):
    theirs = stats.binomtest(hits, 1000).proportion_ci(method=method)
    np.testing.assert_allclose(proportion_interval(hits / 1000, 1000), theirs, rtol=1e-9)


def test_exact_coverage_of_proportions_never_dips_far():
    hits = np.arange(201)
    low, high = proportion_interval(hits / 200, 200)
    for p in np.linspace(0.0005, 0.9995, 500):
        assert stats.binom.pmf(hits, 200, p)[(low <= p) & (p <= high)].sum() > 0.93


@given(st.integers(1, 10**12), st.floats(0, 1))
def test_a_proportion_lies_in_its_interval(count, share):
    share = round(share * count) / count
    low, high = proportion_interval(share, count)
    assert 0 <= low <= share <= high <= 1
    assert low < high
