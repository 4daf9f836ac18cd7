"""What the streamed statistics of weighted samples say of their spread and their tails."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mcdist.analysis.estimators.base import Cell, Request
from mcdist.analysis.findings import Finding
from mcdist.stats.streaming.moments import Moments, rescaled
from mcdist.stats.weights import LN2, pareto_k

_CARRIERS = 40  # a variance that more samples than this make up is well enough known
_FEWEST = 10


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
        shapes = [
            (pareto_k(column, self.count), pareto_k(column, self.count, abs(mean)))
            for column, mean in zip(maxima.T, self.mean, strict=True)
        ]
        with np.errstate(all="ignore"):
            fourth = self.power_sum(4)
            if peaks is not None:
                fourth = np.fmax(fourth, ((np.fmax(peaks - self.mean, 0) / self.sd) ** 4).sum(0))
            # Rounding alone may make equal weights differ, in any pattern.
            varies = self.sd > 1e-9 * np.abs(self.mean)
            carriers = np.where(varies, float(self.count) ** 2 / fourth, np.inf)
        shape, beyond = np.array(shapes).T
        return Tails(self.count, shape, beyond, carriers)


@dataclass(frozen=True, eq=False)
class Tails:
    """Pareto k, the same measured from the mean, and about how many samples make the variance.

    The limits part a normal proposal for a Cauchy target from lognormal weights and squared
    normals, whose fitted k is high in a small sample but falls as it grows.
    """

    count: int
    shape: np.ndarray
    beyond: np.ndarray
    carriers: np.ndarray

    @property
    def heavy(self) -> np.ndarray:
        """Which columns of weights have tails that spoil an error."""
        limit = max(0.6, 0.8 * (1000 / self.count) ** 0.18)
        return self._spoilt((self.shape > 0.5) | (self.beyond > limit), 4)

    def heavy_products(self, weights_are_heavy: bool) -> np.ndarray:
        """The same for weight x value, where heavy weights leave less benefit of the doubt."""
        if weights_are_heavy:
            return self._spoilt(self.shape > 0.25, 4)
        return self._spoilt(self.shape > 0.5 + 0.4 * (1000 / self.count) ** 0.3, 2)

    def _spoilt(self, long: np.ndarray, fewest: float) -> np.ndarray:
        lone = (self.carriers < (fewest if self.count >= 1000 else 1.25)) & (self.count >= 100)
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
