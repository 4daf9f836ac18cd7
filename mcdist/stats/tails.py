"""Skewness and the weight of the tails, from the extremes of blocks of samples.

Block extremes are all that a run without kept draws knows of its tails. They also suit chains,
since a block counts a long excursion once.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcdist.stats import tail_fit
from mcdist.stats.chains.series import Figures, Series
from mcdist.stats.streaming.moments import Moments

_MOST_BLOCKS, _FEWEST_BLOCKS = 256, 8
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
    samples, side, and those of `tail_fit.fit`
        What `tail_fit.too_heavy` judges.
    """
    total = blocks.sizes.sum()
    effective = np.minimum(effective, total)
    centre = np.median(blocks.mean, axis=1, keepdims=True)
    above, below, hits = blocks.high - centre, centre - blocks.low, _hits(blocks)
    # A block of a chain must outlast an excursion. Independent samples may stand alone.
    groups = np.where(effective < total, np.minimum(effective, hits) // _PER_BLOCK, total)
    groups = np.minimum(groups, _MOST_BLOCKS).astype(int)
    # Only a few different numbers of groups, so that columns share their work.
    coarse = (groups > 32) & (effective < total)
    groups = np.minimum(np.where(coarse, groups // 16 * 16, groups), len(blocks.sizes))
    found = {name: np.full(len(groups), np.nan) for name in (*tail_fit.FIGURES, "side")}
    before = np.cumsum(blocks.sizes) - blocks.sizes / 2
    for size in np.unique(groups[groups >= _FEWEST_BLOCKS]):
        columns = groups == size
        # Groups of about equal count, even where the blocks differ in size.
        starts = np.unique((before * size // total), return_index=True)[1]
        up, down = (np.maximum.reduceat(end[columns], starts, axis=1) for end in (above, below))
        fitted = tail_fit.fit(np.maximum(up, down), effective[columns])
        fitted["side"] = tail_fit.long_side(up, down, max(1, len(starts) // 16))
        for name, values in fitted.items():
            found[name][columns] = values
    return found | {
        "samples": effective.astype(float),
        "carriers": effective**2 / blocks.power_sum(4),
        "top_share": np.maximum(blocks.high.max(axis=1), -blocks.low.min(axis=1)) ** 2 / total,
        "hits": hits,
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
