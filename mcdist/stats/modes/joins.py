"""Joining the parts of a cloud again, unless a valley between them stands up to scrutiny."""

from __future__ import annotations

import contextlib
import itertools
from functools import cached_property

import numpy as np
from scipy import linalg, optimize

from mcdist.stats.chains.autocorrelation import memory
from mcdist.stats.chains.convergence import normal_scores
from mcdist.stats.chains.series import Series
from mcdist.stats.modes.climb import LogDensity
from mcdist.stats.modes.cuts import DIP, Cloud
from mcdist.stats.modes.ellipsoids import bulk, evenly, reach
from mcdist.stats.modes.islands import are_apart
from mcdist.stats.modes.valleys import deepest

EVIDENCE = 10.0
"""The log likelihood ratio, in effective draws, that each side of a valley needs."""

WANDERING = 4.0
"""The effective draws that a chain can seem to have while it only wanders."""

_NEIGHBOURS = 4
_DISTANT = 40.0  # a squared distance: nine standard deviations, between equal parts
_ISLAND = 30.0  # effective draws in every column, for a gap with no plane in it to count


def as_series(values: np.ndarray, chain: np.ndarray) -> Series:
    """Values shaped (point,) or (point, column), from these chains in order."""
    columns = np.ascontiguousarray(values.reshape(len(chain), -1).T, float)
    return Series(columns, np.unique(chain, return_counts=True)[1])


def times(values: np.ndarray, chain: np.ndarray) -> np.ndarray:
    """Each column's autocorrelation time, by ranks. Chains that disagree lengthen it."""
    series = as_series(values, chain)
    halves = series.split()
    if halves.total < max(8, series.total / 2):
        return np.ones(series.columns)
    found = np.full(series.columns, float(series.total))
    if (varies := halves.varies()).any():
        found[varies] = memory(normal_scores(halves[varies])).time
    return np.maximum(found, 1.0)


class Part:
    """Some draws of a cloud, with their shape and memory worked out once."""

    def __init__(self, cloud: Cloud, index: np.ndarray) -> None:
        self.cloud, self.index = cloud, index
        self.sample = cloud.distinct(index, 3000)
        self.points = cloud.points[self.sample]
        self.shape = bulk(self.points)
        distance = self.shape.distance(self.points)
        body = distance <= max(2 * reach(self.points.shape[1]), np.median(distance))
        self.body, self.chain = self.points[body], cloud.chain[self.sample[body]]

    @cached_property
    def _times(self) -> np.ndarray:
        return times(self.body, self.chain)

    @property
    def slowest(self) -> float:
        """Effective draws in the column that has fewest."""
        return len(self.body) / self._times.max()

    def effective(self, way: np.ndarray) -> float:
        """Effective draws along a direction, less those that mere wandering would show.

        A direction fitted to slow chains is one in which they happen to look quick, so the
        columns that it is made of have their say too.
        """
        loads = way**2 * self.shape.scatter.diagonal()
        time = max(times(self.body @ way, self.chain)[0], loads @ self._times / loads.sum())
        return max(0.0, len(self.body) / time - WANDERING * (1 - 1 / time))

    @cached_property
    def summit(self) -> tuple[np.ndarray, float]:
        """The highest of the centre and some draws, and its log density."""
        assert self.cloud.logp is not None
        points = np.vstack([self.shape.center, evenly(self.points, 100)])
        heights = self.cloud.logp(points)
        return points[heights.argmax()], float(heights.max())


def _discriminant(a: Part, b: Part) -> tuple[np.ndarray, float]:
    """Fisher's direction from `a` to `b`, and their squared distance along it."""
    gap, scatter = b.shape.center - a.shape.center, a.shape.scatter + b.shape.scatter
    scale = np.sqrt(scatter.diagonal())
    way = np.linalg.solve(scatter / np.outer(scale, scale), gap / scale) / scale
    return way, float(way @ gap)


class _Passed(Exception):
    """The search for a pass has found one."""


