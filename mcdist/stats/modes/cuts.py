"""Cutting a cloud of draws along planes that run through valleys. It errs towards too many cuts."""

from __future__ import annotations

import heapq
from dataclasses import dataclass

import numpy as np

from mcdist.stats.modes.climb import LogDensity
from mcdist.stats.modes.ellipsoids import Ellipsoid, evenly, spread_of
from mcdist.stats.modes.islands import island
from mcdist.stats.modes.valleys import DEPTH, Valley, deepest, inside, is_shadow, liveliness

MOST_PARTS = 256
FEWEST = 6
"""The fewest distinct draws that can make a mode."""

DIP = 1.0
"""How far logp must fall between two modes, where the draws alone cannot show a valley."""

_EVIDENCE = 8.0
_SEEDS = 12  # starts for each kind of search for a direction
_TRIED = 12  # valleys looked at closely; beyond these, only one with an empty floor counts


@dataclass(frozen=True, eq=False)
class Cloud:
    """Finite draws shaped (point, column), chain after chain, each in the order drawn."""

    points: np.ndarray
    chain: np.ndarray
    logp: LogDensity | None = None

    def distinct(self, index: np.ndarray, most: int) -> np.ndarray:
        """An even sample of `index`, less the draws that repeat the one before."""
        index = evenly(index, most)
        points = self.points[index]
        return index[np.r_[True, (points[1:] != points[:-1]).any(axis=1)]]

    def dips(self, start: np.ndarray, end: np.ndarray) -> bool:
        """Whether the log density, if there is one, has a valley on this straight line."""
        if self.logp is None:
            return False
        heights = self.logp(start + np.linspace(0, 1, 15)[:, None] * (end - start))
        return bool(heights.min() < heights[[0, -1]].min() - DIP)

    def is_ridge(self, valley: Valley, line: np.ndarray, points: np.ndarray) -> bool:
        """Whether the draws in the floor of a projection's valley are not in a low place."""
        if is_shadow(valley, line, points):
            return True
        if self.logp is None or (found := valley.slabs(line)) is None:
            return False
        slabs = [points[mask] for mask in found[0]]
        if len(slabs[0]) < 10:
            return False
        floor, *peaks = (
            np.quantile(self.logp(evenly(slab, 200)), [0.25, 0.5, 0.75], method="nearest")
            for slab in slabs
        )
        if not np.isfinite([floor, *peaks]).all():
            return False
        noise = (floor[2] - floor[0]) / np.sqrt(min(200, len(slabs[0])))
        return bool(floor[1] - noise > min(peak[1] for peak in peaks) + np.log(DEPTH))


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)


