import itertools
import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kernel_targets import assert_cuts_do_not_show, assert_mean, in_pieces, pair_logp, run

from mcdist import InputError
from mcdist.jobs.stepping.sampler import Setting, StepFailure
from mcdist.kernels import RandomWalk
from mcdist.kernels.support.context import rounds


def normal(x):
    return -0.5 * np.sum(x * x)


def rows(x):
    return -0.5 * (x * x).sum(axis=1)


def whitening(dim, scales):
    """A matrix that makes standard normals of a target with correlations of about 0.99999."""
    turn = np.linalg.qr(np.random.default_rng(dim).normal(size=(dim, dim)))[0]
    return (turn * np.logspace(0, 3, dim)) / np.asarray(scales)[:, np.newaxis]


@pytest.mark.parametrize("dim", [2, 10, 25])
def test_scales_of_a_millionth_and_a_million_side_by_side_from_far_away(dim):
    matrix = whitening(dim, np.logspace(-6, 6, dim))
    kernel = RandomWalk(lambda x: rows((x - 3) @ matrix), vectorized=True)
    result = run(kernel, lambda rng: rng.normal(0, 1000, dim), 500, thin=dim)
    white = (result.draws["x"].values - 3) @ matrix
    # A walk with the true covariance would have errors of 0.04.
    assert_mean(white, 0, error_below=0.07)
    assert_mean(white**2, 1)
    rates = result.sample_stats["acceptance_rate"].mean("draw")
    assert ((rates > 0.18) & (rates < 0.45)).all()


@pytest.mark.parametrize(
    ("logp", "mean_distance"),
    [
        (lambda y: -np.abs(y).sum(axis=1), 1.0),
        (lambda y: -4.5 * np.log1p((y * y).sum(axis=1) / 5), 0.949017),
    ],
    ids=["creases", "heavy tails"],
)
def test_far_starts_on_densities_that_are_nothing_like_normal(logp, mean_distance):
    matrix = whitening(4, np.logspace(-2, 2, 4))
    kernel = RandomWalk(lambda x: logp(x @ matrix), vectorized=True)
    x = run(kernel, lambda rng: rng.normal(0, 100, 4), 1000, thin=4).draws["x"].values
    assert_mean(np.abs(x @ matrix), mean_distance, error_below=0.06)


def test_a_flat_density_between_walls():
    sides = np.array([1e-5, 1.0, 1e5])
    kernel = RandomWalk(lambda x: np.where(((x >= 0) & (x < sides)).all(axis=1), 0, -np.inf), True)
    x = run(kernel, np.zeros(3), 3000).draws["x"].values
    assert_mean(x / sides, 0.5, error_below=0.02)


def test_far_starts_that_run_into_the_edges_of_the_support():
    rng = np.random.default_rng(1)
    design = rng.normal(2, 1, (40, 4))
    y = design @ [30, 20, 500, 40] + rng.normal(size=40)

    def logp(x):
        sigma = np.abs(x[:, 4])
        misfit = ((y - x[:, :4] @ design.T) ** 2).sum(axis=1)
        return np.where((x > 0).all(axis=1), -40 * np.log(sigma) - misfit / sigma**2 / 2, -np.inf)

    result = run(RandomWalk(logp, True), lambda rng: 10 ** rng.uniform(-2, 4, 5), 2000, chains=8)
    assert_mean(result.draws["x"][..., :4], np.linalg.lstsq(design, y)[0], error_below=0.02)


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_extreme_scales(scale):
    kernel = RandomWalk(lambda x: rows(x / scale), True)
    x = run(kernel, np.zeros(2), 1000, warmup=100).draws["x"].values
    assert_mean((x / scale) ** 2, 1, error_below=0.15)


def test_a_funnel_does_not_swallow_the_chains():
    def logp(x):
        return -(x[:, 0] ** 2) / 2 - 8 * x[:, 0] + rows(x[:, 1:] * np.exp(-x[:, :1]))

    x = run(RandomWalk(logp, True), np.zeros(9), 10, chains=8).draws["x"]
    assert x[..., 0].min() > -4.5  # the mode is at -8, and the first coordinate is N(0, 1)


def test_a_scalar_with_an_edge():
    result = run(
        RandomWalk(lambda x: math.log(x) - 1e5 * x if x > 0 else -math.inf), 7, 3000, chains=2
    )
    assert result.draws["x"].dims == ("chain", "draw")
    assert_mean(result.draws["x"], 2e-5, error_below=1e-6)


def test_chains_stay_in_the_modes_where_they_start():
    def logp(x):
        return max(-0.5 * (x + 12) ** 2 - 30, -0.5 * (x - 12) ** 2) - 500

    x = run(RandomWalk(logp), None, 50, starts=[-40.0, -12.0, 30.0], warmup=100).draws["x"]
    assert np.sign(x.mean("draw")).values.tolist() == [-1, -1, 1]


@pytest.mark.parametrize("vectorized", [False, True])
def test_dict_and_matrix_states_keep_their_form(vectorized):
    def logp(state, centre):
        return -0.5 * ((state["a"] - centre) ** 2 + (state["b"] ** 2).sum(axis=(-1, -2)))

    start = {"a": 0, "b": np.zeros((2, 3))}
    result = run(RandomWalk(logp, vectorized), start, 2000, warmup=200, params={"centre": 9})
    assert result.draws["b"].shape == (4, 2000, 2, 3)
    assert_mean(result.draws["a"], 9)
    draws = {name: array.values for name, array in result.draws.items()}
    np.testing.assert_allclose(result.sample_stats["lp"], logp(draws, 9))


