"""Confidence intervals for a mean. Each function gives (low, high), element by element."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

Interval = tuple[np.ndarray, np.ndarray]

_FEW = 10  # with no more hits than this the score interval's near end is too far in
_SLIGHT = 0.02  # a skewness of the mean that moves two-sided coverage by about 0.01%


def t_interval(mean: Any, error: Any, df: Any, level: float = 0.95, skew: Any = 0.0) -> Interval:
    """Student's interval, longer on the side of the long tail. `df` may be infinite.

    `skew` is the skewness of the mean: a sample's, over the root of their number. A skewed sample
    that lacks its rare large values has both a low mean and a small error, so the long side gets
    the Cornish-Fisher term. The short side keeps its length, since such a sample also understates
    its skewness.
    """
    df = np.asarray(df, float)
    t = special.stdtrit(np.where(df > 0, np.minimum(df, 1e15), np.nan), (1 + level) / 2)
    term = (2 * special.ndtri((1 + level) / 2) ** 2 + 1) / 6
    skew = np.clip(np.nan_to_num(skew), -1, 1)
    below, above = (t + term * np.maximum(side * skew - _SLIGHT, 0) for side in (-1, 1))
    with np.errstate(over="ignore", invalid="ignore"):
        return mean - below * error, mean + above * error


def lengthened(interval: Interval, by: Any) -> Interval:
    """The interval, longer above where `by` is positive and below where it is negative."""
    with np.errstate(over="ignore"):
        return interval[0] + np.minimum(by, 0), interval[1] + np.maximum(by, 0)


def proportion_interval(share: Any, count: Any, level: float = 0.95, df: Any = np.inf) -> Interval:
    """Wilson's score interval from `count` independent trials, or an effective number of them.

    With ten hits or misses or fewer it is Clopper and Pearson's. With none it is one-sided,
    which at 95% is the rule of three: [0, about 3 / count].
    """
    share, count = np.broadcast_arrays(np.asarray(share, float), np.asarray(count, float))
    rare = np.minimum(share, 1 - share)
    hits, tail = rare * count, (1 - level) / 2
    z = t_interval(0.0, 1.0, df, level)[1]
    with np.errstate(all="ignore"):
        centre = (hits + z**2 / 2) / (count + z**2)
        half = z * np.sqrt(hits * (1 - rare) + z**2 / 4) / (count + z**2)
        few = hits < _FEW + 1e-6
        low = np.where(few, special.betaincinv(hits, count - hits + 1, tail), centre - half)
        high = np.where(few, special.betaincinv(hits + 1, count - hits, 1 - tail), centre + half)
        low = np.where(hits == 0, 0.0, low)
        high = np.where(hits == 0, -np.expm1(np.log(1 - level) / count), high)
    return np.where(share > 0.5, 1 - high, low), np.where(share > 0.5, 1 - low, high)


def chebyshev_interval(mean: Any, error: Any, level: float = 0.95) -> Interval:
    """Holds for any distribution, so far as `error` is the true standard error."""
    half = error / np.sqrt(1 - level)
    return mean - half, mean + half


def hoeffding_interval(mean: Any, count: Any, low: Any, high: Any, level: float = 0.95) -> Interval:
    """Holds for any number of independent samples that cannot lie outside [low, high]."""
    half = (high - low) * np.sqrt(np.log(2 / (1 - level)) / (2 * count))
    return np.maximum(mean - half, low), np.minimum(mean + half, high)
