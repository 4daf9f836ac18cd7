"""The empirical distribution of one column of draws, which may be weighted or correlated.

Every error starts from that of independent draws, and is multiplied by an autocorrelation time
that is measured separately at each level, since a chain's tails and centre mix at different rates.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from mcdist.stats.chains.batch_means import mean_error
from mcdist.stats.chains.series import Figures, Series
from mcdist.stats.distributions import bands, order_statistics
from mcdist.stats.distributions.sample import Sample
from mcdist.stats.intervals import proportion_interval
from mcdist.stats.weights import volume_variance

_BATCHES = 1024  # chains are summed into about this many stretches before anything else
_RELIABLE_HITS = 10  # effective draws beyond a level, below which its own time is a guess
_BAND_STEPS = 96
_LADDER = special.expit(np.arange(-12.0, 13.0))


class Times(NamedTuple):
    """At each of some counts of the ordered draws: what correlation does to the error there."""

    counts: np.ndarray
    time: np.ndarray
    df: np.ndarray
    length: float  # of batches that are about independent, in draws


class Empirical:
    """A level is named by its count: how many of the draws lie at or below it."""

    def __init__(self, sample: Sample) -> None:
        self.sample, self.size = sample, sample.size
        if sample.weights is None:
            self.ordered, self._weights = np.sort(sample.values), None
        else:
            order = np.argsort(sample.values)
            self.ordered, self._weights = sample.values[order], sample.weights[order]
        self.plain = sample.weights is None and sample.lengths is None
        self._times: Times | None = None  # the latest measured

    @cached_property
    def _sums(self) -> np.ndarray:
        """Powers 1, 2 and 4 of the weights, below and above each count, so tails keep digits."""
        assert self._weights is not None
        powers = np.stack([self._weights, self._weights**2, self._weights**4])
        sums = np.zeros((2, 3, self.size + 1))
        np.cumsum(powers, axis=1, out=sums[0, :, 1:])
        np.cumsum(powers[:, ::-1], axis=1, out=sums[1, :, -2::-1])
        return sums

    def counts(self, levels: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.ordered, levels, "right")

    def _sides(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The probability below and above, and their variance were the draws independent."""
        n = self.size
        if self._weights is None:
            return counts / n, (n - counts) / n, counts / n * ((n - counts) / n) / n
        (below, below2), (above, above2) = self._sums[:, :2, counts]
        if self.sample.tail == "upper":
            below, variance = 1 - above, above2 - above**2 / n
        elif self.sample.tail == "lower":
            above, variance = 1 - below, below2 - below**2 / n
        else:
            below, above = below / (below + above), above / (below + above)
            variance = above**2 * below2 + below**2 * above2
        return np.clip(below, 0, 1), np.clip(above, 0, 1), np.maximum(variance, 0)

    def inverse(self, probs: np.ndarray) -> np.ndarray:
        """The least draws at which the distribution function reaches `probs`."""
        if self._weights is None:
            places = np.ceil(probs * self.size - 1e-9).astype(int)
        else:
            tail, (below, above) = self.sample.tail, self._sums[:, 0]
            from_top = probs > 0.5 if tail is None else tail == "upper"
            places = np.where(
                from_top,
                self.size + 1 - np.searchsorted(above[::-1], (1 - probs) * (1 + 1e-12), "right"),
                np.searchsorted(below, probs * (1 - 1e-12)),
            )
        return self.ordered[np.clip(places, 1, self.size) - 1]

    def spread(self, probs: np.ndarray) -> np.ndarray:
        """As `inverse`. Where draws are known only to a bucket, it interpolates."""
        return self.inverse(probs)

    def shares(self, levels: np.ndarray) -> np.ndarray:
        """The distribution function."""
        return self._sides(self.counts(levels))[0]

    def _distinct(self) -> np.ndarray:
        return self.ordered[np.append(self.ordered[1:] != self.ordered[:-1], True)]

    def _below_top(self) -> int:
        return int(np.searchsorted(self.ordered, self.ordered[-1]))

    def _heaviest(self) -> float:
        return float(self.sample.shares.max())

    def levels(self, count: int) -> np.ndarray:
        """All the distinct draws, or about `count` of them that follow both centre and tails."""
        distinct = self._distinct()
        if len(distinct) <= count:
            return distinct
        ends = special.expit(np.linspace(-1, 1, count // 4) * math.log(self.size))
        ranked = self.ordered[np.round(ends * (self.size - 1)).astype(int)]
        even = self.inverse(np.linspace(0, 1, count - count // 4 - 2))
        return np.unique(np.concatenate([ranked, even, distinct[[0, -1]]]))

    def _residuals(self, counts: np.ndarray, batch: np.ndarray) -> np.ndarray:
        """What each batch adds to the error at each level, shaped (level, batch)."""
        sample, batches = self.sample, int(batch.max()) + 1
        cell = np.searchsorted(self.ordered[counts - 1], sample.values) * batches + batch
        sums = np.bincount(cell, sample.shares, (len(counts) + 1) * batches).reshape(-1, batches)
        below, above = sums.cumsum(axis=0)[:-1], sums[::-1].cumsum(axis=0)[-2::-1]
        if sample.tail is None:
            low, high, _ = self._sides(counts)
            return below * high[:, None] - above * low[:, None]
        side = above if sample.tail == "upper" else below
        return side - side.sum(axis=1, keepdims=True) * np.bincount(batch) / self.size

    def batches(self) -> tuple[np.ndarray, np.ndarray]:
        """For chains: each draw's batch, and the batches in each chain."""
        lengths = self.sample.lengths
        assert lengths is not None
        each = np.clip(lengths * _BATCHES // self.size, np.minimum(lengths, 4), lengths)
        firsts = np.cumsum(each) - each
        batch = np.concatenate(
            [f + np.arange(n) * k // n for f, k, n in zip(firsts, each, lengths, strict=True)]
        )
        return batch, each

    def _along_chains(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        batch, each = self.batches()
        return self._residuals(counts, batch), each

    def _in_stretches(self, counts: np.ndarray, stretches: int) -> np.ndarray:
        return self._residuals(counts, self.sample.stretches(stretches))

    def _inner(self, levels: np.ndarray) -> np.ndarray:
        """The distinct counts, at these levels and a ladder of others, that have an error."""
        ladder = np.append(self.inverse(_LADDER), self.ordered[[0, -1]])
        counts = np.unique(np.append(self.counts(np.append(levels, ladder)), self._below_top()))
        below, above, variance = self._sides(counts)
        return counts[(counts > 0) & (counts < self.size) & (below * above > 0) & (variance > 0)]

    def times(self, levels: np.ndarray) -> Times:
        """Measured at `levels`, among others. There are none if all the draws are equal."""
        counts, lengths = self._inner(levels), self.sample.lengths
        time, df = np.ones(len(counts)), np.full(len(counts), np.inf)
        if (steps := self.sample.shrinkage) is not None:
            values, shares = self.sample.values, self.sample.shares
            for i, (share, _, own) in enumerate(zip(*self._sides(counts), strict=True)):
                terms = shares * ((values <= self.ordered[counts[i] - 1]) - share)
                time[i] += volume_variance(terms, steps) / own
        if lengths is None or not len(counts):
            return Times(counts, time, df, 1.0)
        series, _, spread = Series(*self._along_chains(counts)).standardised()
        error = mean_error(series, alike=True)
        below, above, variance = self._sides(counts)
        time = np.maximum(error.variance * spread**2 * series.total / variance, 0.1)
        hits = np.minimum(below, above) * below * above / (variance * np.maximum(time, 1))
        if hits.max() < _RELIABLE_HITS:
            time = np.maximum(time, 1.0)
        # Chains that saw too little of a tail also saw only short visits to it. So the time is no
        # less than at the inner end of the level's interval.
        beyond = np.minimum(counts, self.size - counts)
        reach = np.minimum(2 * beyond / np.sqrt(np.maximum(hits, 1)), self.size / 2 - beyond)
        inner = counts + np.sign(self.size / 2 - counts) * reach
        time = np.maximum(time, np.interp(inner, counts, time))
        # A few visits to a tail say little of how long visits last: borrow from further in.
        sure = np.flatnonzero(hits >= min(_RELIABLE_HITS, hits.max()))
        nearest = np.clip(np.arange(len(counts)), sure[0], sure[-1])
        length = float(np.median(error.length[sure])) * self.size / series.total
        self._times = Times(counts, np.maximum(time, time[nearest]), error.df[nearest], length)
        return self._times

    def _effective(self, counts: np.ndarray, times: Times) -> tuple[np.ndarray, np.ndarray]:
        """The independent, equal draws that would give the same error, and its freedom."""
        if self.plain or not len(times.counts):
            return np.full(len(counts), self.sample.kish), np.full(len(counts), np.inf)
        counts = np.clip(counts, times.counts[0], times.counts[-1])
        below, above, variance = self._sides(counts)
        variance = variance * np.interp(counts, times.counts, times.time)
        with np.errstate(divide="ignore"):
            return below * above / variance, 1 / np.interp(counts, times.counts, 1 / times.df)

    def central_ess(self) -> float:
        """The least effective size among the quartiles, which shows whether chains have mixed."""
        counts = self.counts(self.inverse(np.array([0.25, 0.5, 0.75])))
        return float(self._effective(counts, self._times or self.times(np.empty(0)))[0].min())

    def cdf(self, levels: np.ndarray, level: float) -> Figures:
        """The distribution function, with pointwise errors and the half-width of a band."""
        counts = self.counts(levels)
        times = self.times(np.empty(0) if self.plain else self.levels(_BAND_STEPS))
        below, above, _ = self._sides(counts)
        ess, df = self._effective(counts, times)
        low, high = proportion_interval(below, ess, level, df)
        half = self._band(times, level)
        found = {
            "cdf": below,
            # As in a summary, a level with no draws beyond it gets the error that one would give.
            "mcse": np.where(below * above > 0, np.sqrt(below * above / ess), 1 / ess),
            "ci_low": low,
            "ci_high": high,
            "band_low": np.clip(below - half, 0, low),
            "band_high": np.clip(below + half, high, 1),
            "ess": ess,
        }
        return _blanked(found, self._unsupported(counts))

    def _band(self, times: Times, level: float) -> float:
        """A bound on the greatest error at any level."""
        if self.sample.tail is not None:
            return math.nan
        if self.plain or len(times.counts) < 1:
            return bands.of_independent(self.sample.kish, level)
        counts = times.counts
        batches = int(np.clip(self.size / times.length, 16, bands.MOST_BATCHES))
        sd = np.sqrt(self._sides(counts)[2] * times.time)
        skipped = self.ordered[counts[:-1]] != self.ordered[counts[1:] - 1]
        half = bands.of_batches(self._in_stretches(counts, batches), sd, times.df, skipped, level)
        return max(half, self._heaviest())

    def quantiles(self, probs: np.ndarray, level: float, ess: np.ndarray | None = None) -> Figures:
        """Each with the interval of levels at which the distribution function could be `probs`.

        `ess` replaces the effective sizes that would be measured.
        """
        value = self.inverse(probs)
        if self._weights is None:
            value = self._interpolated(probs)
        if ess is None:
            times = self.times(np.empty(0) if self.plain else value)
            ess, df = self._effective(self.counts(value), times)
        else:
            df = np.full(len(probs), np.inf)
        if self._weights is not None and self.sample.tail is None:
            # The draw at the quantile adds at least this error, however little the others weigh.
            least = self._weights[self.counts(value) - 1] * np.minimum(probs, 1 - probs)
            ess = np.minimum(ess, probs * (1 - probs) / np.maximum(least**2, 1e-300))
        low, high = self._ends(probs, ess, df, level)
        # The slope is steadier over two errors to each side, but far in a tail it bends too soon.
        errors = np.clip(np.sqrt(ess * np.minimum(probs, 1 - probs)) / 4, 1, 2)
        reach = errors * np.sqrt(probs * (1 - probs) / ess)
        with np.errstate(invalid="ignore"):
            mcse = (self.spread(probs + reach) / 2 - self.spread(probs - reach) / 2) / errors
        unbounded = np.isinf(self._ends(probs, ess, np.inf, 0.95)).any(axis=0)
        mcse[unbounded] = np.nan
        found = {"value": value, "mcse": mcse, "ci_low": low, "ci_high": high, "ess": ess}
        if self.sample.tail is None:
            return found
        unreached = (1 - probs if self.sample.tail == "upper" else probs) > self.sample.shares.sum()
        return _blanked(found, unreached | self._unsupported(self.counts(value)))

    def _unsupported(self, counts: np.ndarray) -> np.ndarray:
        """Levels so far from the tail aimed at that a few of the draws beyond carry the error."""
        if self.sample.tail is None:
            return np.zeros(len(counts), bool)
        upper = self.sample.tail == "upper"
        _, squares, fourths = self._sums[int(upper)][:, counts]
        beyond = self.size - counts if upper else counts
        return (squares**2 < 10 * fourths) & (beyond * fourths > 30 * squares**2)

    def _at_rank(self, ranks: np.ndarray) -> np.ndarray:
        return self.ordered[ranks]

    def _interpolated(self, probs: np.ndarray) -> np.ndarray:
        """NumPy's default quantile, which here stays infinite next to an infinite draw."""
        place = probs * (self.size - 1)
        low, high = (self._at_rank(end(place).astype(int)) for end in (np.floor, np.ceil))
        with np.errstate(invalid="ignore", over="ignore"):
            between = low + (high - low) * (place % 1)
        return np.where(np.isfinite(between), between, np.where(np.isinf(low), low, high))

    def _ends(
        self, probs: np.ndarray, ess: np.ndarray, df: np.ndarray | float, level: float
    ) -> np.ndarray:
        """Order statistics about each quantile; infinite where the draws stop short."""
        ess = order_statistics.discounted(ess, df, level)
        if self.plain and np.allclose(ess, self.size):
            low, high = (self.ordered[at] for at in order_statistics.ranks(probs, self.size, level))
        else:
            below, above = order_statistics.shares(probs, ess, level)
            half = 0.5 / self.size if self._weights is None else 0.0
            low, high = self.inverse(below), self.inverse(above + half)
        return order_statistics.opened(low, high, probs, ess, level)


def _blanked(figures: Figures, where: np.ndarray) -> Figures:
    return {name: np.where(where, np.nan, values) for name, values in figures.items()}
