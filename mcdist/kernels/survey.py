"""The shape of a density around a point, from its values alone, and the way in from far out.

Samples teach a random walk its proposal only as fast as the walk mixes, which is hopeless when
scales differ by many powers of ten. Second differences give the same shape from about dim^2
evaluations. Arrays have the chain first, and each row of `axes` is a direction with its length.
"""

from __future__ import annotations

import numpy as np

from mcdist.kernels.walkers import Walker

_DROP = 0.125  # the fall in log density at half a standard deviation from a normal's centre
# Multiples of a step to try: first over many sizes, then around the best of those.
_LINE = (4.0 ** np.arange(-9, 4), np.array([0.2, 0.4, 0.6, 0.8, 1, 1.2, 1.5, 1.9, 2.4, 3]))
_MOST_CLIMBS = 60


def _least_drop(lp: np.ndarray) -> np.ndarray:
    # Far out, the log density is so large that a small drop would be lost in its rounding.
    return np.maximum(_DROP, 1e-9 * np.abs(lp))


def _measure(
    walker: Walker, x: np.ndarray, lp: np.ndarray, axes: np.ndarray, drop: np.ndarray
) -> tuple[np.ndarray, ...]:
    """`axes` stretched until the density bends by `drop`, and the rise at each end of them."""
    aim = drop[:, np.newaxis]
    length = np.ones(axes.shape[:2])
    short, long = np.zeros_like(length), np.full_like(length, np.inf)
    up, down, tried = (np.zeros_like(length) for _ in range(3))
    todo = np.ones(length.shape, bool)
    for _ in range(24):
        some = todo.any(axis=0)
        tried[:, some] = length[:, some]
        steps = length[:, some, np.newaxis] * axes[:, some]
        ends = x[:, np.newaxis] + np.concatenate([steps, -steps], axis=1)
        up[:, some], down[:, some] = np.split(walker.probe(ends) - lp[:, np.newaxis], 2, axis=1)
        # At an edge of the support only the other side tells the scale.
        walled = np.isinf(up) | np.isinf(down)
        size = np.abs(np.where(walled, np.maximum(up, down), (up + down) / 2)) / aim
        short = np.where(todo & (size < 1), length, short)
        long = np.where(todo & (size >= 1), length, long)
        todo &= ((size < 0.5) | (size > 2)) & (long > 1.5 * short)
        if not todo.any():
            break
        guess = length * np.clip(size**-0.5, 1e-4, 1e4)
        inside = (guess > 1.2 * short) & (guess < long / 1.2) & (size > 0) & np.isfinite(size)
        bracketed = (short > 0) & np.isfinite(long)
        length = np.where(todo, np.where(bracketed & ~inside, np.sqrt(short * long), guess), length)
    # A direction in which nothing was found, such as a flat one, is left as it was.
    lost = todo & ((short == 0) | np.isinf(long))
    tried[lost], up[lost], down[lost] = 1.0, 0.0, 0.0
    return axes * tried[..., np.newaxis], up, down


