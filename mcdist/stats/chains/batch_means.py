"""The error of a mean over chains, by batch means with the length chosen from the data.

Batches lie within chains, and all are taken about the grand mean, so that chains which disagree
widen the error. A "variance" here is that of the mean, times the number of draws.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from mcdist.stats.chains.autocorrelation import memory
from mcdist.stats.chains.long_memory import power_law
from mcdist.stats.chains.series import SHORTEST, Series, sum_of_squares

METHODS = ("lugsail", "overlapping", "replicated")

ENOUGH_BATCHES = 16
"""A plateau must be reached while there are still this many batches."""

BELIEVED = 1e-3
"""The p-value below which a rise along the ladder lengthens the batches."""

_MOST_BATCHES = 1024  # more would sharpen the error by under 3%, and miss slower correlations
_SUSPECTED = 0.01  # the same, so long as many batches are left
_MANY_BATCHES = 64
_REACHES = 8  # for AR(1), four autocorrelation times; the lugsail is then biased by under 1%


class Ladder(NamedTuple):
    """Replicated batch means, from short batches to whole chains, the length doubling."""

    length: np.ndarray  # (rung,)
    batches: np.ndarray  # (rung,)
    variance: np.ndarray  # (column, rung)


class MeanError(NamedTuple):
    """One entry a column."""

    variance: np.ndarray
    df: np.ndarray  # the degrees of freedom of `variance`
    length: np.ndarray  # of the batches used
    plateau: np.ndarray  # whether the variance stopped growing while enough batches were left
    climb: np.ndarray  # the p-value of its rise beyond the first guess at a length
    rise: np.ndarray  # the p-value of its rise beyond the last rung with many batches
    power: np.ndarray  # of the batch length, as which the variance grows without end; or NaN


class Batcher:
    """The sum over any stretch of standardised draws, from their running sum."""

    def __init__(self, series: Series) -> None:
        self.series = series
        self._running = np.empty((series.columns, series.total + 1))
        self._running[:, 0] = 0.0
        np.cumsum(series.values, axis=1, out=self._running[:, 1:])

    def batches(self, length: float) -> tuple[np.ndarray, np.ndarray]:
        """Sums and sizes of disjoint batches, of about this length, that use every draw."""
        lengths = self.series.lengths
        counts = np.clip((lengths / length + 1e-9).astype(int), 1, lengths)
        chain, place = _enumerate(counts)
        edges = self.series.starts[chain] + place * lengths[chain] // counts[chain]
        edges = np.append(edges, self.series.total)
        return np.diff(self._running.take(edges, axis=1)), np.diff(edges)

    def replicated(self, length: float) -> tuple[np.ndarray, float]:
        """The variance from disjoint batches, and its degrees of freedom."""
        sums, sizes = self.batches(length)
        return (sums**2 / sizes).sum(axis=1) / max(1, len(sizes) - 1), len(sizes) - 1

    def overlapping(self, length: int, columns: np.ndarray) -> tuple[np.ndarray, float]:
        """The variance from sliding batches, and its degrees of freedom."""
        lengths = self.series.lengths
        sizes = np.minimum(lengths, length)
        # Batches that start closer together than this add next to nothing.
        counts = (lengths - sizes) // max(1, length // 8) + 1
        chain, place = _enumerate(counts)
        room, size = (lengths - sizes)[chain], sizes[chain]
        first = self.series.starts[chain] + place * room // np.maximum(counts[chain] - 1, 1)
        running = self._running if len(columns) == len(self._running) else self._running[columns]
        sums = running.take(first + size, axis=1) - running.take(first, axis=1)
        weight = (lengths / sizes / counts)[chain]
        # The grand mean has taken size / total of each batch's variance.
        expected = (weight * (1 - size / self.series.total)).sum()
        variance = (sums**2 * (weight / size)).sum(axis=1) / expected

        # A chain's batches count as one over the mean of their squared correlations.
        slide = lengths / sizes - 1
        far = np.maximum(slide, 1)
        overlap = np.where(slide < 1, 1 - 2 * slide / 3 + slide**2 / 6, (4 - 1 / far) / (6 * far))
        overlap = np.maximum(overlap, 1 / counts)
        share = lengths / sizes
        return variance, max(1.0, share.sum() ** 2 / (share**2 * overlap).sum() - 1)

    def ladder(self, shortest: float = 1.0) -> Ladder:
        """Rungs from no less than `shortest` up to the longest that leaves two batches."""
        top = self.series.longest / (1 if self.series.chains > 1 else 2)
        lengths = top / 2.0 ** np.arange(max(0, int(np.log2(top / shortest))), -1, -1)
        variances, dfs = zip(*map(self.replicated, lengths), strict=True)
        return Ladder(lengths, np.array(dfs) + 1, np.column_stack(variances))


def _enumerate(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For counts[j] things in chain j: each thing's chain, and its place there."""
    chain = np.repeat(np.arange(len(counts)), counts)
    return chain, np.arange(len(chain)) - (np.cumsum(counts) - counts)[chain]


