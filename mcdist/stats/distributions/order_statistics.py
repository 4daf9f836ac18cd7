"""Which of the ordered draws bound a quantile. The count of draws below it is binomial."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from mcdist.stats.intervals import t_interval


def discounted(ess: np.ndarray, df: np.ndarray | float, level: float) -> np.ndarray:
    """The effective size at which a normal interval is as wide as Student's."""
    return ess * (special.ndtri((1 + level) / 2) / t_interval(0.0, 1.0, df, level)[1]) ** 2


def ranks(probs: np.ndarray, size: int, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The places of the two ends, from 0, among independent draws of equal weight."""
    tail = (1 - level) / 2
    first, last = (_binomial_quantile(chance, size, probs) for chance in (tail, 1 - tail))
    return np.maximum(first - 1, 0), np.minimum(last, size - 1)


def shares(probs: np.ndarray, ess: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The distribution function at the two ends, for draws that are worth `ess`."""
    z = special.ndtri((1 + level) / 2)
    spread = z * np.sqrt(probs * (1 - probs) / ess)
    skew = (1 - 2 * probs) * (z**2 - 1) / (6 * ess)  # the binomial's Cornish-Fisher term
    return probs - spread + skew, probs + spread + skew


def opened(
    low: np.ndarray, high: np.ndarray, probs: np.ndarray, ess: np.ndarray, level: float
) -> np.ndarray:
    """The ends, stacked. One is infinite if the quantile may well lie beyond every draw."""
    least = math.log((1 - level) / 2)
    low = np.where(ess * np.log1p(-probs) >= least, -np.inf, low)
    return np.stack([low, np.where(ess * np.log(probs) > least, np.inf, high)])


def _binomial_quantile(chance: float, trials: int, probs: np.ndarray) -> np.ndarray:
    """The least count whose distribution function reaches `chance`, by bisection."""
    low, high = np.full(len(probs), -1), np.full(len(probs), trials)
    while (high - low > 1).any():
        middle = np.maximum((low + high) // 2, 0)
        reached = special.betaincc(middle + 1, trials - middle, probs) >= chance
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return high
