"""The errors of linear combinations of means, and the best coefficients for controls."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from mcdist.stats.chains.batch_means import Batcher, mean_error
from mcdist.stats.chains.series import SHORTEST, Series
from mcdist.stats.chains.skewness import skew_of_chain_mean

_CHANCE = 0.001  # of leaving a sound level for a coarser one, on either side
_COLLINEAR = 1e-11  # an eigenvalue of a correlation matrix that is rounding and not signal
_JUDGED = 60  # stretches, below which a few may dominate by chance


class Error(NamedTuple):
    """One entry for each combination."""

    mcse: np.ndarray
    sd: np.ndarray  # of one draw
    df: np.ndarray
    skew: np.ndarray  # of the mean
    carriers: np.ndarray  # about how many stretches make up the variance; NaN if not judged

    def unless(self, mask: np.ndarray, other: Error) -> Error:
        return Error(*(np.where(mask, new, old) for old, new in zip(self, other, strict=True)))


@dataclass(frozen=True, eq=False)
class Gaps:
    """How far the means of disjoint stretches of `count` draws lie from the means of all.

    `values` is shaped (column, stretch), and `shares` holds each stretch's share of the draws.
    Stretches are independent, or else equal and consecutive within chains of these `lengths`.
    """

    values: np.ndarray
    shares: np.ndarray
    count: float
    lengths: np.ndarray | None = None

    def like(self, values: np.ndarray) -> Gaps:
        """Other columns on the same stretches."""
        return Gaps(values, self.shares, self.count, self.lengths)

    def error(self) -> Error:
        """Of each column's mean. It is NaN if there are too few stretches."""
        size, blank = len(self.shares), np.full(len(self.values), np.nan)
        chained = self.lengths is not None and len(self.lengths) == 1
        if size < (SHORTEST if chained else 2):
            return Error(blank, blank, blank, blank, blank)
        scaled, unit = normalised(self.values)
        if self.lengths is not None:
            return self._chain_error(Series(scaled, self.lengths), unit)
        parts = scaled * self.shares
        mcse = unit * np.sqrt((parts * scaled).sum(axis=1) / (size - 1))
        squares = parts * parts
        with np.errstate(all="ignore"):
            skew = (squares * parts).sum(axis=1) / squares.sum(axis=1) ** 1.5
            carriers = squares.sum(axis=1) ** 2 / (squares * squares).sum(axis=1)
        df = np.full(len(mcse), size - 1.0)
        return Error(mcse, mcse * self.count**0.5, df, skew, carriers if size >= _JUDGED else blank)

    def _chain_error(self, series: Series, unit: np.ndarray) -> Error:
        varies = series.varies()
        mcse, sd, skew = np.zeros((3, series.columns))
        df = np.full(series.columns, series.total - 1.0)
        if varies.any():
            standard, _, spread = series[varies].standardised()
            found = mean_error(standard)
            variance = np.maximum(found.variance, 1 / series.total)
            sd[varies], df[varies] = spread * unit[varies], found.df
            mcse[varies] = sd[varies] * np.sqrt(variance * self.shares[0])
            # The time in draws is at most this, which it would be if each stretch were constant.
            time = variance * self.count / series.total
            skew[varies] = skew_of_chain_mean(standard, variance, time)
        blank = np.full(series.columns, np.nan)
        return Error(mcse, sd if series.total == self.count else blank, df, skew, blank)

    def factor(self, least: int) -> np.ndarray:
        """F, shaped (column, batch), such that F @ F.T is the covariance of the means.

        Along chains the batches outlast the correlations, unless that leaves fewer than `least`.
        """
        if self.lengths is None or len(self.shares) < SHORTEST:
            return self.values * np.sqrt(self.shares / max(1, len(self.shares) - 1))
        standard, _, spread = Series(self.values, self.lengths).standardised()
        length = mean_error(standard[spread > 0]).length.max() if spread.any() else 1.0
        sums, sizes = Batcher(standard).batches(max(1.0, min(length, standard.total / least)))
        return spread[:, None] * (sums * np.sqrt(self.shares[0] / sizes / (len(sizes) - 1)))


def normalised(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows scaled so that their powers neither overflow nor vanish, and each row's unit."""
    unit = np.abs(values).max(axis=1, initial=0.0)
    return values / np.where(unit > 0, unit, 1.0)[:, None], unit


def norm(values: np.ndarray) -> np.ndarray:
    """The length of each row."""
    with np.errstate(invalid="ignore"):
        scaled, unit = normalised(values)
    return unit * np.sqrt((scaled * scaled).sum(axis=1))


def settled(levels: Sequence[Error]) -> Error:
    """The first of these errors, from ever longer stretches, that no later one contradicts.

    Two cells use the same stream for a batch, but may use it up at different rates. A sample then
    resembles some other sample of the other cell, and only whole batches are independent pairs.
    """
    best = levels[0]
    for coarser in levels[1:]:
        with np.errstate(all="ignore"):
            chance = special.chdtr(coarser.df, coarser.df * (coarser.mcse / best.mcse) ** 2)
        best = best.unless((np.abs(chance - 0.5) > 0.5 - _CHANCE) & (coarser.df >= 3), coarser)
    return best


class Fit(NamedTuple):
    """A regression on controls, in the units of the covariances that it was given."""

    coefficients: np.ndarray  # (target, control)
    rank: int
    distance: float  # the squared Mahalanobis length of the controls' misses
    conflict: float  # the length, in standard errors, of the part that collinearity rules out


def regress(among: np.ndarray, across: np.ndarray, misses: np.ndarray) -> Fit:
    """The least coefficients that do best, from the covariances among controls and with targets.

    `across` is shaped (target, control), and `misses` holds each control's mean less its known one.
    """
    scale = np.sqrt(among.diagonal())
    spreads, axes = np.linalg.eigh(among / np.outer(scale, scale))
    real = spreads > _COLLINEAR
    whiten = axes[:, real] / np.sqrt(spreads[real]) / scale[:, None]
    with np.errstate(over="ignore"):
        return Fit(
            across @ whiten @ whiten.T,
            int(real.sum()),
            float(((misses @ whiten) ** 2).sum()),
            float(np.linalg.norm(misses / scale @ axes[:, ~real])),
        )


def refitted(
    targets: np.ndarray, controls: np.ndarray, doubt: np.ndarray, misses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The jackknife of a regression's intercept: its error over the residuals' own, and its skew.

    The first three are factors of covariances: of the means, shaped (column, batch), and of the
    known means. A batch far out in the controls pulls the fit to itself, and so hides its
    residual. Leaving it out of the fit shows that.
    """
    batches = controls.shape[1]
    among = controls @ controls.T + doubt @ doubt.T
    solved = regress(among, controls.T, misses).coefficients  # (batch, control)
    residuals = normalised(targets - targets @ solved @ controls)[0]
    leverage = 1 / batches + (solved * controls.T).sum(axis=1)
    with np.errstate(all="ignore"):
        pulls = residuals * (np.sqrt(1 - 1 / batches) - solved @ misses)
        pulls /= np.maximum(1 - leverage, 1 / batches)
        pulls -= pulls.mean(axis=1, keepdims=True)
        squares = (pulls**2).sum(axis=1)
        ratio = np.sqrt(squares * (1 - 1 / batches) / (residuals**2).sum(axis=1))
        return ratio, (pulls**3).sum(axis=1) / squares**1.5
