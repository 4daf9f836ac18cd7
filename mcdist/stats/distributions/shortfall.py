"""The mean above a quantile q, which is q + E[max(X - q, 0)] / (1 - p).

That expression is least at the true quantile (Rockafellar and Uryasev, 2002), so the error of q
drops out, and what is left is the error of a mean. It also holds where q is an atom.
"""

from __future__ import annotations

import math

import numpy as np

from mcdist.stats.chains.batch_means import mean_error
from mcdist.stats.chains.series import Figures, Series
from mcdist.stats.distributions.bucketed import Bucketed
from mcdist.stats.distributions.empirical import Empirical
from mcdist.stats.intervals import t_interval
from mcdist.stats.weights import volume_variance

FEWEST_BEYOND = 10
"""Effective draws beyond a quantile, short of which their mean has no upper bound."""

_MOST_FITTED = 1000


def shortfalls(empirical: Empirical, probs: np.ndarray, level: float) -> Figures:
    """With `shape`, a lower bound on the Pareto shape of the tail."""
    quantiles = empirical.quantiles(probs, level)
    with np.errstate(all="ignore"):
        rows = [_one(empirical, p, level, n) for p, n in zip(probs, quantiles["ess"], strict=True)]
    value, mcse, low, high, shape = np.array(rows).T
    few = quantiles["ess"] * (1 - probs) < FEWEST_BEYOND - 1e-6
    # A tail that is all one value has no spread, but its quantile may yet be in doubt.
    flat = mcse == 0
    return {
        "value": value,
        "mcse": np.where(few, np.nan, mcse),
        "ci_low": np.where(few | flat, quantiles["ci_low"], np.fmax(low, quantiles["ci_low"])),
        "ci_high": np.where(few, np.inf, high),
        "ess": quantiles["ess"],
        "shape": np.where(few, 0.0, shape),
    }


def _one(empirical: Empirical, prob: float, level: float, ess: float) -> tuple[float, ...]:
    """The value, its error, the ends of its interval, and the shape."""
    sample, size, blur = empirical.sample, empirical.size, 0.0
    cut = float(empirical.spread(np.array([prob]))[0])
    if isinstance(empirical, Bucketed):
        top, width, repeats = empirical.high, empirical.width, empirical.tally
        reach = np.clip(top - cut, 0, width)  # of each bucket, above the cut
        excess = np.maximum(top - cut - reach / 2, 0) * np.where(width > 0, reach / width, 1)
        shares = np.full(len(top), 1 / size)
        blur = float((width / 2 * repeats)[top >= cut].sum() / size / (1 - prob))
        blur = min(blur, float(width[top >= cut].max()))
    else:
        excess, shares, repeats = np.maximum(sample.values - cut, 0), sample.shares, np.ones(size)
    unit = float(excess.max())
    if not math.isfinite(cut + unit):
        return (math.inf if empirical.ordered[-1] == math.inf else math.nan, *[math.nan] * 4)
    if unit == 0:
        return cut, 0.0, cut - blur, cut + blur, 0.0
    excess = excess / unit
    mean = (shares * repeats) @ excess
    terms = shares * (excess - mean)
    variance = repeats @ terms**2
    skew, time = repeats @ terms**3 / variance**1.5, 1.0
    df = max(ess * (1 - prob) - 1, 1.0)
    if sample.lengths is not None:
        if isinstance(empirical, Bucketed):
            sums, each = empirical.node_sums(excess / size)
        else:
            batch, each = empirical.batches()
            sums = np.bincount(batch, terms)
        series, _, spread = Series(sums[None], each).standardised()
        error = mean_error(series)
        time = float(np.nan_to_num(error.variance[0] * spread[0] ** 2 * series.total / variance))
        time, df = max(time, 0.1), min(df, float(error.df[0]))
        skew = max(skew, (sums**3).sum() / (sums**2).sum() ** 1.5)
    elif sample.shrinkage is not None:
        time += float(volume_variance(terms, sample.shrinkage)) / variance
    scale = unit / (1 - prob)
    value, mcse = cut + mean * scale, math.sqrt(variance * time) * scale
    low, high = t_interval(value, mcse, df, level, skew)
    # A sample that lacks its rare large values shows neither their mean nor their skew, so the
    # interval has room for one more like the largest.
    high = high + terms.max() * scale
    shape = _least_shape(empirical, prob, cut, time)
    return (
        value,
        math.hypot(mcse, blur / math.sqrt(3)),
        float(low - blur),
        float(high + blur),
        shape,
    )


def _least_shape(empirical: Empirical, prob: float, cut: float, time: float) -> float:
    """Two errors below Hill's estimate, from the largest draws' distances above the median."""
    beyond = min(empirical.size * (1 - prob), _MOST_FITTED * max(time, 1), empirical.size / 20)
    tail = 1 - beyond / empirical.size * np.append((np.arange(200) + 0.5) / 200, 1)
    values = empirical.spread(np.append(tail, 0.5))
    hill = np.log((values[:-2] - values[-1]) / (values[-2] - values[-1])).mean()
    return float(np.nan_to_num(hill * (1 - 2 * math.sqrt(max(time, 1) / beyond)), posinf=0.0))
