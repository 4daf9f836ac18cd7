"""A first look at the mode around an optimum: its shape by curvature, and its mass along rays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from mcdist.stats.modes.climb import LogDensity, widths

_RAYS = 12
_STEP = 0.05  # of a second difference, in widths


@dataclass(frozen=True, eq=False)
class Summit:
    """An optimum, the axes of the mode around it, and where along them its mass lies."""

    point: np.ndarray
    lp: float
    axes: np.ndarray  # a row each
    sides: np.ndarray  # (2, axis): the width back and forth, in lengths of the axis
    radii: np.ndarray  # in widths
    shares: np.ndarray  # of the mass, at each radius
    log_mass: float  # rough: good to a factor of a few, and low for a curved mode

    def scatter(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Points that are spread roughly as the mode's mass is. Some may be outside it."""
        radii = rng.choice(self.radii, (count, 1), p=self.shares)
        return self.point + radii * _rays(rng, self.sides, count) @ self.axes


def _rays(rng: np.random.Generator, sides: np.ndarray, count: int) -> np.ndarray:
    """Directions of one width's length, each side of an axis taken in proportion to its width."""
    ways = np.abs(rng.standard_normal((count, sides.shape[1])))
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    return ways * np.where(
        rng.random(ways.shape) * sides.sum(axis=0) < sides[1], sides[1], -sides[0]
    )


def _curvature(logp: LogDensity, point: np.ndarray, lp: float, axes: np.ndarray) -> np.ndarray:
    """Minus the second derivatives along pairs of `axes`. Those that a wall hides are a ball's."""
    steps, matrix = _STEP * axes, np.zeros((len(axes), len(axes)))
    bends = 2 * lp - logp(point + steps) - logp(point - steps)
    with np.errstate(invalid="ignore"):
        for i in range(1, len(axes)):
            pairs = steps[i] + steps[:i]
            both = 2 * lp - logp(point + pairs) - logp(point - pairs)
            matrix[i, :i] = (both - bends[i] - bends[:i]) / 2
        matrix = (matrix + matrix.T + np.diag(bends)) / _STEP**2
    return np.where(np.isfinite(matrix), matrix, np.eye(len(axes)))


def _stretched(
    logp: LogDensity, point: np.ndarray, lp: float, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`axes`, each made as long as the mode is wide along it, and its two sides in that length."""
    sides = widths(logp, point, lp, axes).clip(1e-12)
    length = sides.mean(axis=0)
    return axes * length[:, None], sides / length


def survey_summit(
    logp: LogDensity, point: np.ndarray, lp: float, width: np.ndarray, rng: np.random.Generator
) -> Summit:
    """It takes about dim^2 + 500 evaluations. `width` is a guess for each coordinate."""
    size = len(point)
    axes, sides = _stretched(logp, point, lp, np.diag(width))
    for _ in range(3):
        values, vectors = np.linalg.eigh(_curvature(logp, point, lp, axes))
        if size == 1 or values[0] > 0.98 * values[-1]:
            break
        # Turning the axes no more than is needed keeps them square to the walls of a box.
        values = np.abs(values).clip(1e-4 * max(values[-1], 1e-4))
        turn = (
            vectors if values.min() < 0.01 * values.max() else vectors @ (vectors / values**0.5).T
        )
        turned, room = _stretched(logp, point, lp, turn.T @ axes)
        if np.linalg.slogdet(turned)[1] <= np.linalg.slogdet(axes)[1]:
            break
        axes, sides = turned, room
        if values.min() > 0.01 * values.max():
            break

    # The mass is the mean over rays of the integral of r^dim p(r) over log r, out to a valley.
    gap = min(0.35, 1.2 / size**0.5)
    radii = size**0.5 * np.exp(np.arange(-1.5 - 3 / size, 4.5, gap))
    ways, heights = _rays(rng, sides, _RAYS) @ axes, np.full((len(radii), _RAYS), -np.inf)
    lowest, live = np.full(_RAYS, lp), np.arange(_RAYS)
    terms = heights.copy()
    for k, radius in enumerate(radii):
        found = logp(point + radius * ways[live])
        falling = (found < lowest[live] + 0.2) & (found > -np.inf)
        live, found = live[falling], found[falling]
        lowest[live] = np.minimum(lowest[live], found)
        terms[k, live] = found - lp + size * np.log(radius)
        if not len(live := live[terms[k, live] > terms.max() - 12]):
            break
    if not np.isfinite(terms).any():
        terms[0] = size * np.log(radii[0])
    along = special.logsumexp(terms, axis=1)
    sphere = np.log(2) + size / 2 * np.log(np.pi) - special.gammaln(size / 2)
    log_mass = lp + special.logsumexp(along) + np.log(gap / _RAYS) + sphere
    log_mass += np.linalg.slogdet(axes)[1]
    return Summit(point, lp, axes, sides, radii, special.softmax(along), float(log_mass))
