"""Evidence of particular faults in chains, as p-values where chance could explain it.

A threshold on R-hat alone is crossed by luck once there are many variables or many chains. A
p-value can be held to a limit that shrinks with the number of variables.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from mcdist.stats.chains.autocorrelation import memory
from mcdist.stats.chains.convergence import ess_of
from mcdist.stats.chains.series import Figures, Series, sum_of_squares

_EARLY = 0.1
_ASIDE = 2.0  # standard deviations from the late mean, beyond which a start may explain a gap
_SHARED = 1.0  # standard errors by which the other chains must confirm a gap
_DRAWS_A_DF = 6  # effective draws that an estimated autocorrelation time uses for each df


def disagreement(scores: Series) -> np.ndarray:
    """The chance that chains with this much memory of their own would lie so far apart."""
    within = sum_of_squares(scores.deviations()) / (scores.total - scores.chains)
    moving = within > 1e-22
    time = np.ones(scores.columns)
    if moving.any():
        time[moving] = np.maximum(memory(scores[moving], within=True).time, 1.0)
    length = scores.total / scores.chains
    # Taking each chain about its own mean hides some of its memory.
    expected = within * time / length * (1.1 + 6 * time / length)
    ratio = scores.between_variance() / np.maximum(expected, 1e-22)
    return special.fdtrc(scores.chains - 1, np.maximum(scores.total / time / _DRAWS_A_DF, 3), ratio)


def disagreement_of_batches(means: Series) -> np.ndarray:
    """The same for batch means that are nearly independent, by analysis of variance."""
    df = means.total - means.chains
    within = sum_of_squares(means.deviations()) / df
    ratio = means.between_variance() * means.total / means.chains / np.maximum(1.25 * within, 1e-22)
    return special.fdtrc(means.chains - 1, df, ratio)


def drift(standard: Series, scores: Series) -> Figures:
    """Whether the beginning of the chains differs from their second half.

    drift_p
        From the normal scores of the first tenth and the first half, or from a start that lies
        outside all later draws and dominates the variance.
    drift_shift
        The first tenth's mean less the second half's, in the latter's standard deviations.
    """
    late = scores.between(0.5, 1)
    time = np.maximum(late.total / ess_of(late), 0.5)
    effective = late.total / time
    chances = []
    for share in (_EARLY, 0.5):
        early = scores.between(0, share)
        variance = np.maximum(early.values.var(axis=1), late.values.var(axis=1))
        error = np.sqrt(1.1 * variance * time * (1 / early.total + 1 / late.total)) + 1e-11
        gap = np.abs(early.values.mean(axis=1) - late.values.mean(axis=1))
        df = np.maximum(effective / _DRAWS_A_DF, 2)
        shared = _shared_gap(early, late) > _SHARED * error
        chances.append(np.where(shared, 4 * special.stdtr(df, -gap / error), 1.0))

    early, late, rest = (standard.between(*span) for span in ((0, _EARLY), (0.5, 1), (_EARLY, 1)))
    centre, variance = late.values.mean(axis=1), late.values.var(axis=1) + 1e-300
    first = standard.values[:, standard.starts]
    outside = (first > rest.values.max(axis=1, keepdims=True)) | (
        first < rest.values.min(axis=1, keepdims=True)
    )
    ratio = np.square(early.values - centre[:, None]).mean(axis=1) / variance
    # A long tail can put one first draw outside the rest, but seldom two, or one so far out.
    far = (outside.any(axis=1) & (ratio > 10)) | ((outside.sum(axis=1) > 1) & (ratio > 2.5))
    chance = special.fdtrc(np.maximum(early.total / time, 1), np.maximum(effective, 2), ratio)
    # Both at once need no test, which slow chains would have too few effective draws to pass.
    chance[(outside.sum(axis=1) > 1) & (ratio > 10) & (standard.total >= 100)] = 0.0
    return {
        "drift_p": np.minimum.reduce([*chances, np.where(far, chance, 1.0)]),
        "drift_shift": (early.values.mean(axis=1) - centre) / np.sqrt(variance),
    }


def _shared_gap(early: Series, late: Series) -> np.ndarray:
    """How far the early draws lie from the late, leaving out what may be chance excursions.

    A drift comes from the start, or shows in most chains. So the two chains that add most to the
    gap are left out, or one of under four. If either started on that side, the gap is infinite,
    as it is for a lone chain.
    """
    if early.chains < 2:
        return np.full(early.columns, np.inf)
    centre = late.values.mean(axis=1, keepdims=True)
    sums = (early.chain_means - centre) * early.lengths
    side = np.sign(sums.sum(axis=1, keepdims=True))
    rest, worst = np.split((side * sums).argsort(axis=1), [-min(2, early.chains // 2)], axis=1)
    start = np.take_along_axis(side * (early.values[:, early.starts] - centre), worst, 1)
    gap = np.take_along_axis(side * sums, rest, 1).sum(axis=1)
    gap /= np.sqrt(early.lengths[rest].sum(axis=1) * float(early.total))
    return np.where(start.max(axis=1) > _ASIDE * late.values.std(axis=1), np.inf, gap)


def moves(series: Series) -> np.ndarray:
    """How often each chain's value changes from one draw to the next, shaped (column, chain)."""
    changed = np.empty(series.values.shape, bool)
    np.not_equal(series.values[:, 1:], series.values[:, :-1], out=changed[:, 1:])
    changed[:, series.starts] = False
    return np.add.reduceat(changed, series.starts, axis=1, dtype=np.int64)


