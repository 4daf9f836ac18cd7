"""Chains whose answers are known, for the tests of the checks."""

import numpy as np
from scipy.signal import lfilter

import mcdist


def ar1(seed, r, chains=4, n=1000, columns=None):
    """Stationary AR(1) with variance 1, shaped (chain, draw) or (chain, draw, column)."""
    noise = np.random.default_rng(seed).standard_normal((columns or 1, chains, n))
    noise[..., 1:] *= np.sqrt(1 - r * r)
    draws = np.moveaxis(lfilter([1], [1, -r], noise), 0, 2)
    return draws if columns else draws[..., 0]


def ar1_error(r, draws):
    """The standard error of the mean of that many draws."""
    return np.sqrt((1 + r) / (1 - r) / draws)


def ar1_job(r, shape=None, **options):
    noise = np.sqrt(1 - r * r)
    return mcdist.Chains(
        lambda rng, x: r * x + noise * rng.standard_normal(shape),
        lambda rng: rng.standard_normal(shape),
        **{"warmup": 0} | options,
    )


def waits(rng, runs, n, load=0.8):
    """Stationary M/M/1 waits, shaped (chain, draw, run)."""
    first = (rng.random((4, 1, runs)) < load) * rng.exponential(load / (1 - load), (4, 1, runs))
    size = (4, n, runs)
    walk = np.cumsum(rng.exponential(load, size) - rng.exponential(1, size), axis=1)
    return walk - np.minimum(np.minimum.accumulate(walk, axis=1), -first)


def normal(x):
    return -x * x / 2


def metropolis(seed, width, starts, n=5000, logp=normal):
    """Uniform proposals, one chain for each start."""
    rng, x = np.random.default_rng(seed), np.array(starts, float)
    steps, bars = rng.uniform(-width, width, (n, len(x))), np.log(rng.random((n, len(x))))
    draws = np.empty((len(x), n))
    for i in range(n):
        y = x + steps[i]
        x = draws[:, i] = np.where(bars[i] < logp(y) - logp(x), y, x)
    return draws


def run(job, n, **options):
    return mcdist.run(job, n, **{"seed": 1, "workers": 1} | options)


def problems(report):
    return {finding.code for finding in report.problems}


def notes(report):
    return {finding.code for finding in report.findings if finding.note}


def assert_covers(table, truth):
    """Within 3.5 standard errors of 95%."""
    rate = ((table["ci_low"] <= truth) & (truth <= table["ci_high"])).mean()
    assert abs(rate - 0.95) < 3.5 * np.sqrt(0.95 * 0.05 / len(table)), rate
