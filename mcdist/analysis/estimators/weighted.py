"""What the streamed statistics of weighted samples say of their spread and their tails."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mcdist.analysis.estimators.base import Cell, Request
from mcdist.analysis.findings import Finding
from mcdist.stats import tail_fit
from mcdist.stats.chains.series import Figures, spread_out
from mcdist.stats.streaming.moments import Moments, rescaled
from mcdist.stats.tails import Blocks, tail_figures
from mcdist.stats.weights import LN2, breaks_out, pareto_k

_CARRIERS = 40  # a variance that more samples than this make up is well enough known
_FEWEST = 10
_HARMLESS = 1.15  # the sigma of a lognormal whose tail is always spared
_CHANCE = 0.002


@dataclass(frozen=True, eq=False)
class Columns:
    """One streamed variable, flattened. True values are these times ``2**exponent``.

    `sizes` is shaped (block,), `block_mean`, `block_low` and `block_high` (block, column), and
    the rest (column,).
    """

    count: int
    mean: np.ndarray
    sd: np.ndarray
    exponent: np.ndarray
    nonfinite: np.ndarray
    sizes: np.ndarray
    block_mean: np.ndarray
    block_low: np.ndarray
    block_high: np.ndarray

    @property
    def zero(self) -> np.ndarray:
        """Which columns held nothing but 0."""
        return (self.mean == 0) & (self.sd == 0)

    @property
    def cv(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.sd / self.mean

    @property
    def ess(self) -> np.ndarray:
        """Kish's effective sample size, for columns that are never negative."""
        with np.errstate(over="ignore"):
            return np.where(self.zero, 0.0, self.count / (1 + self.cv**2))

    @property
    def log_mean(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.log(np.abs(self.mean)) + self.exponent * LN2

    def power_sum(self, power: int) -> np.ndarray:
        """Of the standardised extremes of the blocks: near that of all samples if few dominate."""
        with np.errstate(all="ignore"):
            low, high = ((end - self.mean) / self.sd for end in (self.block_low, self.block_high))
            return (high**power + low**power * (self.sizes > 1)[:, None]).sum(axis=0)

    @property
    def skew(self) -> np.ndarray:
        """The skewness of the mean, where it is large."""
        return self.power_sum(3) / self.count**1.5

    def tails(self, peaks: np.ndarray | None = None) -> Tails:
        """`peaks`, shaped (block, column), are the maxima of finer blocks."""
        maxima = np.maximum(self.block_high, -self.block_low) if peaks is None else peaks
        shape = np.array([pareto_k(column, self.count) for column in maxima.T])
        # Rounding alone may make equal weights differ, in any pattern.
        varies = self.sd > 1e-9 * np.abs(self.mean)
        blocks = Blocks(self.sizes, self.block_mean.T, self.block_low.T, self.block_high.T)
        if peaks is not None:
            middle = np.broadcast_to(self.mean[:, None], peaks.T.shape)
            sizes = np.full(len(peaks), self.count / len(peaks))
            blocks = Blocks(sizes, middle, middle, np.maximum(peaks.T, middle))
        blocks = Blocks(blocks.sizes, *(field[varies] for field in blocks[1:]))
        with np.errstate(all="ignore"):
            blocks = blocks.standardised(self.mean[varies], self.sd[varies])
            fit = spread_out(tail_figures(blocks, np.full(varies.sum(), np.inf)), varies)
            sigma = np.sqrt(np.log1p(self.cv**2))
        carriers = np.where(varies, fit["carriers"], np.inf)
        return Tails(self.count, shape, carriers, sigma, fit, maxima)


@dataclass(frozen=True, eq=False)
class Tails:
    """Pareto k from 0, about how many samples make the variance, and the fitted tail.

    `sigma` is that of a lognormal with the same coefficient of variation. A light proposal's
    weights look far heavier than that, since most of their spread is yet to be seen.
    """

    count: int
    shape: np.ndarray
    carriers: np.ndarray
    sigma: np.ndarray
    fit: Figures
    maxima: np.ndarray

    @property
    def heavy(self) -> np.ndarray:
        """Which columns of weights have tails that spoil an error."""
        return self._long(0.4)

    @property
    def suspect(self) -> bool:
        """Whether the first column of weights is heavy, or shows the start of a heavy tail."""
        return bool(self.heavy[0]) or breaks_out(self.maxima[:, 0])

    def heavy_products(self, suspect: bool) -> np.ndarray:
        """The same for weight x value, where suspect weights leave less benefit of the doubt."""
        if not suspect:
            return self._long(0.0)
        lone = (self.carriers < (4 if self.count >= 1000 else 1.25)) & (self.count >= 100)
        return ((self.shape > 0.25) & (self.carriers < _CARRIERS)) | lone

    @property
    def unseen(self) -> np.ndarray:
        """What values too rare to have been drawn may add to each mean, in standard deviations."""
        return tail_fit.unseen_mass(self.fit)

    def _long(self, doubt: float) -> np.ndarray:
        """`doubt` is added to the generalised Pareto fit, where that would spare a tail."""
        fit = self.fit | {"free_shape": np.minimum(self.fit["free_shape"] + doubt, 0.5)}
        sigma = np.maximum(self.sigma, _HARMLESS)
        long = tail_fit.too_heavy(fit, _CHANCE, most_sigma=sigma)
        lone = (self.fit["top_share"] > 0.9) & (self.count >= 100)
        long |= tail_fit.too_heavy(self.fit, _CHANCE)
        return (long & (self.carriers < _CARRIERS)) | lone

    def evidence(self, i: int | np.integer) -> str:
        carriers = max(1, round(self.carriers[i]))
        shape = f", and Pareto k is {self.shape[i]:.2f}" if self.shape[i] > 0.3 else ""
        return (
            f"about {carriers} sample{'s make' if carriers > 1 else ' makes'} the variance{shape}"
        )


class Streamed:
    """A cell's nodes, all on the scale of their total."""

    def __init__(self, cell: Cell) -> None:
        self.cell, self.total = cell, cell.total
        self.nodes: Moments = rescaled(cell.nodes[0], self.total.exponent)

    def __contains__(self, name: str) -> bool:
        return name in self.cell.record.layout.columns

    def __getitem__(self, name: str) -> Columns:
        span, total, nodes = self.cell.record.layout.columns[name], self.total, self.nodes
        used = nodes.slice_count > 0
        fields = (nodes.slice_mean, nodes.slice_low, nodes.slice_high)
        mean, low, high = (field[:, span].swapaxes(1, 2)[used] for field in fields)
        whole = total.mean[span], total.sd[span], total.exponent[span], total.nonfinite[span]
        return Columns(self.cell.count, *whole, nodes.slice_count[used], mean, low, high)


def too_few(count: int, what: str = "sample") -> list[Finding]:
    message = f"With {count} {what}{'s' * (count > 1)} the spread is a guess. Run at least 30."
    return [Finding("too_short", None, message)] if count < _FEWEST else []


def nonfinite(names: Sequence[str], values: Columns) -> Iterator[Finding]:
    for i in np.flatnonzero(values.nonfinite).tolist():
        yield Finding(
            "nonfinite",
            names[i],
            f"{values.nonfinite[i]:,.0f} of {values.count:,} values are NaN or infinite where the "
            "weight is not 0, so there is no estimate. Find what causes them.",
        )


def thin(ess: np.ndarray, count: int, request: Request) -> np.ndarray:
    """Independent samples need fewer than chains, whose correlations must be estimated too."""
    return (ess > 0) & (ess < min(request.min_ess / 8, count / 2))


def weight_findings(
    weights: Columns, tails: Tails, i: int, name: str | None, request: Request
) -> Iterator[Finding]:
    """Why a self-normalised estimate from the weights in column `i` cannot be trusted."""
    count, ess = weights.count, weights.ess[i]
    if ess == 0:
        yield Finding(
            "no_weight",
            name,
            f"All {count:,} weights are 0: no sample fell where the target has any density. "
            "Move or widen the proposal.",
        )
    elif tails.heavy[i]:
        yield Finding(
            "heavy_tails",
            name,
            f"The weights have a heavy tail: {tails.evidence(i)}. The target has mass where the "
            "proposal seldom goes, so estimates may be far off and their errors too small. More "
            "samples may not help: use a wider proposal, or one with heavier tails.",
        )
    elif thin(ess, count, request):
        yield Finding(
            "low_ess",
            name,
            f"The {count:,} weighted samples are worth only {ess:.1f}, too few for an error bar. "
            "Run longer, or use a proposal closer to the target.",
        )