def test_a_fixed_scale_gives_the_textbook_acceptance_rate():
    result = run(RandomWalk(normal, scale=3, adapt=False), 0.0, 4000, warmup=50)
    assert_mean(result.sample_stats["acceptance_rate"], 2 / math.pi * math.atan(2 / 3))
    assert (result.sample_stats["proposal_sd"] == 3).all()


def test_tuning_ends_with_warm_up():
    short, long = (in_pieces(RandomWalk(pair_logp), [np.ones(2)], [100], [n]) for n in (4, 400))
    np.testing.assert_equal(short["proposal_sd"], long["proposal_sd"])


def test_thinning_keeps_every_third_step_and_averages_acceptance():
    kernel, start = RandomWalk(pair_logp), [np.ones(2)]
    every = in_pieces(kernel, start, [20], [60], batch_size=12)
    thinned = in_pieces(kernel, start, [20], [20], thin=3, observe=lambda x: x[1])
    np.testing.assert_equal(thinned["x"], every["x"][:, 2::3, 1])
    np.testing.assert_allclose(
        thinned["acceptance_rate"][0], every["acceptance_rate"].reshape(20, 3).mean(1)
    )


@pytest.mark.parametrize("dim", [2, 7])
def test_cuts_do_not_show(dim):
    assert_cuts_do_not_show(RandomWalk(normal), [np.ones(dim)], observe=lambda x: x[:2] ** 2)
    assert_cuts_do_not_show(RandomWalk(rows, True), [np.ones(dim), np.zeros(dim)])


def test_a_chain_in_lockstep_does_what_it_would_alone():
    starts = [np.full(5, value) for value in (50.0, 0.0, -1e4)]
    together = in_pieces(RandomWalk(rows, True), starts, [100], [40])
    alone = in_pieces(RandomWalk(lambda x: rows(x[np.newaxis])[0]), starts[:1], [100], [40])
    np.testing.assert_allclose(together["x"][:1], alone["x"], rtol=1e-7)


def test_many_chains_make_several_groups():
    sizes = [RandomWalk(rows, True)._group_size(chains) for chains in (4, 64, 256, 10_000)]
    assert sizes == [4, 32, 64, 127]
    assert RandomWalk(normal)._group_size(256) == 1


@given(st.integers(0, 10**6), st.lists(st.floats(0, 1), max_size=4))
def test_rounds_tile_warm_up_however_it_is_cut(warmup, shares):
    cuts = sorted([0, warmup, *(int(share * warmup) for share in shares)])
    found = [r for a, b in itertools.pairwise(cuts) for r in rounds(warmup, a, b - a)]
    assert [r.first for r in found] + [warmup] == np.cumsum([0, *(r.steps for r in found)]).tolist()


def test_memory_is_flat_in_the_length_of_warm_up():
    def peak(warmup):
        sampler = RandomWalk(normal)._sampler(Setting({}, None, warmup, 1, 64))
        rngs = [np.random.default_rng(1)]
        state = sampler.start(rngs, [np.ones(3)])
        tracemalloc.start()
        try:
            sampler.warm(rngs, state, warmup // 2, 4096)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(10**9) < 1.1 * peak(10**6)


def test_an_overflow_far_from_the_mass_does_not_stop_warm_up():
    result = run(RandomWalk(lambda x: x - math.exp(x)), -600.0, 2000, chains=2)
    assert_mean(result.draws["x"], -np.euler_gamma)


def changes_its_argument(x):
    x[0] = math.exp(x[0])
    return 0.0


@pytest.mark.parametrize(
    ("kernel", "start", "words"),
    [
        (RandomWalk(lambda x: -math.inf), 1.0, "zero density"),
        (RandomWalk(lambda x: math.nan), 1.0, "NaN"),
        (RandomWalk(lambda x: math.nan if x > 1 else -x * x), 0.0, "NaN at"),
        (RandomWalk(lambda x: math.inf if x > 1 else -x * x), 0.0, r"\+inf at"),
        (RandomWalk(lambda x: np.where(x > 1, np.nan, -x * x), True), 0.0, "NaN at"),
        (RandomWalk(lambda x: -x * x), np.ones(3), r"shape \(3,\)"),
        (RandomWalk(lambda x: None), 1.0, "return statement"),
        (RandomWalk(normal, True), np.ones(3), "one number for each"),
        (RandomWalk(changes_its_argument), np.ones(2), "in place"),
        (RandomWalk(normal), "here", "MetropolisHastings takes any state"),
        (RandomWalk(normal), np.array([1, np.nan]), "NaN or infinity"),
        (RandomWalk(normal), np.ones(1001), "at most 1,000"),
        (RandomWalk(normal, scale=[1, 2]), np.ones(3), "scale has shape"),
    ],
)
def test_bad_densities_and_starts(kernel, start, words):
    with pytest.raises(InputError, match=words):
        run(kernel, start, 200, warmup=50)


@pytest.mark.parametrize("settings", [{"scale": -1}, {"scale": [[1, 2], [2, 1]]}, {"adapt": False}])
def test_bad_settings(settings):
    with pytest.raises(InputError, match="scale"):
        RandomWalk(normal, **settings)


def test_an_exception_names_its_step():
    calls = []

    def logp(x):
        calls.append(x)
        return -x * x if len(calls) != 1 + 18 else 1 / 0

    with pytest.raises(StepFailure) as caught:
        in_pieces(RandomWalk(logp, scale=1, adapt=False), [0.0], [8], [8, 8])
    assert caught.value.step == 17
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