def _pursued(white: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Directions far from normal, by FastICA: even modes are flat-topped, uneven ones skew."""
    far = white[np.argsort((white**2).sum(axis=1))[-_SEEDS // 2 :]]
    white = evenly(white, max(3000, 150 * white.shape[1])).astype(np.float32)
    seeds = _unit(white[rng.integers(len(white), size=2 * _SEEDS)])
    flat, skew = seeds[:_SEEDS], np.vstack([seeds[_SEEDS:], _unit(far).astype(np.float32)])
    for step in range(16):
        bent = np.tanh(1.5 * flat @ white.T)
        flat = _unit(bent @ white - 1.5 * (1 - bent**2).sum(axis=1)[:, None] * flat)
        if step < 6:
            skew = _unit((skew @ white.T) ** 2 @ white)
    return np.vstack([flat, skew, _unit(far), seeds])


def _slow(white: np.ndarray, chain: np.ndarray) -> np.ndarray:
    """Directions in which chains, or stretches of them, differ most."""
    found = []
    for block in (chain, chain * 64 + np.arange(len(chain)) * 64 // len(chain)):
        starts = np.flatnonzero(np.r_[True, block[1:] != block[:-1]])
        scaled = (
            np.add.reduceat(white, starts) / np.sqrt(np.diff(starts, append=len(block)))[:, None]
        )
        found.append(np.linalg.eigh(scaled.T @ scaled)[1].T[-3:])
        found.append(scaled[np.argsort((scaled**2).sum(axis=1))[-4:]])
    return _unit(np.vstack(found))


def _unlike(ways: np.ndarray) -> np.ndarray:
    """Unit vectors, less those that repeat an earlier one."""
    alike = np.triu(np.abs(ways @ ways.T) > 0.9995, 1)
    return ways[~alike.any(axis=0) & ways.any(axis=1)]


def _quick_times(points: np.ndarray, chains: int) -> np.ndarray:
    """A low estimate of each column's autocorrelation time, which other modes do not lengthen."""
    lag = int(np.clip(len(points) // (3 * chains), 1, 64))
    steps = np.abs(np.diff(points, axis=0)) + 1e-100
    ratio = np.median(evenly(np.abs(points[lag:] - points[:-lag]), 1000), axis=0)
    ratio /= np.median(evenly(steps, 1000), axis=0)
    pooled = 4 * points.var(axis=0) / (steps**2).mean(axis=0) - 1
    return np.clip(np.minimum(2 * ratio**2 - 1, pooled), 1, 2 * lag)


def _best_cut(
    cloud: Cloud, index: np.ndarray, rng: np.random.Generator
) -> tuple[float, np.ndarray] | None:
    """The evidence for the best cut of these draws, and which of them lie beyond it."""
    chains = len(np.unique(cloud.chain[index]))
    sample = cloud.distinct(index, min(60_000, max(16_000, 40 * chains)))
    if len(sample) < 2 * FEWEST:
        return None
    points = cloud.points[sample]
    middle, scale = np.median(evenly(points, 2000), axis=0), spread_of(evenly(points, 2000))
    points = (points - middle) / scale
    # Directions are sought with far points drawn in, or a heavy tail would decide them all.
    radius = np.maximum(np.linalg.norm(points, axis=1), 1e-300)
    tame = points * np.minimum(1, 3 * np.quantile(radius, 0.9) / radius)[:, None]
    shape = Ellipsoid.of(tame, np.ones(len(tame)))
    white, tame = shape.whiten(points), shape.whiten(tame)

    ways = shape.root  # its rows are the columns' own axes
    # Among few points in many dimensions, a search is sure to find a valley.
    search = 1 < points.shape[1] <= len(points) / 12
    if 1 < points.shape[1] <= len(points) / 4:
        principal = np.linalg.eigh(shape.scatter)[1].T
        ends = np.vstack([principal[-3:], principal[:2]]) @ shape.root
        ways = np.vstack([ways, ends, _slow(tame, cloud.chain[sample])])
    if search:
        ways = np.vstack([ways, _pursued(tame, rng)])
    ways = _unlike(_unit(ways))
    found = list(zip(deepest(ways @ white.T), ways, strict=True))
    for _ in range(2 if search else 0):
        found.sort(key=lambda pair: -min(pair[0].evidence))
        # In whitened space, the mean of one side is Fisher's discriminant.
        ways = _unit(np.array([(white @ way > valley.cut) @ tame for valley, way in found[:4]]))
        found += zip(deepest(ways @ white.T), ways, strict=True)

    found.sort(key=lambda pair: -min(pair[0].evidence))
    judged, slowness = [], _quick_times(points, chains)
    for valley, way in found[: 3 * _TRIED]:
        line = white @ way
        beyond = int((line > valley.cut).sum())
        if min(valley.evidence) < _EVIDENCE or min(beyond, len(line) - beyond) < FEWEST:
            continue
        peaks = [inside(line, peak) for peak in (valley.left, valley.right)]
        worth = np.array([liveliness(line[peak]) for peak in peaks])
        # A direction fitted to slow chains is one in which they happen to look quick.
        loads = np.linalg.solve(shape.root.T, way) ** 2 * shape.scatter.diagonal()
        evidence = min(worth.clip(max=loads.sum() / (loads @ slowness)) * valley.evidence)
        if evidence >= _EVIDENCE / (2 if valley.is_wide else 1) or (
            min(valley.evidence * np.sqrt(worth)) >= _EVIDENCE
            and cloud.dips(*(cloud.points[sample[peak]].mean(axis=0) for peak in peaks))
        ):
            judged.append((evidence, valley, way))
    for tried, (evidence, valley, way) in enumerate(sorted(judged, key=lambda entry: -entry[0])):
        line = white @ way
        if tried >= _TRIED and (inside(line, valley.floor).sum() < 30 or valley.slabs(line)):
            continue
        if not cloud.is_ridge(valley, line, cloud.points[sample]):
            return evidence, shape.whiten((cloud.points[index] - middle) / scale) @ way > valley.cut
    if len(sample) / slowness.max() < 100:
        return None
    main = island(points, (cloud.points[index] - middle) / scale)
    return None if main is None else (_EVIDENCE, main)


def cut_up(cloud: Cloud, rng: np.random.Generator) -> list[np.ndarray]:
    """Parts of the cloud, as sorted indices, in which no direction shows a valley."""
    whole: list[np.ndarray] = []
    waiting: list[tuple[float, int, np.ndarray, np.ndarray]] = []
    fresh = [np.arange(len(cloud.points))]
    while True:
        for index in fresh:
            if (cut := _best_cut(cloud, index, rng)) is None:
                whole.append(index)
            else:
                heapq.heappush(waiting, (-cut[0], int(index[0]), index, cut[1]))
        if not waiting or len(whole) + len(waiting) >= MOST_PARTS:
            return whole + [entry[2] for entry in waiting]
        *_, index, beyond = heapq.heappop(waiting)
        fresh = [index[~beyond], index[beyond]]
