import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcdist.stats.resampling import SCHEMES
from mcdist.stats.weights import LN2, jackknife, pareto_k, scaled

WEIGHTS = st.lists(st.sampled_from([0.0, 1e-300, 0.1, 1.0, 3.0]), min_size=1, max_size=20).filter(
    any
)


@given(st.lists(st.floats(-1e6, 1e6) | st.just(-np.inf), min_size=1, max_size=9))
def test_scaled_weights_keep_the_greatest_logarithm(logs):
    weight, exponent = scaled(np.array(logs))
    assert ((weight >= 0) & (weight < 1.001)).all()
    if max(logs) > -np.inf:
        assert np.log(weight.max()) + exponent * LN2 == pytest.approx(max(logs), abs=1e-9)


@pytest.mark.parametrize("k", [0.2, 0.5, 1.0])
def test_pareto_k_of_a_pareto_tail(k):
    maxima = (np.random.default_rng(1).random((256, 100)) ** -k).max(axis=1)
    assert abs(pareto_k(maxima, 25_600) - k) < 4 * k / np.sqrt(192)


def test_the_jackknife_of_a_mean_is_its_usual_error():
    x = np.random.default_rng(1).normal(size=(50, 2))
    found = jackknife(np.asarray, np.ones(50), x)
    np.testing.assert_allclose(found.value, x.mean(axis=0))
    np.testing.assert_allclose(found.error, x.std(axis=0, ddof=1) / np.sqrt(50))


@given(WEIGHTS, st.integers(1, 30), st.sampled_from(sorted(SCHEMES)), st.integers(0, 99))
def test_offspring_come_in_order_from_parents_with_weight(weights, n, scheme, seed):
    weight = np.array(weights)
    parents = SCHEMES[scheme](np.random.default_rng(seed), weight, n)
    assert len(parents) == n and (weight[parents] > 0).all() and (np.diff(parents) >= 0).all()
    excess = np.bincount(parents, minlength=len(weight)) - n * weight / weight.sum()
    if scheme in ("systematic", "residual"):
        assert excess.min() > -1 - 1e-9


def is_unbiased(scheme):
    rng, weight = np.random.default_rng(1), np.array([0.02, 0.45, 0.0, 0.33, 0.2])
    counts = np.array([np.bincount(scheme(rng, weight, 6), minlength=5) for _ in range(3000)])
    error = counts.std(axis=0) / np.sqrt(len(counts))
    return (abs(counts.mean(axis=0) - 6 * weight) <= 4 * error).all()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_scheme_is_unbiased(scheme):
    assert is_unbiased(SCHEMES[scheme])


def test_a_remainder_drawn_from_the_whole_weights_is_caught():
    def wrong(rng, weight, n):
        sure = np.repeat(np.arange(len(weight)), (n * weight).astype(int))
        return np.concatenate([sure, SCHEMES["multinomial"](rng, weight, n - len(sure))])

    assert not is_unbiased(wrong)