def _rises(ladder: Ladder, bias: np.ndarray | float) -> np.ndarray:
    """For each column and rung, the least p-value of a higher rung's excess over it.

    Were the batches of a rung independent, the share of their sum of squares that lies between
    the longer batches of a higher rung would have a beta distribution. `bias` is the share by which
    each rung is already expected to be low.
    """
    df = ladder.batches - 1.0
    squares = ladder.variance * df
    least = np.ones(squares.shape)
    allowed = least + bias
    for rung in range(len(df) - 1):
        higher = np.flatnonzero(df < df[rung])
        between = squares[:, higher]
        within = np.maximum(squares[:, [rung]] - between, 0) * allowed[:, [rung]]
        share = within / np.maximum(within + between, 1e-300)
        chance = special.betainc((df[rung] - df[higher]) / 2, df[higher] / 2, share)
        least[:, rung] = np.where(between > 1e-20, chance, 1.0).min(axis=1, initial=1.0)
    return least


def _level(rises: np.ndarray, rung: np.ndarray, chance: float) -> np.ndarray:
    """Each column's first rung, from `rung` on, beyond which no rise has this little chance."""
    return ((rises >= chance) & (np.arange(rises.shape[1]) >= rung[:, None])).argmax(axis=1)


def _reach(series: Series, calm: np.ndarray | bool) -> np.ndarray:
    """`Memory.reach`, or 0 where the correlations could be noise."""
    reach = np.zeros(series.columns)
    if series.longest >= SHORTEST:
        found = memory(series.split())
        first = np.minimum(np.abs(np.nan_to_num(found.first)), 1 - 1e-9)
        # Geyer's sequence ends at once on an alternating chain, so AR(1)'s reach is a floor.
        reach = np.fmax(found.reach, 2 * first / (1 - first**2))
        noise = np.where(calm, 4, 2) / np.sqrt(series.total)
        reach[(first < noise) & ~(found.time > 1 + 4 * noise)] = 0.0
    return reach


