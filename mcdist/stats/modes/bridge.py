"""A normalising constant from draws and their log density, by Meng and Wong's bridge sampling."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from mcdist.stats.chains.batch_means import mean_error
from mcdist.stats.modes.climb import LogDensity
from mcdist.stats.modes.ellipsoids import bulk, evenly, fit_mixture
from mcdist.stats.modes.joins import as_series, times

DRAWS = 3000
"""The most draws at which the log density is evaluated for one constant."""

PROPOSALS = 6000


class Mass(NamedTuple):
    log: float
    error: float  # of the logarithm; infinite if proposals and draws do not overlap


def mean_and_error(values: np.ndarray, chain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean, and its error by batch means, widened where the batches are few."""
    standard, mean, sd = as_series(values, chain).standardised()
    error = np.zeros(len(mean)) if len(chain) > 1 else np.full(len(mean), np.inf)
    if (varies := sd > 0).any():
        found = mean_error(standard[varies])
        widen = special.stdtrit(np.maximum(found.df, 2), 0.975) / special.ndtri(0.975)
        error[varies] = sd[varies] * np.sqrt(found.variance / len(chain)) * widen
    return mean, error


def bridge(
    points: np.ndarray, chain: np.ndarray, logp: LogDensity, rng: np.random.Generator
) -> Mass:
    """The integral of exp(`logp`), from draws of it shaped (point, column), chain after chain.

    A mixture is fitted to the first half of the draws and bridged to the second: a fit to the very
    draws that judge it would bias the answer. `logp` is -inf outside the region of interest.
    """
    half = len(points) // 2
    proposal = fit_mixture(evenly(points[:half], 6000), rng)
    held = evenly(np.arange(half, len(points)), DRAWS)
    fresh = proposal.sample(rng, PROPOSALS)
    at_draws, at_fresh = (logp(x) - proposal.log_density(x) for x in (points[held], fresh))
    both = np.concatenate([at_draws, at_fresh])
    if not (np.isfinite(at_draws).any() and np.isfinite(at_fresh).any()):
        return Mass(np.nan, np.inf)
    effective = len(held) / times(at_draws.clip(min=-1e300), chain[held])[0]
    tilt = np.log(effective / PROPOSALS)

    def terms(log: float) -> tuple[np.ndarray, np.ndarray]:
        return special.log_expit(log - at_draws - tilt), special.log_expit(at_fresh - log + tilt)

    def excess(log: float) -> float:
        draws, proposals = (special.logsumexp(term, b=1 / len(term)) for term in terms(log))
        return float(draws + tilt - proposals)

    # The excess rises with the constant, and is zero at the optimal bridge's answer.
    high = both.max()
    margin = 50 + 1e-9 * abs(high)
    low = np.median(at_draws[np.isfinite(at_draws)])
    low = min(low, at_fresh.max()) - margin
    if not excess(low) < 0 < excess(high + margin):
        return Mass(np.nan, np.inf)
    log = optimize.brentq(excess, low, high + margin, xtol=1e-12, maxiter=2000, disp=False)
    draws, proposals = (np.exp(term - term.max()) for term in terms(log))
    mean, error = mean_and_error(draws, chain[held])
    variance = (error[0] / mean[0]) ** 2 + proposals.var() / proposals.mean() ** 2 / PROPOSALS
    return Mass(log, float(np.sqrt(variance)))


def imbalance(
    points: np.ndarray, chain: np.ndarray, logp: LogDensity, rng: np.random.Generator
) -> tuple[float, float]:
    """A mean that is zero if the points are draws of exp(`logp`), and its error.

    By detailed balance, Metropolis steps from such draws go up in log density as often as down.
    The mean is positive if the draws lie too low, as in burn-in, and negative if too high.
    """
    index = evenly(np.arange(len(points)), 1000)
    points, size = points[index], points.shape[1]
    steps = rng.standard_normal(points.shape) @ bulk(points).root.T / np.sqrt(size)
    steps *= rng.choice([0.4, 1.5], (len(points), 1), p=[0.25, 0.75])
    here = logp(points).clip(min=-1e300)
    rises = np.array([logp(points + side * steps) - here for side in (-1, 1)])
    flows = (np.exp(rises.clip(max=0)) * np.tanh(rises / 2)).mean(axis=0)
    mean, error = mean_and_error(flows, chain[index])
    return float(mean[0]), float(error[0])
