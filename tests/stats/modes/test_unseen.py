import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcdist.stats.modes.unseen import good_turing, good_turing_visits


def test_one_mode_gives_the_rule_of_three():
    assert good_turing([100]) == pytest.approx((0, 1 - 0.05**0.01))


def test_no_starts_give_no_answer():
    assert np.isnan(good_turing([])).all()


@given(st.lists(st.integers(0, 50), min_size=1).filter(sum))
def test_the_bound_lies_above_the_estimate(counts):
    estimate, upper = good_turing(counts)
    assert estimate == counts.count(1) / sum(counts)
    assert estimate <= upper <= good_turing(counts, 0.99)[1] <= 1
    stuck = np.repeat(np.eye(len(counts), dtype=bool), counts, axis=0)
    assert good_turing_visits(stuck) == (estimate, upper)


def test_a_mode_that_other_starts_visit_is_not_lone():
    assert good_turing_visits(np.ones((4, 3), bool))[0] == 0


@pytest.mark.parametrize(
    ("chances", "starts"),
    [
        (np.ones(6), 16),
        (np.ones(30), 100),
        (np.ones(200), 100),
        (1 / np.arange(1, 500), 50),
        (0.5 ** np.arange(20), 30),
        (np.r_[70, np.full(8, 3.6)], 100),
    ],
)
def test_the_bound_covers_where_the_estimate_alone_does_not(chances, starts):
    chances, repeats = chances / chances.sum(), 1000
    counts = np.random.default_rng(0).multinomial(starts, chances, repeats)
    estimate, upper = np.array([good_turing(row) for row in counts]).T
    truth = (counts == 0) @ chances
    assert (truth > upper).mean() < 0.05 + 3 * np.sqrt(0.05 * 0.95 / repeats)
    assert (truth > estimate).mean() > 0.1
