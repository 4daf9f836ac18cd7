"""R-hat, effective sample size and the errors that follow, as R's posterior defines them.

Each function takes finite columns that vary, and gives one number a column.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from mcdist.stats.chains.autocorrelation import memory
from mcdist.stats.chains.ranks import merge_runs, scores, sort
from mcdist.stats.chains.series import Series, sum_of_squares

TAILS = (0.05, 0.95)


def normal_scores(series: Series) -> Series:
    """Each draw replaced by the normal quantile of its rank. Ties share their mean rank."""
    return series.like(scores(*sort(series.values)))


class Ranked:
    """One sort of the split chains, shared by everything that depends on ranks."""

    def __init__(self, series: Series) -> None:
        self.halves = series.split()
        self._sorted, self._order = sort(self.halves.values)
        whole = self.halves.total == series.total
        self.ordered = self._sorted if whole else np.sort(series.values, axis=1)

    def bulk(self) -> Series:
        """Normal scores of the split chains."""
        return self.halves.like(scores(self._sorted, self._order))

    def folded(self) -> Series:
        """Normal scores of the distance from the median, which shows differences in spread."""
        total = self.ordered.shape[1]
        median = self.ordered[:, (total - 1) // 2] / 2 + self.ordered[:, total // 2] / 2
        with np.errstate(over="ignore"):
            distance = np.abs(self._sorted - median[:, None])
        return self.halves.like(scores(*merge_runs(distance, self._order)))

    def ess_quantile(self, prob: float) -> np.ndarray:
        """The ESS of the indicator of lying at or below the quantile."""
        cut = self.ordered[:, [int((self.ordered.shape[1] - 1) * prob + 1e-9)]]
        below = self.halves.values <= cut
        # With ties at the top every draw is at or below. The step to judge is then the one up.
        top = cut[:, 0] == self.ordered[:, -1]
        below[top] = self.halves.values[top] < cut[top]
        return ess_of(self.halves.like(below))

    def ess_tail(self) -> np.ndarray:
        return np.minimum(*(self.ess_quantile(prob) for prob in TAILS))

    def mcse_quantile(self, prob: float) -> np.ndarray:
        """Half the distance between the order statistics one standard error to either side."""
        ess, total = self.ess_quantile(prob), self.ordered.shape[1]
        low, high = special.betaincinv(
            ess * prob + 1, ess * (1 - prob) + 1, [[0.1586553], [0.8413447]]
        )
        rows = np.arange(len(ess))
        first = np.maximum(np.floor(low * total), 1).astype(int) - 1
        last = np.minimum(np.ceil(high * total), total).astype(int) - 1
        return self.ordered[rows, last] / 2 - self.ordered[rows, first] / 2


def rhat_of(series: Series) -> np.ndarray:
    """Gelman and Rubin's R-hat of tame columns: infinite if chains differ and none moves."""
    squares = sum_of_squares(series.deviations())
    between = series.between_variance()
    within = squares / (series.total - series.chains)
    with np.errstate(divide="ignore", invalid="ignore"):
        rhat = np.sqrt((squares / series.total + between) / within)
    # Rounding leaves a trace of variance in a constant chain, and between equal ones.
    still = within < 1e-22
    return np.where(still, np.where(between < 1e-22, 1.0, np.inf), rhat)


def ess_of(series: Series) -> np.ndarray:
    """The effective sample size for the mean of tame columns. A constant is fully effective."""
    varies = series.varies()
    time = np.ones(series.columns)
    if varies.any():
        time[varies] = memory(series[varies]).time
    return series.total / time


def rhat_rank(series: Series) -> np.ndarray:
    ranked = Ranked(series)
    return np.maximum(rhat_of(ranked.bulk()), rhat_of(ranked.folded()))


def rhat_nested(series: Series, groups: np.ndarray) -> np.ndarray:
    """Margossian and others' R-hat. `groups` numbers each chain's superchain from 0."""
    series = series.standardised()[0]
    means = series.chain_means
    variances = np.square(series.deviations()).sum(axis=2) / np.maximum(series.lengths - 1, 1)
    members = [groups == group for group in range(groups.max() + 1)]
    centres = np.stack([means[:, chains].mean(axis=1) for chains in members])
    within = np.mean(
        [
            variances[:, chains].mean(axis=1) + means[:, chains].var(1, ddof=int(chains.sum() > 1))
            for chains in members
        ],
        axis=0,
    )
    return np.where(
        within < 1e-22, np.inf, np.sqrt(1 + centres.var(axis=0, ddof=1) / np.fmax(within, 1e-22))
    )


def ess_mean(series: Series) -> np.ndarray:
    return ess_of(series.standardised()[0].split())


def _squares(series: Series) -> tuple[Series, np.ndarray]:
    """Squared standard scores, and the standard deviation. Rounding is not left as variation."""
    standard, _, sd = series.standardised()
    squares = standard.values**2
    squares[np.ptp(squares, axis=1) < 1e-12] = 1.0
    return series.like(squares), sd


def ess_sd(series: Series) -> np.ndarray:
    return ess_of(_squares(series)[0].split())


def mcse_mean(series: Series) -> np.ndarray:
    standard, _, sd = series.standardised()
    return sd * np.sqrt(series.total / (series.total - 1) / ess_of(standard.split()))


def mcse_sd(series: Series) -> np.ndarray:
    """By the delta method from the error of the variance, with no assumption of normality."""
    squares, sd = _squares(series)
    return sd * np.sqrt(squares.values.var(axis=1) / ess_of(squares.split())) / 2
