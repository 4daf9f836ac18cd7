"""Climbing a log density from one start to a local optimum, past walls, saddles and ridges.

A climb is a few rounds of L-BFGS-B. Each later round starts a little way off the best point so
far, in coordinates scaled to the density's widths there. At a true optimum it comes back, from
a saddle it goes higher, and on a flat top it stays at the same height in another place.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

LogDensity = Callable[[np.ndarray], np.ndarray]
Slope = Callable[[np.ndarray], tuple[float, np.ndarray]]

LEVEL = 1e-3
"""Log densities that differ by less than this count as equal."""

_DROP = 0.5  # what a normal's log density falls in one standard deviation
_KICK = 0.1  # in widths
_ROUNDS = 12
_MOST_POLISHED = 20  # dimensions, beyond which a simplex search gets nowhere


class Peak(NamedTuple):
    point: np.ndarray
    lp: float
    width: np.ndarray  # along each coordinate, with the others held still
    flat: bool  # other points nearby are as high
    converged: bool


def widths(logp: LogDensity, point: np.ndarray, lp: float, axes: np.ndarray) -> np.ndarray:
    """How many of each row of `axes` one can go back and forth, shaped (2, axis), until the log
    density has fallen by a half or the support ends. Where neither happens, it is 1."""
    ways = np.vstack([-axes, axes])
    length, short, long = np.ones(len(ways)), np.zeros(len(ways)), np.full(len(ways), np.inf)
    todo = np.arange(len(ways))
    for attempt in range(40):
        now = length[todo]
        fall = (lp - logp(point + now[:, None] * ways[todo])) / _DROP
        short[todo], long[todo] = np.where(fall < 1, [now, long[todo]], [short[todo], now])
        low, high = short[todo], long[todo]
        # It grows slowly at first, so as not to leap into another mode.
        guess = now * np.clip(fall.clip(1e-12) ** -0.5, 1e-3, 4.0 * 2 ** (attempt // 3))
        found = (fall > 0.5) & (fall < 2)
        usable = found | ((guess > 1.1 * low) & (guess < high / 1.1)) | (low == 0)
        with np.errstate(invalid="ignore"):
            length[todo] = np.where(usable | np.isinf(high), guess, np.sqrt(low * high))
        edge = ~found & ((high < 1.2 * low) | (high < 1e-14))
        length[todo[edge]] = low[edge]
        if not len(todo := todo[~(found | edge)]):
            break
    length[todo] = np.where(np.isinf(long[todo]), 1.0, short[todo])
    return length.reshape(2, -1)


@dataclass(eq=False)
class _Ascent:
    """One round of climbing, which remembers its best point and where it left the support."""

    logp: LogDensity
    slope: Slope | None
    origin: np.ndarray
    scale: np.ndarray
    rounding: float  # of the log density, relative to its size

    def __post_init__(self) -> None:
        self.point, self.lp = self.origin, float(self.logp(self.origin[None])[0])
        self.first, self.overshoot = self.lp, np.zeros(len(self.origin))

    def _differences(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        noise = self.rounding * max(abs(self.lp), 1)
        size = np.maximum(max(3 * noise**0.5, 1e-7) * self.scale, 1e-15 * np.abs(point))
        heights = self.logp(point + np.vstack([np.zeros(len(point)), np.diag(size)]))
        if heights[0] == -np.inf:
            return -np.inf, size
        rises = heights[1:] - heights[0]
        if (walled := np.isinf(rises)).any():
            rises[walled] = heights[0] - self.logp(point - np.diag(size)[walled])
        return float(heights[0]), rises / size

    def _depth(self, point: np.ndarray, lp: float) -> float:
        if not np.isfinite(lp):
            self.overshoot = np.maximum(self.overshoot, np.abs(point - self.point))
            # A line search backs away from a finite penalty, but gives up at an infinite one.
            return 1.0 + abs(self.lp - self.first)
        if lp > self.lp:
            self.point, self.lp = point, lp
        return self.first - lp

    def run(self, box: np.ndarray) -> None:
        from scipy import optimize

        def objective(step: np.ndarray) -> tuple[float, np.ndarray]:
            point = np.clip(self.origin + self.scale * step, *box)
            lp, gradient = (self.slope or self._differences)(point)
            usable = np.isfinite(gradient) & np.isfinite(lp)
            return self._depth(point, lp), np.where(usable, -gradient * self.scale, 0.0)

        limits = (box - self.origin) / self.scale
        bounds = optimize.Bounds(*limits) if np.isfinite(box).any() else None
        options = {"maxiter": 1000, "ftol": 1e-13, "gtol": 1e-5, "maxcor": 20}
        start = np.zeros(len(self.origin))
        optimize.minimize(
            objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )

    def polish(self) -> None:
        """Nelder and Mead's search, which needs no gradient and can follow a crease or a wall."""
        from scipy import optimize

        origin, size = self.point, len(self.point)

        def objective(step: np.ndarray) -> float:
            point = origin + self.scale * step
            lp = float(self.logp(point[None])[0])
            return self._depth(point, lp) if np.isfinite(lp) else 1e300

        inward = np.where(np.isinf(self.logp(origin + np.diag(self.scale))), -1.0, 1.0)
        simplex = np.vstack([np.zeros(size), np.diag(inward)])
        options = {"initial_simplex": simplex, "maxfev": 150 * size, "adaptive": size > 2}
        optimize.minimize(objective, simplex[0], method="Nelder-Mead", options=options)


