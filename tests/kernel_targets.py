"""Targets with known answers, and ways of running kernels on them."""

import copy
import itertools
import json
import math
import pickle

import cloudpickle
import numpy as np

import mcdist
from mcdist.jobs.stepping.sampler import Setting
from mcdist.jobs.stepping.step_functions import bind


def run(step, init, n, *, seed=1, params=None, sweep=None, **settings):
    job = mcdist.Chains(step, init, **settings)
    return mcdist.run(job, n, seed=seed, params=params, sweep=sweep, workers=1, progress=False)


def mean_and_error(x, batches=40):
    """Of draws shaped (chain, draw, ...), by batch means that owe nothing to mcdist's checks."""
    x = np.asarray(x, float)
    each = max(1, batches // len(x))
    means = x[:, : x.shape[1] // each * each].reshape(len(x) * each, -1, *x.shape[2:]).mean(axis=1)
    return means.mean(axis=0), means.std(axis=0, ddof=1) / math.sqrt(len(means))


def assert_mean(x, expected, *, their_error=0.0, error_below=math.inf):
    mean, error = mean_and_error(x)
    assert np.all(np.abs(mean - expected) < 4 * np.hypot(error, their_error)), (mean, error)
    assert np.all(error < error_below), error


def in_pieces(step, starts, warm, draws, *, thin=1, batch_size=4, observe=None):
    """All that a sampler gives when its calls are cut as listed, pickling its state in between."""
    step = cloudpickle.loads(cloudpickle.dumps(step))
    sampler = bind(step, Setting({}, observe, sum(warm), thin, batch_size))
    rngs = [np.random.default_rng(i) for i in range(len(starts))]
    state, parts = sampler.start(rngs, copy.deepcopy(starts)), []
    for done, steps in zip(np.cumsum([0, *warm]).tolist(), warm, strict=False):
        state = pickle.loads(pickle.dumps(sampler.warm(rngs, state, done, steps)))
    for done, count in zip(np.cumsum([0, *draws]).tolist(), draws, strict=False):
        state, stretch = sampler.sample(rngs, state, done, count)
        state = pickle.loads(pickle.dumps(state))
        parts.append(stretch.draws | stretch.stats)
    joined = {name: np.concatenate([part[name] for part in parts], axis=1) for name in parts[0]}
    return joined | sampler.report(state)


def assert_cuts_do_not_show(step, starts, **settings):
    whole = in_pieces(step, starts, [48], [42], thin=3, **settings)
    np.testing.assert_equal(
        in_pieces(step, starts, [12, 24, 12], [4, 28, 8, 2], thin=3, **settings), whole
    )


RHO = 0.9


def pair_logp(x):
    """Two standard normals with correlation RHO."""
    return -(x[0] ** 2 - 2 * RHO * x[0] * x[1] + x[1] ** 2) / (2 * (1 - RHO**2))


def pair_draw(rng):
    first = rng.normal()
    return np.array([first, given(rng, first)])


def given(rng, other):
    return rng.normal(RHO * other, math.sqrt(1 - RHO**2))


def ising_exact(beta):
    """The mean energy and the mean absolute magnetisation of the 4 x 4 torus."""
    spins = np.array(list(itertools.product([-1, 1], repeat=16)), np.int8).reshape(-1, 4, 4)
    bonds = (spins * (np.roll(spins, 1, 1) + np.roll(spins, 1, 2))).sum(axis=(1, 2))
    weights = np.exp(beta * bonds) / np.exp(beta * bonds).sum()
    return np.array([weights @ -bonds, weights @ np.abs(spins.sum(axis=(1, 2)))])


def posterior(reference, name):
    """A posteriordb model: logp, its dimension, the reported quantities, their means and errors.

    The last coordinate is the logarithm of the scale parameter.
    """
    folder = reference / "posteriordb"
    data = json.loads((folder / f"{name}.json").read_text())
    answers = json.loads((folder / "reference.json").read_text())
    (answer,) = [value for key, value in answers.items() if key.startswith(name)]
    known = np.array(answer["mean"]), np.array(answer["mcse_mean"])
    if name == "eight_schools":
        y, weight = np.array(data["y"], float), 1 / np.array(data["sigma"], float)

        def schools(x):
            z, mu, tau = x[:8], x[8], math.exp(x[9])
            misfit = (y - mu - tau * z) * weight
            return -0.5 * (z @ z + misfit @ misfit + mu**2 / 25) - math.log1p(tau**2 / 25) + x[9]

        def effects(x):
            mu, tau = x[..., 8:9], np.exp(x[..., 9:])
            return np.concatenate([mu + tau * x[..., :8], mu, tau], axis=-1)

        return schools, 10, effects, *known
    if name == "kidiq":
        y, precision = np.array(data["kid_score"], float), 0.0
        design = np.column_stack([np.ones(len(y)), data["mom_iq"]])
    else:
        series, precision = np.array(data["y"]), 0.01
        y = series[5:]
        design = np.column_stack([np.ones(len(y)), *(series[5 - k : -k] for k in range(1, 6))])

    def regression(x):
        beta, variance = x[:-1], math.exp(2 * x[-1])
        misfit = y - design @ beta
        prior = -0.5 * precision * (beta @ beta) - math.log1p(variance / 6.25) + x[-1]
        return prior - len(y) * x[-1] - 0.5 * (misfit @ misfit) / variance

    def natural(x):
        return np.concatenate([x[..., :-1], np.exp(x[..., -1:])], axis=-1)

    return regression, design.shape[1] + 1, natural, *known
