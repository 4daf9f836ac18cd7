import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kernel_targets import assert_mean, run

from mcdist import InputError
from mcdist.stats.chains.finite_chain import FiniteChain


def two_states(a, b):
    return FiniteChain([[1 - a, a], [b, 1 - b]])


@pytest.mark.parametrize(("a", "b"), [(0.1, 0.3), (0.9, 0.8), (1e-20, 3e-20)])
def test_two_states_in_closed_form(a, b):
    chain = two_states(a, b)
    np.testing.assert_allclose(chain.stationary, np.array([b, a]) / (a + b))
    np.testing.assert_allclose(chain.autocorr([5, 2], 3), (1 - a - b) ** np.arange(4))
    assert chain.autocorr_time([0, 1]) == pytest.approx(2 / (a + b) - 1)
    assert chain.is_reversible and chain.is_irreducible and chain.period == 1


def test_convergence_in_closed_form():
    chain = two_states(0.01, 0.03)
    assert chain.relaxation_time == pytest.approx(25)
    assert chain.distance(37) == pytest.approx(0.75 * 0.96**37)
    assert chain.mixing_time(0.01) == np.ceil(np.log(0.01 / 0.75) / np.log(0.96))
    assert chain.mixing_time(0.01, start=0) == np.ceil(np.log(0.01 / 0.25) / np.log(0.96))


def test_a_ring_has_a_period_and_no_detailed_balance():
    turn = np.roll(np.eye(6), 1, axis=1)
    one_way, both_ways = FiniteChain(turn), FiniteChain((turn + turn.T) / 2)
    assert (one_way.period, one_way.is_reversible) == (6, False)
    assert (both_ways.period, both_ways.is_reversible) == (2, True)
    assert (
        one_way.mixing_time() == both_ways.mixing_time(start=0) == one_way.relaxation_time == np.inf
    )
    assert one_way.autocorr_time(np.arange(6)) == pytest.approx(0, abs=1e-12)


def test_reducible_chains():
    leaking = FiniteChain([[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0.5, 0.5]])
    assert not leaking.is_irreducible
    assert leaking.stationary.tolist() == [0, 0.5, 0.5]
    ruin = FiniteChain([[1, 0, 0], [0.5, 0, 0.5], [0, 0, 1]])
    assert [states.tolist() for states in ruin.closed_classes] == [[0], [2]]
    with pytest.raises(InputError, match="2 closed classes"):
        _ = ruin.stationary


@given(st.integers(2, 9), st.integers(0, 1000))
def test_any_dense_chain(size, seed):
    rng = np.random.default_rng(seed)
    chain, values = FiniteChain(rng.dirichlet(np.ones(size), size)), rng.normal(size=size)
    np.testing.assert_allclose(chain.stationary @ chain.matrix, chain.stationary)
    steps = int(chain.mixing_time(1e-10))
    assert chain.distance(steps) <= 1e-10 < chain.distance(steps - 1)
    summed = 2 * chain.autocorr(values, steps).sum() - 1
    assert chain.autocorr_time(values) == pytest.approx(summed, abs=1e-6)


def test_its_step_runs_as_a_job():
    assert_mean(run(two_states(0.1, 0.3).step, 0, 2000).draws["x"], 0.25, error_below=0.02)


@pytest.mark.parametrize(
    ("matrix", "words"),
    [
        ([[0.5, 0.1], [0.5, 0.9]], "transpose"),
        ([[1, 0]], "square"),
        ([[2, -1], [0, 1]], "negative"),
    ],
)
def test_bad_matrices(matrix, words):
    with pytest.raises(InputError, match=words):
        FiniteChain(matrix)