def mean_error(
    series: Series,
    method: str = "lugsail",
    length: int | None = None,
    calm: np.ndarray | bool = False,
    alike: bool = False,
) -> MeanError:
    """For standardised columns of two draws or more.

    The length starts from the autocorrelations, and grows while longer batches give a
    significantly greater variance, which finds a slow component too faint to show at any one lag.
    The lugsail, 2 v(b) - v(b / 2) of overlapping batches, cancels the bias of order 1 / b. Where
    batches would be over half a chain long, the chains' own means are the batches. Where the
    variance grows as a power of the length, that law is followed to the length of a chain.

    `calm` marks columns whose entries are themselves long batches (see `are_calm`). A correlation
    between those needs stronger evidence. Columns that are `alike`, such as one variable's
    indicators at many levels, have long memory only if half of them show it.
    """
    batcher = Batcher(series)
    ladder = batcher.ladder(max(1.0, series.total / (2 * _MOST_BATCHES)))
    reach = _reach(series, calm)
    growing = np.cbrt(series.total * np.maximum(reach, 0.5) ** 2)
    wanted = np.maximum(np.maximum(_REACHES * reach, growing), series.total / _MOST_BATCHES)
    rung = np.minimum(np.searchsorted(ladder.length, wanted), len(ladder.length) - 1)
    rises = _rises(ladder, 1 / _REACHES)
    believed = _level(rises, rung, BELIEVED)
    suspected = _level(_rises(ladder, reach[:, None] / ladder.length), rung, _SUSPECTED)
    wanted = np.where(believed > rung, 2 * ladder.length[believed], wanted)
    most = min(series.longest / 2, series.total / ENOUGH_BATCHES)
    plateau = wanted <= most
    # A rise stops being significant well before it stops, so go further while batches are plenty.
    further = np.minimum(8 * ladder.length[suspected], most / np.where(believed > rung, 1.5, 4))
    wanted = np.where(suspected > rung, np.maximum(wanted, further), wanted)
    last = max(
        0, int(np.searchsorted(ladder.length, min(most, series.total / _MANY_BATCHES), "right")) - 1
    )

    if length is not None:
        lengths = np.full(series.columns, length)
    else:
        # Even lengths on a coarse grid, so that columns share their work.
        lengths = 2 * np.round(2 ** (np.round(4 * np.log2(np.maximum(wanted, 2) / 2)) / 4))
        if series.chains > 1:
            lengths[lengths > series.longest / 2] = series.longest
        else:
            lengths = np.minimum(lengths, max(1, series.longest // 8 * 2))
    variance, df = np.empty(series.columns), np.empty(series.columns)
    for size in np.unique(lengths):
        columns = np.flatnonzero(lengths == size)
        variance[columns], df[columns] = _at_length(batcher, method, int(size), columns)
    climb = rises[np.arange(series.columns), rung]
    power = np.full(series.columns, np.nan)
    if length is None and method == "lugsail":
        law = power_law(*ladder, series.longest)
        long = law.variance > variance
        long &= not alike or bool(long.mean() >= 0.5)
        for whole, part in zip((power, variance, df), law, strict=True):
            whole[long] = part[long]
    return MeanError(variance, df, lengths.astype(float), plateau, climb, rises[:, last], power)


def are_calm(standard: Series, share: np.ndarray) -> np.ndarray:
    """Whether batch means outlast the correlations. `share` is their variance over the draws'."""
    within = sum_of_squares(standard.deviations()) / max(1, standard.total - standard.chains)
    return (within * share < 1 / _REACHES) & (standard.longest > 1)


def _at_length(
    batcher: Batcher, method: str, length: int, columns: np.ndarray
) -> tuple[np.ndarray, float]:
    if method == "replicated" or length == 1 or length >= batcher.series.longest:
        variance, df = batcher.replicated(length)
        return variance[columns], df
    variance, df = batcher.overlapping(length, columns)
    if method == "overlapping":
        return variance, df
    half = length // 2
    shorter = batcher.overlapping(half, columns)[0]
    lugsail = (length * variance - half * shorter) / (length - half)
    # The lugsail of an alternating chain can be negative. It also has twice the sampling variance.
    return np.maximum(lugsail, variance / 2), max(1.0, df / 2)


def joint_ess(within: np.ndarray, between: np.ndarray, ratio: np.ndarray, df: int) -> float:
    """Vats, Flegal and Jones's multivariate ESS, or NaN if `df` is too few for it.

    `within` and `between` are the correlations of draws and of batch means, and `ratio` is each
    column's error over its standard deviation. Directions in which no draw varies are left out.
    """
    spreads, axes = np.linalg.eigh(within)
    real = spreads > 1e-10
    rank = int(real.sum())
    if df < rank + 2 or not ratio.all():
        return np.nan
    whiten = axes[:, real] / np.sqrt(spreads[real]) * ratio[:, None]
    sign, log_volume = np.linalg.slogdet(whiten.T @ between @ whiten)
    # A sample correlation matrix has too small a determinant, by a known amount.
    bias = (special.digamma((df - np.arange(rank)) / 2) - special.digamma(df / 2)).sum()
    return float(np.exp((bias - log_volume) / rank)) if sign > 0 else np.nan
