"""The shape of a tail, fitted to its largest values, and what that means for a mean.

A tail of Pareto shape k has no variance from k = 1/2, and no mean from k = 1. Two estimates of k
are made, since each errs where the other does not. Hill's is steady, but takes the tail to start at
the centre. A generalised Pareto fit finds its own origin, and is about three times as noisy.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from mcdist.stats.chains.series import Figures

FEWEST_SAMPLES = 28
"""Fewer samples than this have no tail to fit."""

_FEWEST, _MOST = 5, 200  # values in a fit
_GRID = np.sqrt(24 / (np.arange(24) + 0.5)) - 1
_QUANTILES = (np.arange(32) + 0.5) / 32
_COLUMNS = 64  # fitted at once, which bounds the memory
_SURE_VARIANCE = 200  # a variance that more samples than this make up is well enough known

FIGURES = ("shape", "free_shape", "fitted", "depth", "start", "levelling")


def fit(distances: np.ndarray, count: np.ndarray | float, blocks: bool = True) -> Figures:
    """Fit the tail of `count` samples a column, from `distances` shaped (column, value).

    Those are measured from a centre. They are the maxima of equal `blocks`, or else the very
    largest. Each figure is NaN if there are too few:

    shape, free_shape
        Hill's estimate of k, and the generalised Pareto fit of Zhang and Stephens (2009).
        That is held to about one standard error above the same for the upper half.
    fitted, depth, start
        How many values were fitted, how many samples they stand for, and the distance they exceed.
    levelling
        The chance that the very largest would lie so close together if k were 1/2. It is small
        for a quantity that is skewed but bounded.
    """
    columns, size = distances.shape
    count = np.broadcast_to(np.asarray(count, float), columns)
    ranked = -np.sort(-distances, axis=1)
    # Values tied with the least, such as a payoff's zeros, are no part of the tail.
    above = (ranked > np.maximum(ranked[:, -1:], 0) * (1 + 1e-9)).sum(axis=1)
    fifth = -size * np.expm1(-count / (5 * size)) if blocks else count / 5
    used = np.minimum.reduce([0.75 * above, 3 * np.sqrt(count), fifth])
    used = np.minimum(np.nan_to_num(used), _MOST).astype(int)
    used[~np.isfinite(ranked[:, :1]).all(axis=1)] = 0
    found = {name: np.full(columns, np.nan) for name in FIGURES}
    for many in np.unique(used[used >= _FEWEST]):
        alike = np.flatnonzero(used == many)
        for part in np.array_split(alike, -(-len(alike) // _COLUMNS)):
            # A block's maximum also stands for the values as large that larger ones hide.
            hidden = np.clip(1 - size / count[part, None], 0, 1) * blocks
            weight = 1 + hidden * (1 / (1 - (np.arange(many) + 0.5) / size) - 1)
            with np.errstate(all="ignore"):
                for name, values in _fit(ranked[part, : many + 1], weight).items():
                    found[name][part] = values
    return found


def _fit(ranked: np.ndarray, weight: np.ndarray) -> Figures:
    used, depth, start = weight.shape[1], weight.sum(axis=1), ranked[:, -1]
    logs = np.log(ranked / start[:, None])
    free = upper = _generalised(ranked, weight)
    if (half := used // 2) >= _FEWEST:
        # A tail that is light but starts within a bulk, as a rare loss's does, looks heavy until
        # the fit leaves the bulk behind.
        upper = _generalised(ranked[:, : half + 1], weight[:, :half]) + 1 / np.sqrt(half)
    top = max(3, used // 6)
    return {
        "shape": (logs[:, :-1] * weight).sum(axis=1) / depth,
        "free_shape": np.fmin(free, upper),
        "fitted": np.full(len(start), used),
        "depth": depth,
        "start": start,
        "levelling": special.gammainc(top, 2 * (logs[:, :top] - logs[:, top, None]).sum(axis=1)),
    }


def _generalised(ranked: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The likelihood is profiled over k / scale, on a grid that the data lay out."""
    used, share = weight.shape[1], weight / weight.sum(axis=1, keepdims=True)
    excess = ranked[:, :-1] / ranked[:, -1:] - 1
    slope = _GRID / (3 * excess[:, int(0.8 * used), None]) - 1 / excess[:, :1]
    shapes = (np.log1p(slope[..., None] * excess[:, None]) * share[:, None]).sum(axis=2)
    likelihood = used * (np.log(slope / shapes) - shapes)
    belief = np.exp(likelihood - likelihood.max(axis=1, keepdims=True))
    return (belief * shapes).sum(axis=1) / belief.sum(axis=1)


