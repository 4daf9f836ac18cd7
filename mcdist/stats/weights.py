"""Weights that are known by their logarithms, and the errors of ratios of their sums."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

LN2 = math.log(2)

LARGEST_LOG = 1e15
"""Beyond this a log weight has no digits left for the weight. Below its negative, that is 0."""

# The exponent of a batch with no weight at all, which must lose to any other in a merge.
_NOTHING = -(2.0**60)
_FEWEST_MAXIMA, _MOST_MAXIMA = 8, 200


def scaled(log_weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights of at most about 1, and for each column the power of 2 that they were divided by."""
    top = log_weight.max(axis=0)
    alive = top > -LARGEST_LOG
    exponent = np.ceil(np.where(alive, top, 0.0) / LN2)
    with np.errstate(under="ignore"):
        return np.exp(log_weight - exponent * LN2), np.where(alive, exponent, _NOTHING)


def times(weight: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Their product along the leading axes: 0 where the weight is, whatever the value."""
    weight = weight.reshape(weight.shape + (1,) * (values.ndim - weight.ndim))
    with np.errstate(all="ignore"):
        return weight * values if weight.all() else np.where(weight == 0, 0.0, weight * values)


def unscaled(values: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    """``values * 2**exponent``, which may be 0 or infinite."""
    with np.errstate(over="ignore", under="ignore"):
        return np.ldexp(values, np.clip(exponent, -4096, 4096).astype(np.int32))


def effective_size(weight: np.ndarray) -> float:
    """Kish's effective sample size."""
    return float(weight.sum() ** 2 / (weight * weight).sum())


def pareto_k(maxima: np.ndarray, count: float, centre: float = 0.0) -> float:
    """The shape of the tail beyond `centre`, from the maxima of blocks of `count` values in all.

    This is Hill's estimator, allowing for the large values that share a block with a larger one.
    The variance is infinite from k = 1/2. It is NaN if too few blocks hold anything.
    """
    ranked = np.sort(maxima[maxima > centre] - centre)[::-1]
    used = int(min(0.75 * len(ranked), 3 * math.sqrt(count), _MOST_MAXIMA))
    if used < _FEWEST_MAXIMA or not np.isfinite(ranked[0]):
        return math.nan
    rate = np.log(-np.log1p(-(np.arange(used + 1) + 0.5) / len(maxima)))
    logs = np.log(ranked[: used + 1])
    return float((logs[:used] - logs[used]).sum() / (rate[used] - rate[:used]).sum())


def lopsided(weights: np.ndarray) -> bool:
    """Whether the sum of the squared weights, on which every error rests, hangs on a few draws."""
    size, carriers = len(weights), effective_size(weights**2)
    if effective_size(weights) < min(50, size / 4):
        return True
    if size < 30 * carriers or carriers > 40:
        return False
    maxima = np.maximum.reduceat(weights, np.unique(np.arange(512) * size // 512))
    return carriers < 10 or pareto_k(maxima, size) > 0.5


def volume_variance(terms: np.ndarray, shrinkage: np.ndarray) -> np.ndarray:
    """What nested sampling's unknown volumes add to the variance of sums along the last axis.

    Each step in log volume is exponential, so its error is as large as itself. That error scales
    the weights of all later rows.
    """
    later = np.cumsum(terms[..., ::-1], axis=-1)[..., ::-1]
    return ((later * shrinkage) ** 2).sum(axis=-1)


def breaks_out(maxima: np.ndarray) -> bool:
    """Whether the maxima of blocks crowd under a ceiling, and yet the largest is well above it.

    So do the weights of a proposal that is wider than the target near its mode, but has lighter
    tails. A tail of Pareto shape 1/2 would put its largest so far out once in 500 runs.
    """
    ranked = np.sort(maxima[maxima > 0])[::-1]
    if len(ranked) < 2 * _FEWEST_MAXIMA:
        return False
    top, middle, low = ranked[[0, len(ranked) // 4, len(ranked) // 2]]
    return bool(
        top > 1.1 * middle and top - low > 2.4 * math.sqrt(250 * len(ranked)) * (middle - low) > 0
    )


class Jackknife(NamedTuple):
    """An estimate, its standard error, and its skewness."""

    value: np.ndarray
    error: np.ndarray
    skew: np.ndarray


def jackknife(fn: Callable[..., np.ndarray], sizes: np.ndarray, *means: np.ndarray) -> Jackknife:
    """`fn` of the overall means, from those of independent blocks along axis 0.

    Unlike the delta method, leaving blocks out shows it when one of them holds most of the weight.
    """
    whole, rest = [], []
    share = sizes / sizes.sum()
    with np.errstate(all="ignore"):
        for mean in means:
            part = share.reshape(-1, *[1] * (mean.ndim - 1))
            # Sums from each end, since taking a block from the total would lose all the others
            # to rounding when it dwarfs them.
            terms, zero = part * mean, np.zeros_like(mean[:1])
            before = np.cumsum(np.concatenate([zero, terms[:-1]]), axis=0)
            after = np.cumsum(np.concatenate([zero, terms[:0:-1]]), axis=0)[::-1]
            whole.append(terms.sum(axis=0, keepdims=True))
            rest.append((before + after) / (1 - part))
        value = fn(*whole)
        pull = (value - fn(*rest)) * np.sqrt(1 - share).reshape(-1, *[1] * (value.ndim - 1))
        unit = np.abs(pull).max(axis=0)
        pull = pull / np.where(unit == 0, 1.0, unit)
        squares = (pull * pull).sum(axis=0)
        error = unit * np.sqrt(squares) if len(sizes) > 1 else np.full_like(unit, np.nan)
        return Jackknife(value[0], error, (pull * pull * pull).sum(axis=0) / squares**1.5)
