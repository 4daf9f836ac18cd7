"""Gibbs samplers, cycles and mixtures, and the mistakes that kernels' users make."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import pytest
import scipy.stats
from hypothesis import given as for_all
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes
from kernel_targets import RHO, assert_mean, given, pair_logp, run

import mcdist
from mcdist import InputError, kernels
from mcdist.kernels.support.states import flat, like, same


class Pair(NamedTuple):
    a: float
    b: float


@dataclasses.dataclass(frozen=True)
class Record:
    a: float
    b: float


def normal(x):
    return -0.5 * np.sum(np.square(x))


@pytest.mark.parametrize(
    ("start", "keys", "values"),
    [
        ({"a": 0, "b": 0}, "ab", lambda s: (s["a"], s["b"])),
        (Pair(0, 0), "ab", tuple),
        (Record(0, 0), "ab", lambda s: (s.a, s.b)),
        (np.array([0, 0]), (0, 1), tuple),
        ((0, 0), (0, -1), tuple),
    ],
)
def test_gibbs_on_each_kind_of_state(start, keys, values):
    walk = kernels.RandomWalk(lambda state: pair_logp(values(state)))
    kernel = kernels.Gibbs({keys[0]: lambda rng, s: given(rng, values(s)[1]), keys[1]: walk})
    result = run(kernel, start, 3000, chains=1, warmup=50, observe=lambda s: math.prod(values(s)))
    assert_mean(result.draws["x"], RHO, error_below=0.25)
    suffix = "b" if keys == "ab" else "1"
    assert set(result.sample_stats) == {f"acceptance_rate_{suffix}", f"proposal_sd_{suffix}"}


def test_a_block_learns_its_conditional_shape():
    def logp(s):
        return -0.5 * (s["a"] ** 2 + ((s["b"] - s["a"]) / 1e-3) ** 2 + (s["c"] / 50) ** 2)

    def draw_a(rng, s):
        return rng.normal(s["b"] / (1 + 1e-6), (1 + 1e6) ** -0.5)

    kernel = kernels.Gibbs({"a": draw_a, ("b", "c"): kernels.RandomWalk(logp)})
    result = run(kernel, {"a": 1.0, "b": 0.0, "c": 0.0}, 10, chains=1, warmup=300)
    ratio = result.sample_stats["proposal_sd_1"].values[0] / [1e-3, 50]
    assert ((ratio > 1) & (ratio < 3)).all()


def test_a_mixture_follows_its_weights():
    kernel = kernels.Mixture([lambda rng, x, k=k: k for k in range(4)], [1, 0, 5, 2])
    x = run(kernel, 0, 2000, warmup=0).draws["x"].values
    assert not (x == 1).any()
    assert_mean(x[..., np.newaxis] == [0, 2, 3], [1 / 8, 5 / 8, 2 / 8])


def test_kernels_with_one_logp_hand_it_on():
    kernel = kernels.Cycle([kernels.RandomWalk(normal), kernels.Slice(normal)])
    result = run(kernel, 1.0, 50, warmup=10, thin=4, chains=1)
    np.testing.assert_allclose(result.sample_stats["lp"], -0.5 * result.draws["x"] ** 2)
    assert set(np.unique(result.sample_stats["acceptance_rate_0"])) > {0.25, 0.5}


def test_independence_from_a_scipy_distribution(recwarn):
    kernel = kernels.Independence(normal, scipy.stats.t(4))
    assert_mean(run(kernel, 0, 600, warmup=10, chains=1).draws["x"] ** 2, 1)
    assert not recwarn.list


def test_a_stored_run_extends_to_the_same_bits(tmp_path):
    walk = kernels.RandomWalk(pair_logp)
    job = mcdist.Chains(kernels.Gibbs({"a": walk, "b": walk}), Pair(0, 0), warmup=20, chains=2)
    mcdist.run(job, 70, seed=1, workers=1, store=tmp_path / "run")
    extended = mcdist.run(job, 200, seed=1, workers=1, store=tmp_path / "run")
    assert extended.digest == mcdist.run(job, 200, seed=1, workers=1).digest


@for_all(st.dictionaries(st.sampled_from("abc"), array_shapes(min_dims=0, max_side=3), min_size=1))
def test_like_undoes_flat(shapes):
    rng = np.random.default_rng(1)
    state = {name: rng.random(shape or None) for name, shape in shapes.items()}
    assert same(like(state, flat(state).copy()), state)


def flips_while_proposing(rng, x):
    x[0] *= -1
    return 0, 0.0


def mh(propose, **settings):
    return kernels.MetropolisHastings(normal, propose, **settings)


@pytest.mark.parametrize(
    ("kernel", "words"),
    [
        (mh(lambda rng, x: None), "returned None"),
        (mh(lambda rng, x: (x, 0.0)), "symmetric=False"),
        (mh(lambda rng, x: x, symmetric=False), "must return a pair"),
        (mh(lambda rng, x: (x, math.nan), symmetric=False), "Hastings ratio is NaN"),
        (kernels.MetropolisHastings(lambda x: -math.inf, lambda rng, x: x), "zero density"),
        (kernels.Slice(lambda x: math.nan if x[0] > 2 else normal(x)), "NaN at"),
        (kernels.Tempering(lambda x: -math.inf), "zero density"),
        (kernels.LocalMetropolis(flips_while_proposing, lambda x, c: x), "in place"),
        (kernels.LocalMetropolis(lambda rng, x: (0, 0.0), lambda x, c: None), "returned None"),
        (kernels.LocalMetropolis(lambda rng, x: (0, math.nan), lambda x, c: x), "NaN"),
        (kernels.Independence(normal, lambda rng: np.zeros(2), lambda y: -math.inf), "cover"),
        (kernels.Gibbs({"mu": lambda rng, x: 0.0}), "no block 'mu'"),
        (kernels.Gibbs({0: lambda rng, x: x}), "that block's new value"),
        (kernels.Gibbs([lambda rng, x: 0.0]), "whole state"),
        (kernels.Cycle([lambda rng, x: None]), "returned None"),
    ],
)
def test_mistakes_in_a_users_functions(kernel, words):
    with pytest.raises(InputError, match=words):
        run(kernel, np.ones(2), 100, warmup=0)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: kernels.Cycle([]), "at least one"),
        (lambda: kernels.Cycle(normal), "list of kernels"),
        (lambda: kernels.Cycle([kernels.Slice]), "Each part"),
        (lambda: kernels.Mixture([normal, normal], [1, -1]), "weights"),
        (lambda: kernels.Gibbs({0: normal}, {1: 1}), "must name the blocks"),
        (lambda: kernels.Gibbs({1.5: normal}), "A block is"),
        (lambda: kernels.Gibbs({0: kernels.Tempering(normal)}), "whole state"),
        (lambda: kernels.Tempering(normal, hottest=0.01), "above 1"),
        (lambda: kernels.Independence(normal, normal), "logq"),
        (lambda: kernels.Slice(3.0), "must be a function"),
    ],
)
def test_bad_arguments(make, words):
    with pytest.raises(InputError, match=words):
        make()
