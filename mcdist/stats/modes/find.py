"""The modes of a cloud of draws, as regions that fill the space, and the chains' paths among them.

The cloud is cut wherever a projection shows a valley (`cuts`), the parts are joined again unless
the valley survives autocorrelation and the log density (`joins`), and a narrow mode inside a wide
one is told by its height (`layers`). A mixture fitted to each mode then says which mode any
point belongs to.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mcdist.stats.modes.cuts import FEWEST, MOST_PARTS, Cloud, cut_up
from mcdist.stats.modes.ellipsoids import Mixture, evenly, fit_mixture, reach
from mcdist.stats.modes.joins import Part, join_up
from mcdist.stats.modes.layers import layers

_SURE = np.log(100)  # the odds on a mode at which a chain has surely arrived in it


@dataclass(frozen=True, eq=False)
class Regions:
    """A point belongs to the mode whose mixture, times its size, is highest there."""

    mixtures: list[Mixture]
    sizes: np.ndarray

    def assign(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's mode, and the log odds on it against the runner-up."""
        label = np.zeros(len(points), int)
        if len(self.sizes) == 1:
            return label, np.full(len(points), np.inf)
        best, second = np.full((2, len(points)), -np.inf)
        for mode, (mixture, size) in enumerate(zip(self.mixtures, self.sizes, strict=True)):
            height = mixture.log_density(points) + np.log(size)
            label[height > best] = mode
            best, second = np.maximum(best, height), np.maximum(second, np.minimum(best, height))
        return label, best - second


@dataclass(frozen=True, eq=False)
class Modes:
    regions: Regions
    label: np.ndarray  # of each draw; -1 until its chain first settles in a mode
    sure: np.ndarray  # whether the draw is well inside its mode
    capped: bool = False  # whether the search stopped at its limit

    @property
    def count(self) -> int:
        return len(self.regions.sizes)

    @property
    def share(self) -> np.ndarray:
        """Each mode's share of the draws that are in one."""
        counts = np.bincount(self.label + 1, minlength=self.count + 1)[1:]
        return counts / counts.sum()

    def travels(self, chain: np.ndarray, chains: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each mode, the chains that settled there first and the crossings into it; and
        which modes each chain visited, shaped (chain, mode)."""
        label, chain = self.label[self.sure], chain[self.sure]
        first = np.diff(chain, prepend=-1) != 0
        crossed = ~first & (np.diff(label, prepend=-1) != 0)
        visited = np.zeros((chains, self.count), bool)
        visited[chain, label] = True
        starts, entries = (np.bincount(label[at], minlength=self.count) for at in (first, crossed))
        return starts, entries, visited


def _tidied(cloud: Cloud, parts: list[Part]) -> list[np.ndarray]:
    """Each part's draws, after handing over the scraps of other modes that a plane cut off."""
    label = np.full(len(cloud.points), -1)
    limit = reach(cloud.points.shape[1])
    for mode, part in enumerate(parts):
        label[part.index] = mode
        far = part.index[part.shape.distance(cloud.points[part.index]) > limit]
        heights = [
            other.shape.log_t(other.shape.distance(cloud.points[far]), 8.0)
            + np.log(len(other.index))
            for other in parts
        ]
        if len(far) <= len(part.index) - FEWEST:
            label[far] = np.argmax(heights, axis=0)
    return [np.flatnonzero(label == mode) for mode in range(len(parts))]


def _settled(cloud: Cloud, regions: Regions, members: list[np.ndarray], capped: bool) -> Modes:
    """Label every draw, and leave out each chain's way in from its start."""
    label, odds = regions.assign(cloud.points)
    sizes = np.bincount(label, minlength=len(members))
    if len(kept := np.flatnonzero(sizes >= min(FEWEST, sizes.max()))) < len(members):
        fewer = Regions([regions.mixtures[k] for k in kept], regions.sizes[kept])
        return _settled(cloud, fewer, [members[k] for k in kept], capped)

    _, begins, lengths = np.unique(cloud.chain, return_index=True, return_counts=True)
    late = np.arange(len(label)) >= np.repeat(begins + lengths // 2, lengths)
    sure, deep = np.zeros((2, len(label)), bool)
    for mode, index in enumerate(members):
        # Burn-in is at the start, so the second halves of the chains show the mode's extent.
        part = Part(cloud, index[late[index]] if late[index].mean() > 0.25 else index)
        mine = np.flatnonzero(label == mode)
        distance = part.shape.distance(cloud.points[mine])
        typical, far = np.quantile(part.shape.distance(cloud.points[part.index]), [0.8, 0.99])
        clear = odds[mine] >= min(_SURE, np.quantile(odds[mine], 0.5, method="lower"))
        sure[mine] = clear & (distance <= max(1.5 * far, 2 * reach(cloud.points.shape[1])))
        deep[mine] = sure[mine] & (distance <= typical)
        sure[mine[np.argmax(np.where(clear, -distance, -np.inf))]] = True
    for begin, end in zip(begins, begins + lengths, strict=True):
        if not sure[begin : begin + 3].any():
            arrivals = np.flatnonzero((deep if deep[begin:end].any() else sure)[begin:end])
            arrival = begin + arrivals[0] if len(arrivals) else end
            label[begin:arrival], sure[begin:arrival] = -1, False
    return Modes(regions, label, sure, capped)


def find_modes(cloud: Cloud, rng: np.random.Generator) -> Modes:
    """The modes of a cloud whose columns are of moderate size and have no ties."""
    everything, one = np.arange(len(cloud.points)), Regions([], np.ones(1))
    if cloud.points.shape[1] == 0:
        return Modes(one, np.zeros_like(everything), np.ones(len(everything), bool))
    indices = cut_up(cloud, rng)
    parts = join_up(cloud, indices) if len(indices) > 1 else []
    members = _tidied(cloud, parts) if len(parts) > 1 else [everything]
    members = [layer for index in members for layer in layers(cloud, index)]
    if len(members) < 2:
        return _settled(cloud, one, [everything], False)
    mixtures = [fit_mixture(cloud.points[evenly(index, 2400)], rng) for index in members]
    regions = Regions(mixtures, np.array([len(index) for index in members]))
    return _settled(cloud, regions, members, len(indices) >= MOST_PARTS)
