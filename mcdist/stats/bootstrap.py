"""What bootstrap replicates say of a statistic, each figure with its Monte Carlo error."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from mcdist.stats.distributions.empirical import Empirical
from mcdist.stats.distributions.sample import Sample
from mcdist.stats.intervals import t_interval

FIGURES = (
    "estimate",
    "bias",
    "se",
    "mse",
    "percentile_low",
    "percentile_high",
    "bca_low",
    "bca_high",
)


def figures(
    replicates: np.ndarray, estimate: float, truth: float, acceleration: float, level: float
) -> np.ndarray:
    """A row for each of `FIGURES`: its value, standard error, and the ends of its interval.

    `level` is that of both kinds of interval. What cannot be known is NaN.
    """
    out = np.full((len(FIGURES), 4), np.nan)
    out[0] = estimate, 0.0, estimate, estimate
    if len(replicates) < 2 or not np.isfinite(replicates).all():
        return out
    gaps = replicates - truth
    if replicates.min() == replicates.max():
        values = np.array([gaps[0], 0.0, gaps[0] ** 2, *[replicates[0]] * 4])
        out[1:] = values[:, None] * [1, 0, 1, 1]
        return out
    unit = np.abs(gaps).max()
    gaps = gaps / unit
    variance = _mean((gaps - gaps.mean()) ** 2 * (len(gaps) / (len(gaps) - 1)), level)
    out[1] = _mean(gaps, level) * unit
    out[2] = np.sqrt(np.maximum(variance, 0)) * unit
    out[2, 1] = variance[1] / (2 * math.sqrt(variance[0])) * unit
    with np.errstate(over="ignore"):
        out[3] = np.maximum(_mean(gaps**2, level), 0) * unit * unit

    empirical = Empirical(Sample(replicates))
    tails = np.array([1 - level, 1 + level]) / 2
    out[4:6] = _quantiles(empirical, tails, None, level)
    if (bca := _bca_levels(replicates, estimate, acceleration, tails)) is not None:
        out[6:8] = _quantiles(empirical, *bca, level)
    return out


def _mean(values: np.ndarray, level: float) -> np.ndarray:
    mean, sd, count = values.mean(), values.std(ddof=1), len(values)
    skew = (((values - mean) / sd) ** 3).mean() / math.sqrt(count) if sd > 0 else 0.0
    error = sd / math.sqrt(count)
    return np.array([mean, error, *t_interval(mean, error, count - 1, level, skew)])


def _quantiles(
    empirical: Empirical, probs: np.ndarray, ess: np.ndarray | None, level: float
) -> np.ndarray:
    found = empirical.quantiles(probs, level, ess)
    return np.column_stack([found[key] for key in ("value", "mcse", "ci_low", "ci_high")])


def _bca_levels(
    replicates: np.ndarray, estimate: float, acceleration: float, tails: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Efron's adjusted probabilities, and the effective replicates for the quantiles there.

    The probabilities are themselves estimated, through the share of replicates below the
    estimate, and that adds to the error of the quantiles. Ties count half, as in SciPy.
    """
    below, tied = (replicates < estimate).mean(), (replicates == estimate).mean()
    share = below + tied / 2
    if not 0 < share < 1:
        return None
    bias = special.ndtri(share)
    shifted = bias + special.ndtri(tails)
    shrink = 1 - acceleration * shifted
    if not (shrink > 0).all():
        return None
    z = np.clip(bias + shifted / shrink, -8, 8)
    probs = special.ndtr(z)
    slope = np.exp((bias**2 - z**2) / 2) * (1 + shrink**-2)
    joint = np.minimum(probs, below) + np.clip(probs - below, 0, tied) / 2 - share * probs
    plain = probs * (1 - probs)
    variance = plain + slope**2 * (below + tied / 4 - share**2) - 2 * slope * joint
    return probs, len(replicates) * plain / np.maximum(variance, plain / 100)