def widths(walker: Walker, x: np.ndarray, lp: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """`axes`, each stretched to about one standard deviation with the others held still."""
    return 2 * _measure(walker, x, lp, axes / 2, _least_drop(lp))[0]


def _curvature(
    walker: Walker,
    x: np.ndarray,
    lp: np.ndarray,
    axes: np.ndarray,
    up: np.ndarray,
    down: np.ndarray,
) -> np.ndarray:
    """Minus the second differences along each pair of `axes`. One that meets an edge is 0."""
    chains, dim, _ = axes.shape
    matrix = np.zeros((chains, dim, dim))
    for i in range(1, dim):
        steps = axes[:, i, np.newaxis] + axes[:, :i]
        ends = x[:, np.newaxis] + np.concatenate([steps, -steps], axis=1)
        sides = (walker.probe(ends) - lp[:, np.newaxis]).reshape(chains, 2, i)
        singles = np.stack([up, down], axis=1)
        mixed = singles[..., i, np.newaxis] + singles[..., :i] - sides
        known = np.isfinite(mixed)
        matrix[:, i, :i] = np.where(known, mixed, 0).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    matrix += matrix.swapaxes(1, 2)
    matrix[:, range(dim), range(dim)] = -(up + down)
    return matrix


def _newton(
    walker: Walker, x: np.ndarray, lp: np.ndarray, axes: np.ndarray, drop: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Axes as measured, the same turned to be uncorrelated, their most stretch, and ways up."""
    dim = x.shape[1]
    measured, up, down = _measure(walker, x, lp, axes, drop)
    matrix = _curvature(walker, x, lp, measured, up, down) / (2 * drop[:, np.newaxis, np.newaxis])
    own = matrix[:, range(dim), range(dim)]
    matrix[:, range(dim), range(dim)] = np.where(np.isfinite(own) & (own != 0), own, 1.0)
    values, vectors = np.linalg.eigh(np.clip(np.nan_to_num(matrix), -1e6, 1e6))
    lengths = np.maximum(np.abs(values), 1e-6) ** -0.5
    # The symmetric root leaves the axes as they are where nothing couples them.
    root = (vectors * lengths[:, np.newaxis]) @ vectors.swapaxes(1, 2)
    turned = root @ measured
    rise = np.where(np.isinf(up), -down, up) - np.where(np.isinf(down), -up, down)
    slope = np.nan_to_num(rise / (4 * drop[:, np.newaxis]), nan=0, posinf=0, neginf=0)
    along = (slope[:, np.newaxis] @ vectors) * lengths[:, np.newaxis] ** 2
    ways = [along]
    if (values < 0).any():
        # In a heavy tail the density bends upwards, and Newton's own step points straight out.
        ways.append(-along * (np.sign(values) * (values[:, :1] < 0))[:, np.newaxis])
    return (
        measured,
        turned,
        lengths.max(axis=1),
        np.hstack(ways) @ vectors.swapaxes(1, 2) @ measured,
    )


def _climb(
    walker: Walker, x: np.ndarray, lp: np.ndarray, way: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The first summit along `way` from `x`, which may be `x`, and its log density.

    It crosses no valley, so that chains started at different modes still show them all.
    """
    chain, top, height = np.arange(len(x)), x, lp
    for factors in _LINE:
        trials = x[:, np.newaxis] + factors[:, np.newaxis] * way[:, np.newaxis]
        heights = walker.probe(trials)
        behind = np.maximum(np.maximum.accumulate(heights, axis=1), lp[:, np.newaxis])
        dips = heights < behind - 4 * _least_drop(lp)[:, np.newaxis]
        heights[np.logical_or.accumulate(dips, axis=1)] = -np.inf
        best = heights.argmax(axis=1)
        higher = heights[chain, best] > lp
        top = np.where(higher[:, np.newaxis], trials[chain, best], x)
        height, way = np.where(higher, heights[chain, best], lp), top - x
        way[height - lp < 1] = 0
        if not way.any():
            break
    return top, height


def survey(
    walker: Walker,
    x: np.ndarray,
    lp: np.ndarray,
    axes: np.ndarray,
    wanted: np.ndarray,
    depth: np.ndarray | float = 0.0,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points, their log densities, and axes of about one standard deviation around them.

    A point moves uphill only while that gains more than it could from a typical draw: going all
    the way to a mode would, in a funnel, leave the chain stuck in the neck. Far out, a density
    is often all ridges and creases, and only long differences see which way is up. So their
    length follows the last gain, starting from `depth`, a guess at how far there is to climb.
    Chains that are not `wanted` stay as they are.
    """
    chains, dim, _ = axes.shape
    turns, todo, before = np.zeros(chains, int), wanted.copy(), x
    drop = np.maximum(_least_drop(lp), depth / dim)
    for _ in range(max(8, min(_MOST_CLIMBS, 10**6 // dim**2))):
        units = np.sqrt(2 * drop)[:, np.newaxis, np.newaxis]
        measured, turned, stretch, ways = _newton(walker, x, lp, axes * units, drop)
        top, height = x, lp
        for way in ways.swapaxes(0, 1):
            other, its = _climb(walker, x, lp, way)
            top, height = (
                np.where((its > height)[:, np.newaxis], other, top),
                np.maximum(its, height),
            )
        zigzag = (top != x).any(axis=1) & (before != x).any(axis=1)
        if zigzag.any():
            # Newton's steps zigzag along a crease, and every second one lies on a line.
            top, height = _climb(walker, top, height, (top - before) * zigzag[:, np.newaxis])
        gain = height - lp
        far = todo & (gain > dim + 3)
        fine = drop <= _least_drop(lp)
        before, x, lp = x, np.where(far[:, np.newaxis], top, x), np.where(far, height, lp)
        drop = np.maximum(
            _least_drop(lp), np.where(far, np.minimum(gain / dim, np.abs(lp)), drop / 10)
        )

        # An axis that was stretched much is a guess, until the next turn has measured it.
        turns = np.where(fine & ~far, turns + 1, 0)
        guessed = (stretch > 3) & (turns >= 4)
        found = np.where(guessed[:, np.newaxis, np.newaxis], measured, turned) / units
        axes = np.where(todo[:, np.newaxis, np.newaxis], found, axes)
        todo &= far | ~fine | ((stretch > 3) & ~guessed)
        if not todo.any():
            break
    return x, lp, axes
