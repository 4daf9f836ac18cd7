from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcdist.stats.streaming import tree
from mcdist.stats.streaming.moments import Form, empty, measure, merge

FORM = Form(columns=2, slices=4)


def batches(seed, count, size=10):
    """Correlated samples shaped (lane, batch, column, sample)."""
    values = np.random.default_rng(seed).normal(size=(1, count, 2, size))
    values[:, :, 1] += values[:, :, 0]
    return values


def flat(values):
    return np.moveaxis(values[0], 1, 0).reshape(2, -1)


@given(st.integers(0, 99), st.integers(1, 40), st.integers(2, 30))
def test_merged_statistics_are_numpys(seed, count, size):
    values = batches(seed, count, size)
    total, samples = measure(FORM, values).total()[0], flat(values)
    assert total.count == samples.shape[1]
    np.testing.assert_allclose(total.mean, samples.mean(axis=1), atol=1e-13)
    np.testing.assert_allclose(total.sd, samples.std(axis=1), rtol=1e-12)
    np.testing.assert_allclose(total.corr, np.corrcoef(samples), atol=1e-12)
    assert np.array_equal(total.low, samples.min(axis=1))
    assert np.array_equal(total.high, samples.max(axis=1))


@pytest.mark.parametrize(("offset", "scale"), [(1e9, 1e-3), (0, 1e-150), (0, 1e150), (0, 1e300)])
def test_extreme_data_against_exact_arithmetic(offset, scale):
    values = offset + scale * batches(1, 16, 50)
    total = measure(FORM, values).total()[0]
    exact = [(Fraction(x) - Fraction(offset)) / Fraction(scale) for x in flat(values)[0]]
    mean = sum(exact) / len(exact)
    sd = float(sum((x - mean) ** 2 for x in exact) / len(exact)) ** 0.5
    assert (total.mean[0] - offset) / scale == pytest.approx(
        float(mean), abs=1e-3 if offset else 1e-14
    )
    assert total.sd[0] / scale == pytest.approx(sd, rel=1e-5 if offset else 1e-13)


def test_non_finite_values_are_counted_and_spoil_only_their_column():
    values = batches(1, 4)
    clean = measure(FORM, values).total()[0]
    values[0, 1, 0, 3], values[0, 2, 0, 0] = np.nan, np.inf
    total = measure(FORM, values).total()[0]
    assert total.nonfinite.tolist() == [2, 0]
    assert np.isnan(total.mean[0])
    assert (total.mean[1], total.sd[1]) == (clean.mean[1], clean.sd[1])


def test_an_empty_node_changes_nothing():
    node = measure(FORM, batches(1, 1))
    assert np.array_equal(merge(empty(FORM, (1, 1)), node).data, node.data)


@given(st.integers(1, 200), st.lists(st.integers(0, 200), max_size=8), st.randoms())
def test_any_split_in_any_order_gives_the_same_bits(count, cuts, random):
    values, level = batches(0, count), int(tree.level_for(count, 8))
    edges = sorted({0, count, *(cut for cut in cuts if cut < count)})
    pieces = [(edges[i], edges[i + 1]) for i in range(len(edges) - 1)]
    pieces += [(edges[0], edges[1]), (count // 3, count // 2 + 1)]  # done twice
    random.shuffle(pieces)
    pile = tree.Pile(8)
    for lo, hi in pieces:
        pile.add(tree.coarsen(tree.leaves(0, lo, measure(FORM, values[:, lo:hi].copy())), 8))
    split = tree.flatten(pile.settle(), level)
    whole = tree.flatten(tree.leaves(0, 0, measure(FORM, values)), level)
    assert len(whole) <= 8
    assert np.array_equal(split.keys, whole.keys)
    assert split.moments.data.tobytes() == whole.moments.data.tobytes()


def test_nodes_of_one_address_must_agree():
    one, other = (tree.leaves(0, 5, measure(FORM, batches(seed, 1))) for seed in (1, 2))
    with pytest.raises(tree.Disagreement) as caught:
        tree.union([one, other])
    assert caught.value.batch == 5