def _has_pass(logp: LogDensity, a: Part, b: Part) -> bool:
    """Whether one can get from summit to summit, on any curve, without going much lower.

    Every curve crosses the plane through the lowest point of the straight line, so the highest
    point of that plane bounds them all.
    """
    (start, first), (end, second) = a.summit, b.summit
    level = min(first, second) - DIP
    ends = np.geomspace(1e-3, 0.04, 8)
    line = start + np.r_[ends, np.linspace(0.05, 0.95, 31), 1 - ends][:, None] * (end - start)
    heights = logp(line)
    if heights.min() >= level:
        return True
    if len(start) == 1:
        return False
    lowest = np.flatnonzero(heights == heights.min())
    low = line[lowest[len(lowest) // 2]]
    root = np.linalg.cholesky(a.shape.scatter + b.shape.scatter)
    gap = linalg.solve_triangular(root, end - start, lower=True)
    plane = root @ linalg.null_space(gap[None])

    def depth(step: np.ndarray) -> float:
        height = logp((low + plane @ step)[None])[0]
        if height >= level:
            raise _Passed
        return min(np.log1p(level - height), 1e3)

    size = plane.shape[1]
    tries = np.vstack([np.eye(size), -np.eye(size)]) * np.linalg.norm(gap) / 2
    tries = np.vstack([np.zeros(size), tries, tries / 2])
    best = tries[logp(low + tries @ plane.T).argmax()]
    with contextlib.suppress(_Passed):
        options = {"maxfev": 100 + 60 * size, "xtol": 1e-2, "ftol": 1e-3}
        optimize.minimize(depth, best, method="Powell", options=options)
        return False
    return True


def _judge(cloud: Cloud, a: Part, b: Part) -> list[Part] | None:
    """None if two parts are separate modes; otherwise those of them to keep, as one."""
    way, distance = _discriminant(a, b)
    if distance < _DISTANT and min(a.slowest, b.slowest) >= _ISLAND:
        scale = np.sqrt(a.shape.scatter.diagonal() + b.shape.scatter.diagonal())
        if are_apart(a.points / scale, b.points / scale):
            return None
    if not distance > 0:
        return [a, b]
    # Both are thinned alike, so that their densities can be compared.
    sizes = len(a.index), len(b.index)
    most = int(np.clip(200 * max(sizes) / min(sizes), 6000, 30_000))
    sample = cloud.distinct(np.union1d(a.index, b.index), most)
    points, in_a = cloud.points[sample], np.isin(sample, a.index)
    line = (points - a.shape.center) @ way
    between = (0.0, distance)
    counts = np.maximum([in_a.sum(), (~in_a).sum()], 1)
    effective = np.array([a.effective(way), b.effective(way)])
    worth = np.minimum(effective / counts, 1.0)
    valley = deepest(line[None], (worth[0], worth[1]), between)[0]
    # Counts in windows make little of a gap that is many standard deviations wide.
    needed = np.where((distance > _DISTANT) & (effective >= WANDERING), 0.3, 1.0) * EVIDENCE
    # And with few draws in many dimensions, some direction always shows a gap.
    strong = (valley.evidence >= needed) & (distance * effective >= 20 * (len(way) - 1))
    if all(strong):
        return [a, b] if cloud.is_ridge(valley, line, points) else None
    if cloud.logp is not None and not _has_pass(cloud.logp, a, b):
        return None
    # A stray stretch of chain far from a sound mode would spoil that mode's shape and memory.
    if any(strong) and distance > _DISTANT:
        return [a if strong[0] else b]
    return [a, b]


def join_up(cloud: Cloud, indices: list[np.ndarray]) -> list[Part]:
    """The modes that these parts make. Stray draws may be in none."""
    parts = dict(enumerate(Part(cloud, index) for index in indices))
    names = itertools.count(len(parts))
    distances: dict[tuple[int, int], float] = {}
    separate: set[tuple[int, int]] = set()
    while True:
        pairs = list(itertools.combinations(parts, 2))
        for i, j in pairs:
            if (i, j) not in distances:
                distances[i, j] = _discriminant(parts[i], parts[j])[1]
        met = dict.fromkeys(parts, 0)
        for i, j in sorted(pairs, key=distances.__getitem__):
            near = min(met[i], met[j]) < _NEIGHBOURS
            met[i], met[j] = met[i] + 1, met[j] + 1
            if not near or (i, j) in separate:
                continue
            if (kept := _judge(cloud, parts[i], parts[j])) is None:
                separate.add((i, j))
                continue
            if len(kept) == 1:
                del parts[j if kept[0] is parts[i] else i]
            else:
                parts[next(names)] = Part(cloud, np.union1d(parts.pop(i).index, parts.pop(j).index))
            break
        else:
            return list(parts.values())
