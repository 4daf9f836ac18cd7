"""The empirical distribution of one column, from the histograms of its nodes.

Each draw is taken to lie at the top of its bucket, for which the distribution function is exact.
Estimates are then interpolated within a bucket, and intervals widened to take in the whole of it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mcdist.stats.chains.series import Figures
from mcdist.stats.distributions.empirical import Empirical
from mcdist.stats.distributions.sample import Sample
from mcdist.stats.streaming.histogram import Buckets, pooled

_POINTS_A_BUCKET = 4


class _Ranked:
    """The ordered draws, as an array that repeats each bucket's top, without its memory."""

    def __init__(self, tops: np.ndarray, through: np.ndarray) -> None:
        self._tops, self._through = tops, through

    def __getitem__(self, ranks: Any) -> Any:
        return self._tops[np.searchsorted(self._through, np.mod(ranks, self._through[-1]), "right")]


class Bucketed(Empirical):
    """`chains` has each chain's nodes in order, none empty. `span` bounds all their values."""

    def __init__(
        self, chains: Sequence[Sequence[Buckets]], independent: bool, span: tuple[float, float]
    ) -> None:
        self.nodes = [node for chain in chains for node in chain]
        self._each = np.array([len(chain) for chain in chains])
        self._whole = pooled(self.nodes)
        self.tally = self._whole.counts
        self._through = self.tally.cumsum()
        self.size = int(self._through[-1])
        low, high = self._whole.ends()
        self.low, self.high = np.clip(low, *span), np.clip(high, *span)
        self.low[self.high == np.inf] = np.inf
        with np.errstate(invalid="ignore"):
            self.width = np.nan_to_num(self.high - self.low)
        self._sizes = np.array([node.counts.sum() for node in self.nodes])
        lengths = np.add.reduceat(self._sizes, self._each.cumsum() - self._each)
        unknown = np.broadcast_to(np.nan, self.size)
        self.sample = Sample(unknown, None, None if independent else lengths)
        self.ordered: Any = _Ranked(self.high, self._through)
        self.plain, self._weights, self._times = independent, None, None

    def counts(self, levels: np.ndarray) -> np.ndarray:
        return np.append(0, self._through)[np.searchsorted(self.high, levels, "right")]

    def _distinct(self) -> np.ndarray:
        return self.high

    def _below_top(self) -> int:
        return self.size - int(self.tally[-1])

    def _heaviest(self) -> float:
        return 1 / self.size

    def _places(self, node: Buckets) -> np.ndarray:
        return np.searchsorted(self._whole.keys, node.keys >> (self._whole.shift - node.shift))

    def node_sums(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each node's sum of a value for each bucket, less its share; and each chain's nodes."""
        sums = np.array([values[self._places(node)] @ node.counts for node in self.nodes])
        return sums - self._sizes * (sums.sum() / self.size), self._each

    def _along_chains(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        keys = self._whole.keys[np.searchsorted(self._through, counts)]
        below = np.empty((len(counts), len(self.nodes)))
        for i, node in enumerate(self.nodes):
            reached = np.searchsorted(node.keys >> (self._whole.shift - node.shift), keys, "right")
            below[:, i] = np.append(0, node.counts.cumsum())[reached]
        return (below - np.outer(counts / self.size, self._sizes)) / self.size, self._each

    def _in_stretches(self, counts: np.ndarray, stretches: int) -> np.ndarray:
        firsts = np.unique(np.arange(stretches) * len(self.nodes) // stretches)
        return np.add.reduceat(self._along_chains(counts)[0], firsts, axis=1)

    def _at_rank(self, ranks: np.ndarray) -> np.ndarray:
        at = np.searchsorted(self._through, ranks, "right")
        return self.high[at] - self.width[at] * (self._through[at] - ranks - 0.5) / self.tally[at]

    def spread(self, probs: np.ndarray) -> np.ndarray:
        """As `inverse`, with each bucket's draws spread evenly over it."""
        return self._at_rank(np.clip(np.ceil(probs * self.size - 1e-9), 1, self.size) - 1)

    def quantiles(self, probs: np.ndarray, level: float, ess: np.ndarray | None = None) -> Figures:
        found = super().quantiles(probs, level, ess)
        low = found["ci_low"]
        low = np.where(low > -np.inf, self.low[np.searchsorted(self.high, low)], low)
        width = self.width[np.searchsorted(self.high, self.inverse(probs))]
        return found | {"ci_low": low, "mcse": np.hypot(found["mcse"], width / np.sqrt(12))}

    def shares(self, levels: np.ndarray) -> np.ndarray:
        at = np.minimum(np.searchsorted(self.high, levels, "right"), len(self.high) - 1)
        inside = (self.low[at] <= levels) & (levels < self.high[at])
        with np.errstate(all="ignore"):
            part = np.where(inside, (levels - self.low[at]) / self.width[at], 0.0)
        return (self.counts(levels) + part * self.tally[at]) / self.size

    def cdf(self, levels: np.ndarray, level: float) -> Figures:
        at = np.minimum(np.searchsorted(self.high, levels), len(self.high) - 1)
        tops = np.where(self.low[at] <= levels, np.maximum(self.high[at], levels), levels)
        both = super().cdf(np.append(levels, tops), level)
        under = {name: values[: len(levels)] for name, values in both.items()}
        over = {name: values[len(levels) :] for name, values in both.items()}
        doubt = (over["cdf"] - under["cdf"]) / np.sqrt(12)
        return under | {
            "cdf": self.shares(levels),
            "mcse": np.hypot(np.maximum(under["mcse"], over["mcse"]), doubt),
            "ci_high": over["ci_high"],
            "band_high": over["band_high"],
        }

    def points(self, nodes: slice = slice(None)) -> tuple[Sample, int]:
        """Weighted points that stand for the draws of some nodes, and the number of those."""
        tally = np.zeros(len(self.high))
        for node in self.nodes[nodes]:
            tally += np.bincount(self._places(node), node.counts, len(tally))
        steps, held = (np.arange(_POINTS_A_BUCKET) + 0.5) / _POINTS_A_BUCKET, tally > 0
        values = self.low[held, None] + self.width[held, None] * steps
        weights = np.repeat(tally[held] / (tally.sum() * _POINTS_A_BUCKET), _POINTS_A_BUCKET)
        return Sample(values.reshape(-1, 1), weights), int(tally.sum())
