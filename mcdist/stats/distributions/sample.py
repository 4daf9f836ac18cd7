"""Draws of one distribution, with their weights and the chains that they lie in."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from mcdist.stats.chains.batch_means import Batcher
from mcdist.stats.chains.series import Series


@dataclass(frozen=True, eq=False)
class Sample:
    """Draws end to end along axis 0, none NaN.

    Attributes
    ----------
    weights
        Summing to 1, or None if they are equal. With `tail`, likelihood ratios over their number.
    lengths
        Of the chains, or None if the draws are independent.
    tail
        "upper" or "lower": estimate from the weights on that side of each level alone.
    shrinkage
        For nested sampling, each draw's step in log volume.
    """

    values: np.ndarray
    weights: np.ndarray | None = None
    lengths: np.ndarray | None = None
    tail: str | None = None
    shrinkage: np.ndarray | None = None

    @property
    def size(self) -> int:
        return len(self.values)

    @property
    def shares(self) -> np.ndarray:
        return np.full(self.size, 1 / self.size) if self.weights is None else self.weights

    @property
    def kish(self) -> float:
        """The effective size that the weights alone leave."""
        w = self.weights
        return float(self.size if w is None else 1 / np.square(w / w.sum()).sum())

    def stretches(self, count: int) -> np.ndarray:
        """Each draw's number among `count` batches that are as nearly independent as can be."""
        index, count = np.arange(self.size), min(count, self.size)
        return index % count if self.lengths is None else index * count // self.size


def looks_independent(sample: Sample) -> bool:
    """Whether batches of no length vary more than they should. False for under 2% of orders."""
    if sample.size < 8:
        return True
    shares, least = sample.shares, []
    for column in sample.values.reshape(sample.size, -1).T:
        cuts = np.quantile(column, [0.1, 0.5, 0.9], method="lower")[:, None]
        below = np.where(cuts < column.max(), column <= cuts, column < cuts)
        gaps = shares * (below - below @ shares[:, None] / shares.sum())
        series = Series(gaps, np.array([sample.size]))
        if (varies := series.varies()).any():
            ladder = Batcher(series[varies].standardised()[0]).ladder(2.0)
            df = ladder.batches - 1
            least.extend(special.chdtrc(df, ladder.variance * df).flat)
    return not least or min(least) * len(least) > 0.02
