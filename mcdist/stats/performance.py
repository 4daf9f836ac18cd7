"""How well an estimator does over a study's replicates (Morris, White and Crowther, 2019).

Each function gives a measure, its Monte Carlo error, and the ends of a 95% interval for it.
"""

from __future__ import annotations

import math

import numpy as np

from mcdist.stats.intervals import proportion_interval, t_interval

Measure = tuple[float, float, float, float]

UNKNOWN: Measure = (math.nan,) * 4


def mean(values: np.ndarray) -> Measure:
    count, centre = len(values), float(values.mean())
    if count < 2:
        return centre, *UNKNOWN[1:]
    sd = float(values.std(ddof=1))
    skew = (((values - centre) / sd) ** 3).mean() / math.sqrt(count) if sd else 0.0
    low, high = t_interval(centre, sd / math.sqrt(count), count - 1, skew=skew)
    return centre, sd / math.sqrt(count), float(low), float(high)


def root_mean_square(values: np.ndarray) -> Measure:
    unit = float(np.abs(values).max()) or 1.0
    square, error, low, high = mean((values / unit) ** 2)
    root = math.sqrt(square)
    error = error / (2 * root) if root else error
    return unit * root, unit * error, unit * math.sqrt(max(low, 0)), unit * math.sqrt(high)


def spread(values: np.ndarray) -> Measure:
    """The standard deviation. Its error uses the fourth moment, and so assumes no shape."""
    if (count := len(values)) < 3:
        return float(values.std(ddof=1)) if count > 1 else math.nan, *UNKNOWN[1:]
    return root_mean_square((values - values.mean()) * math.sqrt(count / (count - 1)))


def share(hits: np.ndarray) -> Measure:
    """As in a summary, a share of 0 or 1 gets the error that one exception would give."""
    count, found = len(hits), float(hits.mean())
    low, high = proportion_interval(found, count)
    return found, math.sqrt(found * (1 - found) / count) or 1 / count, float(low), float(high)
