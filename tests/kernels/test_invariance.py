"""Every kernel goes through the invariance test, and so do kernels broken on purpose."""

import itertools
import math

import numpy as np
import pytest
from kernel_targets import assert_cuts_do_not_show, given, pair_draw, pair_logp

from mcdist import InputError, kernels
from mcdist.kernels import check_invariance


def first(rng, x):
    return given(rng, x[1])


def second(rng, x):
    return given(rng, x[0])


def shrink(rng, x):
    return 0.5 * x + rng.normal(size=2)


def shrink_density(y, x):
    return -0.5 * (y - 0.5 * x) @ (y - 0.5 * x)


def shrink_with_ratio(rng, x):
    y = shrink(rng, x)
    return y, shrink_density(x, y) - shrink_density(y, x)


def local_proposal(rng, x):
    change = np.eye(2)[rng.integers(2)] * rng.normal()
    return change, pair_logp(x + change) - pair_logp(x)


def wide(rng):
    return rng.normal(0, 1.5, 2)


WALK = kernels.RandomWalk(pair_logp)
RIGHT = {
    "walk": WALK,
    "lockstep": kernels.RandomWalk(lambda x: pair_logp(x.T), vectorized=True),
    "slice": kernels.Slice(pair_logp),
    "logq": kernels.MetropolisHastings(pair_logp, shrink, logq=shrink_density),
    "ratio": kernels.MetropolisHastings(pair_logp, shrink_with_ratio, symmetric=False),
    "local": kernels.LocalMetropolis(local_proposal, lambda x, change: x + change, moves=2),
    "independence": kernels.Independence(pair_logp, wide, lambda y: -(y @ y) / 4.5),
    "gibbs": kernels.Gibbs({0: first, 1: second}, logp=pair_logp),
    "random gibbs": kernels.Gibbs({0: first, 1: second}, {1: 3, 0: 1}),
    "walk in gibbs": kernels.Gibbs([(0, first), (slice(1, 2), WALK)]),
    "slice in gibbs": kernels.Gibbs({(0,): kernels.Slice(pair_logp), 1: second}),
    "tempering": kernels.Tempering(pair_logp, hottest=10, rungs=3),
    "cycle": kernels.Cycle([WALK, lambda rng, x: -x, kernels.Gibbs({0: first})]),
    "mixture": kernels.Mixture(
        [WALK, kernels.MetropolisHastings(pair_logp, lambda rng, x: x[::-1])]
    ),
}
BROKEN = {
    "stale gibbs": lambda rng, x: np.array([first(rng, x), second(rng, x)]),
    "no hastings ratio": kernels.MetropolisHastings(pair_logp, shrink),
    "no proposal density": kernels.Independence(pair_logp, wide, lambda y: 0.0),
}
SETTINGS = {"logp": pair_logp, "n": 600, "steps": 5, "warmup": 30, "seed": 1}


@pytest.mark.parametrize("name", RIGHT)
def test_right_kernels_pass(name):
    verdict = check_invariance(RIGHT[name], pair_draw, **SETTINGS)
    assert verdict and verdict.moved > 0.5, str(verdict)


@pytest.mark.parametrize("name", RIGHT)
def test_cuts_do_not_show(name):
    assert_cuts_do_not_show(RIGHT[name], [np.array([1, -2])])


@pytest.mark.parametrize("name", BROKEN)
def test_broken_kernels_fail(name):
    verdict = check_invariance(BROKEN[name], pair_draw, **SETTINGS)
    assert not verdict and "changes its target" in str(verdict)


def test_slice_on_a_coarse_grid_across_a_gap():
    """The long piece needs the coarser grid, from which the short one is often in reach."""

    def logp(x):
        return 0.0 if 0 < x < 20 or 28 < x < 68 else -math.inf

    def draw(rng):
        x = rng.uniform(0, 60)
        return x if x < 20 else x + 8

    assert check_invariance(kernels.Slice(logp), draw, n=1000, warmup=0, seed=1)


def orders(order):
    return -float(sum(abs(place - item) for place, item in enumerate(order))) / 2


def swap_in_place(rng, order):
    i, j = rng.integers(len(order), size=2)
    order[i], order[j] = order[j], order[i]
    return order


def test_enumerated_permutations():
    states = [list(order) for order in itertools.permutations(range(4))]
    settings = {"states": states, "logp": orders, "n": 800, "warmup": 30, "seed": 1}
    assert check_invariance(kernels.MetropolisHastings(orders, swap_in_place), **settings)
    assert check_invariance(kernels.Tempering(orders, propose=swap_in_place, rungs=3), **settings)
    rotating = kernels.MetropolisHastings(orders, lambda rng, order: order[1:] + order[:1])
    assert not check_invariance(rotating, **settings)


def test_graphs_as_sets_of_edges():
    edges = list(itertools.combinations(range(4), 2))

    def toggle(rng, graph):
        graph ^= {edges[rng.integers(6)]}
        return graph

    def draw(rng, odds):
        return {edge for edge in edges if rng.random() < odds / (1 + odds)}

    kernel = kernels.MetropolisHastings(lambda graph, odds: len(graph) * math.log(odds), toggle)
    assert check_invariance(kernel, draw, observe=len, params={"odds": 0.3}, n=1000, seed=1)


def test_leaving_the_support_or_never_moving_fails():
    def logp(k):
        return 0.0 if 0 <= k < 300 else -math.inf

    settings = {"states": range(300), "logp": logp, "n": 1000, "seed": 1}
    assert "outside the support" in str(check_invariance(lambda rng, k: k + 1, **settings))
    still = check_invariance(lambda rng, k: k, **settings)
    assert not still and "never" in str(still)


def test_false_alarms_are_no_commoner_than_alpha():
    def step(rng, x):
        return 0.6 * x + 0.8 * rng.normal()

    settings = {"n": 200, "steps": 1, "warmup": 0, "alpha": 0.2}
    verdicts = [
        check_invariance(step, lambda rng: rng.normal(), seed=i, **settings) for i in range(50)
    ]
    assert sum(not verdict for verdict in verdicts) < 10 + 3 * math.sqrt(50 * 0.16)


def test_it_needs_exact_draws():
    with pytest.raises(InputError, match="either draw"):
        check_invariance(WALK, states=[0, 1])