def lognormal_shape(sigma: np.ndarray | float, share: np.ndarray) -> np.ndarray:
    """What Hill's estimate reads in the top `share` of a lognormal, though its true k is 0."""
    sigma = np.asarray(sigma)[..., None]
    start = np.exp(-sigma * special.ndtri(share[:, None]))
    tail = np.exp(-sigma * special.ndtri(share[:, None] * _QUANTILES))
    centre = np.minimum(np.exp(sigma**2 / 2), 0.6 * start)
    return np.log((tail - centre) / (start - centre)).mean(axis=1)


def long_side(above: np.ndarray, below: np.ndarray, rank: int) -> np.ndarray:
    """1 or -1 where the extreme of this rank is twice as far out on that side, and otherwise 0."""
    up, down = (np.sort(distances, axis=1)[:, -rank - 1] for distances in (above, below))
    return (up > 2 * down) * 1.0 - (down > 2 * up)


def too_heavy(
    figures: Figures,
    chance: float,
    worth: np.ndarray | float | None = None,
    most_sigma: np.ndarray | float = np.inf,
    wary: bool = False,
) -> np.ndarray:
    """Which columns' tails spoil the error of a mean. A harmless one is flagged with this chance.

    Beside those of `fit`, the figures are `samples`, `carriers` (how many make up the variance)
    and `side`, from `long_side`. An infinite `hits`, if given, rules out a rare loss. A tail is
    spared if a lognormal could look as heavy and still have a sound interval from samples that are
    `worth` so many.

    A tail that lacks its largest values gives a low generalised Pareto fit, and a small error too.
    To be `wary` is not to let that fit spare one long tail of 1,000 samples or more.
    """
    shape, free, samples = figures["shape"], figures["free_shape"], figures["samples"]
    noise, both = 1 / np.sqrt(figures["fitted"]), figures["side"] == 0
    # No lognormal has two long tails, so those are held to about the shape 1/2 itself.
    sigma = 0.6 + 0.95 * _plenty(samples if worth is None else worth)
    sigma = np.minimum(sigma, np.where(both, 0.9, most_sigma))
    # A lognormal that is at the limit may be refused more often than a harmless one.
    errors, at_limit = -special.ndtri([chance, min(15 * chance, 0.5)])
    usual = lognormal_shape(sigma, figures["depth"] / samples)
    long = shape > np.maximum(0.47, usual * (1 + np.where(both, errors, at_limit) * noise))
    # Hill's estimate reads high for a rare loss, so the other must be within its noise of 1/2.
    rare = np.isfinite(figures.get("hits", 0.0))
    least = np.where(both, 0.15, np.maximum(0.35, rare * (0.5 - noise)))
    long &= (free > (least + 0.2) * _plenty(samples) - 0.2) | (wary & ~both & (samples >= 1000))
    hidden = free > 0.5 + 1.5 * np.where(both, errors, at_limit) * noise  # by a wide bulk
    return (long | hidden) & (figures["carriers"] < _SURE_VARIANCE) & (figures["levelling"] > 0.01)


def _plenty(samples: np.ndarray | float) -> np.ndarray:
    """0 up to 100 samples, and 1 from 1,000. A small sample gets little benefit of the doubt."""
    return np.clip(np.log10(samples) - 2, 0, 1)


def unseen_mass(figures: Figures) -> np.ndarray:
    """What values too rare to have been drawn may add to a mean, with the sign of the long tail.

    A sample that lacks its largest values has a low mean and a small error, and hardly looks
    skewed, but the fitted tail does not rest on those few. Beyond the value that is reached once,
    a Pareto tail holds k / (1 - k) of that value's share of the mean, which near k = 0.6 rises
    6 times as fast as k. Student's interval bears a mild tail, so only the excess counts.
    """
    shape = np.minimum(figures["shape"], figures["free_shape"] + 0.7)
    mild = np.maximum(lognormal_shape(0.8, figures["depth"] / figures["samples"]), 0.45)
    return _shares(figures, shape, 6 * np.clip(shape - mild, 0, 0.5))


def unseen_by_design(figures: Figures) -> np.ndarray:
    """The same for points that are spread so evenly that the tail makes nearly all the error."""
    shape = np.minimum(figures["shape"], figures["free_shape"] + 0.4)
    mild = lognormal_shape(0.6, figures["depth"] / figures["samples"])
    # What a Pareto tail holds rises ever faster with k, and near 1/2 the fit itself reads low.
    times = 10 * np.clip(shape - mild, 0, 0.5) + 20 * np.clip(shape - 0.45, 0, 0.25)
    return _shares(figures, shape, times)


def _shares(figures: Figures, shape: np.ndarray, times: np.ndarray) -> np.ndarray:
    """So many times the share of the mean that is due to the value which is reached once."""
    once = figures["start"] * figures["depth"] ** np.minimum(shape, 0.85)
    return np.nan_to_num(times * once / figures["samples"] * figures["side"])