def _walls(logp: LogDensity, point: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The box, shaped (2, coordinate), in which the support ends within `reach` of a point."""
    size = len(point)
    ways, box = np.vstack([-np.diag(reach), np.diag(reach)]), np.repeat([-np.inf, np.inf], size)
    walled = np.flatnonzero(np.isinf(logp(point + ways)))
    inside = np.zeros(len(walled))
    for halving in range(1, 41 if len(walled) else 0):
        trial = inside + 0.5**halving
        inside = np.where(np.isinf(logp(point + trial[:, None] * ways[walled])), inside, trial)
    box[walled] = point[walled % size] + inside * ways[walled, walled % size]
    return box.reshape(2, size)


def _kicked(
    logp: LogDensity, point: np.ndarray, sides: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A point of the support that is a little way off, more likely on each wider side."""
    for attempt in range(20):
        forth = rng.random(len(point)) * sides.sum(axis=0) < sides[1]
        step = np.where(forth, sides[1], -sides[0]) * rng.uniform(0.2, 1.8, len(point))
        moved = point + _KICK * 0.7**attempt * step
        if logp(moved[None])[0] > -np.inf:
            return moved
    return point


def climb(
    logp: LogDensity,
    slope: Slope | None,
    start: np.ndarray,
    scale: np.ndarray,
    rng: np.random.Generator,
) -> Peak:
    """The optimum above a `start` in the support. `scale` is the size of a first step.

    `logp` takes rows of points and gives -inf outside the support. `slope`, if there is one,
    gives the log density and the gradient at one point.
    """
    near = logp(start + np.outer([0, 1e-3, -2e-3, 3e-3], scale))
    single = np.ptp(near[np.isfinite(near)]) > 0 and (near == near.astype(np.float32)).all()
    rounding = 1e-7 if single else 2e-16
    point, lp, origin, slanted = start, -np.inf, start, False
    box = np.outer([-np.inf, np.inf], np.ones(len(start)))
    for attempt in range(_ROUNDS):
        ascent = _Ascent(logp, slope, origin, scale, rounding)
        ascent.run(box)
        for _ in range(3):
            if not (reach := ascent.overshoot).any():
                break
            box = _walls(logp, ascent.point, np.maximum(1.5 * reach, 10 * scale))
            ascent = _Ascent(logp, slope, ascent.point, scale, rounding)
            ascent.run(box)
        level = max(LEVEL, 30 * rounding * abs(ascent.lp))
        stalled = slanted or ascent.overshoot.any() or (attempt > 1 and ascent.lp > lp + level)
        if (stalled or ascent.lp < lp - level) and len(start) <= _MOST_POLISHED:
            ascent.polish()
        gain, moved = ascent.lp - lp, np.abs(ascent.point - point) / scale
        if gain > 0:
            point, lp = ascent.point, ascent.lp
        if gain <= level:
            return Peak(point, lp, scale, bool(gain > -level and moved.max() > _KICK / 5), True)
        sides = widths(logp, point, lp, np.diag(scale)) * scale
        scale = np.where(sides.any(axis=0), sides.mean(axis=0), scale).clip(1e-150, 1e150)
        origin = _kicked(logp, point, sides, rng)
        # A slanted wall bounds each coordinate only near the point at which it was met.
        if np.isfinite(box).any():
            box, before = _walls(logp, origin, 10 * scale), _walls(logp, point, 10 * scale)
            slanted = not np.allclose(box / scale, before / scale, rtol=0, atol=1e-4)
    return Peak(point, lp, scale, False, False)
