import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mcdist.stats import designs


def test_the_net_is_scipys():
    bits, dim = 6, 40
    digits = designs.net_places(designs.sobol_generators(dim, bits)) // dim
    points = sum(((digits >> k) & 1) * 2.0 ** -(k + 1) for k in range(bits))
    expected = stats.qmc.Sobol(dim, scramble=False).random_base2(bits)
    assert set(map(tuple, points)) == set(map(tuple, expected))


def test_nested_scrambles_are_all_the_tree_permutations_equally_often():
    table = designs.nested_scrambles(np.random.default_rng(1), 6400, 3, 2)
    permutations, counts = np.unique(
        table.swapaxes(1, 2).reshape(-1, 8), axis=0, return_counts=True
    )
    assert len(permutations) == 2**7  # a coin for each fork of the tree
    assert stats.chisquare(counts).pvalue > 1e-4
    assert (np.sort(permutations) == np.arange(8)).all()
    assert (permutations[:, :4] // 2 == permutations[:, 4:] // 2).all()


@given(st.lists(st.floats(1e-9, 1e3), min_size=1, max_size=30), st.integers(0, 500))
def test_an_allocation_spends_every_point_and_starves_no_stratum(shares, spare):
    shares = np.array(shares)
    counts = designs.allocate(shares, len(shares) + spare)
    assert counts.sum() == len(shares) + spare
    assert counts.min() >= 1
    assert (counts <= shares / shares.sum() * counts.sum() + 2).all()


@pytest.mark.parametrize(
    ("dim", "expected"), [(1, [256]), (2, [16, 16]), (5, [3] * 5), (10, [2] * 8 + [1, 1])]
)
def test_even_grid(dim, expected):
    assert designs.even_grid(dim, 256) == expected
