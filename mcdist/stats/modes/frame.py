"""Coordinates in which modes can be sought: of moderate size, untied, and with none redundant."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from mcdist.stats.modes.ellipsoids import evenly, spread_of

_MOST_LEVELS = 5000
_DEPENDENT = 3e-5  # a little above the rounding of a file with six digits
_FAR = 1e60  # in spreads; squares and their sums must not overflow


@dataclass(frozen=True, eq=False)
class Levels:
    """A discrete column's values. Each is spread over a cell, so that neighbours touch."""

    values: np.ndarray
    low: np.ndarray
    width: np.ndarray

    @classmethod
    def of(cls, column: np.ndarray) -> Levels | None:
        """None unless the column keeps coming back to the same values."""
        sample = evenly(column, 20_000)
        values, visits = np.unique(sample[np.r_[True, np.diff(sample) != 0]], return_counts=True)
        whole = (values == values.round()).all() and np.ptp(values) < _MOST_LEVELS
        if not whole and np.mean(visits == 1) * len(values) > min(0.1 * visits.sum(), 1000):
            return None
        if len(values := np.unique(column)) > _MOST_LEVELS:
            return None
        gaps = np.diff(values)
        below, above = np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]]
        # A gap much wider than the next one is a real gap, and stays open.
        below, above = np.minimum(below, 2 * above), np.minimum(above, 2 * below)
        if len(values) > 2:
            below[0], above[0] = np.minimum([below[0], above[0]], 2 * gaps[1])
            below[-1], above[-1] = np.minimum([below[-1], above[-1]], 2 * gaps[-2])
        return cls(values, values - below / 2, (below + above) / 2)

    def spread(self, column: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        cell = np.searchsorted(self.values, column)
        return self.low[cell] + self.width[cell] * rng.random(len(column))

    def gather(self, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value of each point's cell, and the log of the density that it has there."""
        cell = np.maximum(np.searchsorted(self.low, column, "right") - 1, 0)
        within = np.abs((column - self.low[cell]) / self.width[cell] - 0.5) <= 0.5 + 1e-6
        return self.values[cell], np.where(within, -np.log(self.width[cell]), -np.inf)


@dataclass(frozen=True, eq=False)
class Lattice:
    """Evenly spaced values, of which the draws took only some. Each is spread over its step."""

    first: float
    last: float
    step: float

    @classmethod
    def of(cls, column: np.ndarray, is_discrete: bool) -> Lattice | None:
        """None unless some values were taken only once and others, between them, not at all."""
        values, visits = np.unique(column[np.r_[True, np.diff(column) != 0]], return_counts=True)
        gaps = np.diff(values)
        if (values == values.round()).all() and np.abs(values).max() < 2**50:
            step = float(np.gcd.reduce(gaps.astype(np.int64)))
        else:
            step = np.ptp(values) / np.round(gaps / gaps.min()).sum()
            if not is_discrete or np.abs(gaps / step - np.round(gaps / step)).max() > 1e-6:
                return None
        if not (visits == 1).any() or gaps.max() < 1.5 * step:
            return None
        return cls(values[0], values[-1], step)

    def spread(self, column: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return column + self.step * (rng.random(len(column)) - 0.5)

    def gather(self, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As for `Levels`. No value beyond the draws' range is tried, as a table may end there."""
        values = self.first + self.step * np.round((column - self.first) / self.step)
        within = (values >= self.first) & (values <= self.last + self.step / 2)
        return values.clip(self.first, self.last), np.where(within, -np.log(self.step), -np.inf)


@dataclass(frozen=True, eq=False)
class Frame:
    """A draw is ``origin + point @ axes``, with discrete columns then gathered to their values."""

    origin: np.ndarray
    axes: np.ndarray
    free: np.ndarray  # the column of the draws that each column of the points stands for
    levels: dict[int, Levels | Lattice]

    @property
    def log_volume(self) -> float:
        """The log of the volume, in the free columns of the draws, of a unit cube of points."""
        return float(np.linalg.slogdet(self.axes[:, self.free])[1])

    def density(self, logp: Callable[[np.ndarray], np.ndarray]) -> Callable[..., np.ndarray]:
        """The log density of points, up to a constant, from that of draws."""

        def of_points(points: np.ndarray) -> np.ndarray:
            with np.errstate(over="ignore", invalid="ignore"):
                draws, heights = self.origin + points @ self.axes, np.zeros(len(points))
            for column, levels in self.levels.items():
                draws[:, column], cell = levels.gather(draws[:, column])
                heights += cell
            real = np.isfinite(heights) & np.isfinite(draws).all(axis=1)
            heights[real] += logp(draws[real])
            return np.where(real, heights, -np.inf)

        return of_points


def _independent(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Columns of which the others are linear functions, and the matrix that gives them all.

    Steps are compared, not positions: distant modes would make the columns look dependent.
    """
    size = points.shape[1]
    steps = np.diff(evenly(points, max(2000, 8 * size)), axis=0)
    steps = steps[steps.any(axis=1)]
    if size < 2 or len(steps) < 2 * size:
        return np.arange(size), np.eye(size)
    scale = np.array([np.median(np.abs(step[step != 0])) if step.any() else 1 for step in steps.T])
    steps = steps / scale
    steps /= np.linalg.norm(steps, axis=1, keepdims=True)
    triangle, order = linalg.qr(steps, mode="r", pivoting=True)
    sizes = np.abs(triangle.diagonal())
    free = np.sort(order[sizes > _DEPENDENT * sizes[0]])
    if len(free) == size:
        return free, np.eye(size)
    return free, np.linalg.lstsq(steps[:, free], steps)[0] * scale / scale[free, None]


def framed(draws: np.ndarray, rng: np.random.Generator) -> tuple[Frame, np.ndarray]:
    """A frame for finite draws shaped (point, column), and the draws as points in it."""
    varies = np.flatnonzero(draws.min(axis=0) < draws.max(axis=0))
    points, levels = draws[:, varies], {}
    for at, column in enumerate(varies):
        seen = Levels.of(draws[:, column])
        if (found := Lattice.of(draws[:, column], seen is not None) or seen) is not None:
            levels[int(column)] = found
            points[:, at] = found.spread(draws[:, column], rng)
    sample = evenly(points, 4000)
    middle = np.quantile(sample, 0.5, axis=0, method="lower") if len(varies) else np.empty(0)
    points -= middle
    scale = np.where(np.ptp(sample, axis=0) > 0, spread_of(sample), np.abs(points).max(axis=0))
    with np.errstate(over="ignore"):
        points = np.clip(points / scale, -_FAR, _FAR)
    free, mixing = _independent(points)

    origin, axes = draws[0].copy(), np.zeros((len(free), draws.shape[1]))
    rest = np.median(evenly(points, 100) - evenly(points, 100)[:, free] @ mixing, axis=0)
    origin[varies], axes[:, varies] = middle + rest * scale, mixing * scale
    return Frame(origin, axes, varies[free], levels), np.ascontiguousarray(points[:, free])
