import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mode_targets import mixed, ring, slow, stuck, turned, walk

from mcdist.stats.modes.bridge import bridge, imbalance
from mcdist.stats.modes.cuts import Cloud
from mcdist.stats.modes.find import find_modes
from mcdist.stats.modes.frame import framed
from mcdist.stats.modes.valleys import deepest


def normal(rng, columns):
    return rng.standard_normal((4, 600, columns))


def bell(x):
    return -0.5 * (x**2).sum(axis=-1)


def banana(rng):
    x = normal(rng, 2)
    return np.dstack([x[..., 0], x[..., 0] ** 2 + 0.1 * x[..., 1]])


def funnel(rng):
    height = 3 * normal(rng, 1)
    return np.dstack([height, np.exp(height / 2) * normal(rng, 5)])


def count(draws, logp=None):
    rng = np.random.default_rng(0)
    frame, points = framed(draws.reshape(-1, draws.shape[2]).astype(float), rng)
    chain = np.repeat(np.arange(len(draws)), draws.shape[1])
    return find_modes(Cloud(points, chain, logp and frame.density(logp)), rng).count


AXIS = np.eye(30)[7]
TARGETS = {
    "lognormal": (1, lambda rng: np.exp(2 * normal(rng, 3))),
    "mass at a boundary": (1, lambda rng: rng.gamma(0.3, size=(4, 600, 2))),
    "box": (1, lambda rng: rng.random((4, 600, 3))),
    "Cauchy": (1, lambda rng: normal(rng, 4) / normal(rng, 1)),
    "banana": (1, banana),
    "funnel": (1, funnel),
    "ring": (1, ring),
    "ring in noise": (1, lambda rng: turned(rng, ring(rng, 6))),
    "correlated": (1, lambda rng: normal(rng, 1) + 1e-3 * normal(rng, 3)),
    "fifty slow columns": (1, lambda rng: slow(rng, (4, 400, 50), 0.95)),
    "wandering": (1, lambda rng: slow(rng, (4, 600, 2), 0.9999)),
    "sticky": (1, lambda rng: walk(rng, bell, np.zeros((4, 1)), 2000, 60)),
    "burning in": (1, lambda rng: walk(rng, bell, rng.normal(0, 30, (4, 2)), 1500, 0.2)),
    "counts": (1, lambda rng: np.dstack([rng.poisson(2, (4, 600)), np.ones((4, 600))])),
    "rounded simplex": (1, lambda rng: rng.dirichlet([2, 3, 4], (4, 600)).round(6)),
    "fewer draws than columns": (1, lambda rng: rng.standard_normal((2, 12, 40))),
    "thirty draws": (2, lambda rng: mixed(rng, [0, 10], weights=[0.99, 0.01], draws=750)),
    "close": (2, lambda rng: mixed(rng, [-2.5, 2.5])),
    "one of thirty columns": (2, lambda rng: mixed(rng, [-3 * AXIS, 3 * AXIS])),
    "sheared": (2, lambda rng: mixed(rng, [-4 * AXIS[:12], 4 * AXIS[:12]]) @ rng.random((12, 12))),
    "one start of 100": (2, lambda rng: stuck(rng, [[0, 0]] * 99 + [[9, 9]], draws=300)),
    "narrow near wide": (2, lambda rng: mixed(rng, [[0, 0], [2, 1]], [1, 0.01], [0.8, 0.2])),
    "twenty": (20, lambda rng: mixed(rng, 8 * np.arange(20))),
    "grid": (9, lambda rng: turned(rng, mixed(rng, 8 * np.indices((3, 3)).reshape(2, 9).T))),
    "nested rings": (2, lambda rng: ring(rng) * np.reshape([1, 1, 3, 3], (4, 1, 1))),
    "distant counts": (2, lambda rng: rng.poisson([[[3]], [[40]]], (2, 600, 1))),
}


@pytest.mark.parametrize("name", TARGETS)
def test_the_number_of_modes(name):
    modes, make = TARGETS[name]
    assert count(make(np.random.default_rng(1))) == modes


def test_logp_tells_wandering_chains_in_two_modes_from_those_on_one_ring():
    rng = np.random.default_rng(1)
    starts = [[-5, 0], [5, 0]]

    def apart(x):
        return -0.5 * (np.abs(x[..., 0]) - 5) ** 2 - 0.5 * x[..., 1] ** 2

    def round_(x):
        return -0.5 * (np.linalg.norm(x, axis=-1) - 5) ** 2

    assert count(walk(rng, apart, starts, 1000, 0.02), apart) == 2
    assert count(walk(rng, round_, starts, 1000, 0.02), round_) == 1


@given(st.integers(0, 1000), st.integers(20, 300), st.floats(8, 1e6))
def test_a_gap_is_cut_and_the_windows_are_in_order(seed, size, gap):
    line = np.random.default_rng(seed).random(2 * size) + np.repeat([0, gap], size)
    valley = deepest(line[None])[0]
    assert (line > valley.cut).sum() == size
    assert np.all(np.diff([*valley.left, *valley.floor, *valley.right]) >= 0)


def test_bridge_errors_are_honest_for_correlated_draws_on_a_bounded_support():
    rng, chain = np.random.default_rng(2), np.repeat([0, 1], 600)

    def half_normal(x):
        return np.where((x > 0).all(axis=1), bell(x), -np.inf)

    scores = []
    for _ in range(24):
        mass = bridge(np.abs(slow(rng, (2, 600, 2), 0.9)).reshape(-1, 2), chain, half_normal, rng)
        scores.append((mass.log - np.log(np.pi / 2)) / mass.error)
    assert abs(np.mean(scores)) < 3.5 / np.sqrt(24)
    assert abs(np.std(scores) - 1) < 3.5 / np.sqrt(48)


@pytest.mark.parametrize(("width", "sign"), [(1, 0), (1.4, 1), (0.7, -1)])
def test_imbalance_shows_draws_that_are_too_wide_or_too_narrow(width, sign):
    rng = np.random.default_rng(3)
    flow, error = imbalance(width * rng.standard_normal((1000, 5)), np.zeros(1000, int), bell, rng)
    assert np.sign(flow) * (abs(flow) > 4 * error) == sign