def signatures(standard: Series, discrete: np.ndarray) -> np.ndarray:
    """Two random projections of each chain's later draws, shaped (column, chain, 2).

    Chains that share random numbers merge in time even from different starts, so only later draws
    count. The result is NaN for a chain so short or so still that it might match by chance.
    """
    common = int(np.sort(standard.lengths)[(standard.chains - 1) // 2])
    long = standard.lengths >= common
    begin, size = max(common // 2, common - 1024), min(common - common // 2, 1024)
    late = standard.pieces(standard.starts[long] + begin, np.full(long.sum(), size))
    weights = np.random.default_rng(0).standard_normal((size, 2)) / np.sqrt(size)
    found = late.values.reshape(late.columns, late.chains, size) @ weights
    found[moves(late) < np.where(discrete, 30, 1)[:, None]] = np.nan
    out = np.full((standard.columns, standard.chains, 2), np.nan)
    out[:, long] = found
    return out


def duplicates(signature: np.ndarray) -> list[np.ndarray]:
    """Groups of chains that match in every column, from `signatures`."""
    telling = np.flatnonzero(~np.isnan(signature).all(axis=(0, 2)))
    weights = np.random.default_rng(0).uniform(1, 2, (len(signature), 1, 1))
    joint = np.nansum(signature[:, telling] * weights, axis=0)
    order = np.argsort(joint[:, 0], kind="stable")
    apart = np.abs(np.diff(joint[order], axis=0)).max(axis=1, initial=0) > 1e-9
    groups = np.split(telling[order], np.flatnonzero(apart) + 1)
    return sorted((np.sort(group) for group in groups if len(group) > 1), key=min)


def bottleneck(standard: Series, ess: float) -> tuple[float, float, float]:
    """For one column: crossings between two clusters, and their centres; NaN if there are none.

    Clusters count if the density between them is low and the chains mix fast within each.
    """
    values, total = standard.values[0], standard.total
    ordered = np.sort(values)
    below = np.arange(1, total)
    # Otsu's cut, which leaves the most variance between the two sides.
    split = 1 + int((np.cumsum(ordered)[:-1] ** 2 / (below * (total - below))).argmax())
    low, high = ordered[split // 2], ordered[(split + total) // 2]
    cut, width = (ordered[split - 1] + ordered[split]) / 2, (high - low) / 8
    places = np.array([low, cut, high])
    near = np.searchsorted(ordered, places + width) - np.searchsorted(ordered, places - width)
    if 4 * near[1] < min(near[0], near[2]) and min(split, total - split) > total / 100:
        centres = np.where(values > cut, ordered[split:].mean(), ordered[:split].mean())
        if ess_of(standard.like((values - centres)[None]).split())[0] > max(5 * ess, 50):
            # A crossing goes from one centre to the other, not just over the cut and back.
            arrived = np.flatnonzero((values <= low) | (values >= high))
            chain = np.searchsorted(standard.starts, arrived, "right")
            crossings = (np.diff(values[arrived] > cut) & (np.diff(chain) == 0)).sum()
            return float(crossings), float(low), float(high)
    return np.nan, np.nan, np.nan
