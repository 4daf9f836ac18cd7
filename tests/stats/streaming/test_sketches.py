import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from mcdist.stats.streaming.moments import Form, measure
from mcdist.stats.streaming.sketches import largest, packed, total, unpacked
from mcdist.stats.streaming.tree import Pile, leaves

VALUES = np.random.default_rng(0).normal(size=(1, 40, 2, 5))


def batches(lo, hi, sketched=True):
    part = np.ascontiguousarray(VALUES[:, lo:hi])
    return leaves(0, lo, measure(Form(2), part), {"above": largest(part, 8)} if sketched else {})


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 39), max_size=6, unique=True), st.randoms())
def test_any_split_order_or_overlap_gives_the_largest_of_all(cuts, random):
    edges = [0, *sorted(cuts), 40]
    parts = [batches(max(0, edges[i] - 2), edges[i + 1]) for i in range(len(cuts) + 1)]
    pile = Pile(4)
    for part in random.sample(parts, len(parts)):
        pile.add(part)
        pile.settle()
    expected = np.sort(VALUES[0].swapaxes(0, 1).reshape(2, -1))[:, -8:]
    assert np.array_equal(total("above", pile.settle().sketches["above"]), expected)


def test_a_sketch_that_some_part_lacks_is_dropped():
    pile = Pile(4)
    pile.add(batches(0, 20, sketched=False))
    pile.add(batches(20, 40))
    assert pile.settle().sketches == {}


def test_a_later_versions_sketch_is_passed_over():
    rows = {"gap": np.ones((3, 2, 1)), "future": np.zeros((3, 2, 4))}
    found = unpacked(*packed(rows))
    assert list(found) == ["gap"] and np.array_equal(found["gap"], rows["gap"])


def test_a_long_row_is_sifted_exactly_whatever_its_ties():
    rng = np.random.default_rng(1)
    rows = np.array([rng.normal(size=5000), rng.poisson(0.005, 5000), np.arange(5000)], float)
    assert np.array_equal(largest(rows, 64), np.sort(rows)[:, -64:])
