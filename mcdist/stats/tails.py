"""Skewness and the weight of the tails, from the extremes of blocks of samples.

Block extremes are all that a run without kept draws knows of its tails. They also suit chains,
since a block counts a long excursion once.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from mcdist.stats.chains.series import Figures, Series
from mcdist.stats.streaming.moments import Moments

_MOST_BLOCKS, _FEWEST_BLOCKS = 256, 12
_PER_BLOCK = 12  # independent samples, below which a block's extreme is not from the tail


class Blocks(NamedTuple):
    """Disjoint groups of samples. `sizes` is shaped (block,), and the rest (column, block)."""

    sizes: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of_moments(cls, nodes: Moments, columns: np.ndarray) -> Blocks:
        """A block for each slice of each node."""
        count = nodes.slice_count.ravel()
        fields = (nodes.slice_mean, nodes.slice_low, nodes.slice_high)
        flat = (np.moveaxis(field, -2, 0)[columns].reshape(-1, len(count)) for field in fields)
        return cls(count[count > 0], *(field[:, count > 0] for field in flat))

    @classmethod
    def of_series(cls, series: Series) -> Blocks:
        blocks = min(series.total, 4 * _MOST_BLOCKS)
        starts = np.arange(blocks) * series.total // blocks
        count = np.diff(starts, append=series.total)
        sums, low, high = (
            how.reduceat(series.values, starts, axis=1) for how in (np.add, np.minimum, np.maximum)
        )
        return cls(count, sums / count, low, high)

    def standardised(self, mean: np.ndarray, sd: np.ndarray) -> Blocks:
        """Halving first keeps the difference of two huge numbers finite."""
        centre, scale = mean[:, None] / 2, sd[:, None]
        return Blocks(self.sizes, *((field / 2 - centre) / scale * 2 for field in self[1:]))

    def power_sum(self, power: int) -> np.ndarray:
        """The sum of a power of the extremes: near that of all samples when few dominate it."""
        return (self.high**power + self.low**power * (self.sizes > 1)).sum(axis=1)


def skew_of_mean(blocks: Blocks) -> np.ndarray:
    """The skewness of the mean of standardised, independent samples, where it is large."""
    return blocks.power_sum(3) / blocks.sizes.sum() ** 1.5


def tail_figures(blocks: Blocks, effective: np.ndarray) -> Figures:
    """For standardised columns that are worth `effective` independent samples each.

    carriers
        About how many independent samples make up the variance.
    top_share
        The share of the variance that is due to one sample.
    hits
        About how many samples differ from a value that most take; infinite if there is none.
    shape, shape_blocks
        The Pareto shape k of the tail, or NaN, and the number of blocks behind it. The variance
        is infinite from k = 1/2, and the mean from k = 1.
    levelling
        The chance that the very largest would lie so close together if k were 1/2. It is small
        for a quantity that is skewed but bounded.
    shape_usual
        What a standard lognormal, skewed but harmless, would show in blocks of that size.
    """
    total = blocks.sizes.sum()
    effective = np.minimum(effective, total)
    centre = np.median(blocks.mean, axis=1, keepdims=True)
    distance = np.maximum(blocks.high - centre, centre - blocks.low)
    hits = _hits(blocks)
    usable = np.minimum(effective, hits)
    groups = np.minimum(usable // _PER_BLOCK, _MOST_BLOCKS).astype(int)
    # Only a few different numbers of groups, so that columns share their work.
    groups = np.minimum(np.where(groups > 32, groups // 16 * 16, groups), len(blocks.sizes))
    shape, usual, levelling = np.full((3, len(groups)), np.nan)
    carriers = effective**2 / blocks.power_sum(4)
    before = np.cumsum(blocks.sizes) - blocks.sizes / 2
    for size in np.unique(groups[groups >= _FEWEST_BLOCKS]):
        columns = groups == size
        # Groups of about equal count, even where the blocks differ in size.
        starts = np.unique((before * size // total), return_index=True)[1]
        maxima = np.maximum.reduceat(distance[columns], starts, axis=1)
        shape[columns], levelling[columns] = _gumbel_scale(maxima), _levelling(maxima)
        ranks = (np.arange(size) + 0.5) / size
        lognormal = np.exp(-special.ndtri(-np.expm1(np.log(ranks) * size / usable[columns, None])))
        usual[columns] = _gumbel_scale(np.maximum(lognormal - 1.5, 1.2))
    return {
        "carriers": carriers,
        "top_share": np.maximum(blocks.high.max(axis=1), -blocks.low.min(axis=1)) ** 2 / total,
        "hits": hits,
        "shape": shape,
        "shape_blocks": groups.astype(float),
        "shape_usual": usual,
        "levelling": levelling,
    }


def _hits(blocks: Blocks) -> np.ndarray:
    """From the share of blocks that hold nothing but the commonest value, as for Poisson counts."""
    common = np.where(
        (blocks.low == blocks.low.min(axis=1, keepdims=True)).mean(axis=1) >= 0.5,
        blocks.low.min(axis=1),
        np.median(blocks.high, axis=1),
    )[:, None]
    empty = ((blocks.low == common) & (blocks.high == common)).sum(axis=1)
    size = len(blocks.sizes)
    with np.errstate(divide="ignore"):
        return np.where(empty > 1, -size * np.log(empty / size), np.inf)


def _gumbel_scale(maxima: np.ndarray) -> np.ndarray:
    """The logarithm of a Pareto tail's maximum is Gumbel with scale k. This is its L-moment fit."""
    size = maxima.shape[1]
    floor = np.maximum(np.median(maxima, axis=1, keepdims=True) * 1e-3, 1e-300)
    logs = np.sort(np.log(np.maximum(maxima, floor)), axis=1)
    return (logs * (2 * np.arange(size) - size + 1)).sum(axis=1) / (size * (size - 1) * np.log(2))


def _levelling(maxima: np.ndarray) -> np.ndarray:
    """Above a threshold, a Pareto tail's logarithms are exponential with mean k (Hill)."""
    count = min(max(3, maxima.shape[1] // 8), maxima.shape[1] - 1)
    top = np.log(np.maximum(np.sort(maxima, axis=1)[:, -count - 1 :], 1e-300))
    return special.gammainc(count, 2 * (top - top[:, :1]).sum(axis=1))


def too_heavy(figures: Figures, chance: float) -> np.ndarray:
    """Which columns' tails spoil the error of a mean. A lognormal is flagged with this chance."""
    noise = 0.75 / np.sqrt(np.fmax(figures["shape_blocks"], 1))
    limit = np.maximum(0.48, figures["shape_usual"] * (1 - special.ndtri(chance) * noise))
    return (figures["shape"] > limit) & (figures["carriers"] < 200) & (figures["levelling"] > 0.01)
