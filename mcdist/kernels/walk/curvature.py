"""The shape of a density around a point, from its values alone, and the way in from far out.

Samples teach a random walk its proposal only as fast as the walk mixes, which is hopeless when
scales differ by many powers of ten. Second differences give the same shape from about dim^2
evaluations. Arrays have the chain first, and each row of `axes` is a direction with its length.
"""

from __future__ import annotations

import numpy as np

from mcdist.kernels.walk.line_search import climb, where
from mcdist.kernels.walk.walkers import Walker

_DROP = 1.0  # the bend in log density that is measured: 1.4 standard deviations of a normal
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
    for attempt in range(24):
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
        leap = 10.0 ** min(4 + 2 * attempt, 20)
        guess = np.clip(length * np.clip(size**-0.5, 1 / leap, leap), 1e-200, 1e200)
        inside = (guess > 1.2 * short) & (guess < long / 1.2) & (size > 0) & np.isfinite(size)
        bracketed = (short > 0) & np.isfinite(long)
        length = np.where(todo, np.where(bracketed & ~inside, np.sqrt(short * long), guess), length)
    # A direction in which nothing was found, such as a flat one, is left as it was.
    lost = todo & ((short == 0) | np.isinf(long))
    tried[lost], up[lost], down[lost] = 1.0, 0.0, 0.0
    return axes * tried[..., np.newaxis], up, down


def widths(walker: Walker, x: np.ndarray, lp: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """`axes`, each stretched to about one standard deviation with the others held still."""
    return _measure(walker, x, lp, axes, _least_drop(lp))[0] / np.sqrt(2 * _DROP)


def inverse(axes: np.ndarray) -> np.ndarray:
    """The inverse of each matrix, taken so that columns of very different scale do no harm."""
    scales = np.abs(axes).max(axis=1, keepdims=True)
    return np.linalg.pinv(np.nan_to_num(axes / scales)) / scales.swapaxes(1, 2)


def unfrozen(
    walker: Walker,
    x: np.ndarray,
    lp: np.ndarray,
    axes: np.ndarray,
    suspects: np.ndarray | None = None,
) -> np.ndarray:
    """`axes`, widened along any coordinate or suspect direction in which they are far too short.

    In a corner of the support every slanted axis comes out short. A walk that hardly moves in
    some direction would be slow to learn that it could.
    """
    back = inverse(axes)
    directions = np.eye(x.shape[1]) / np.hypot.reduce(back, axis=2, initial=0.0)[..., np.newaxis]
    if suspects is not None:
        directions = np.concatenate([directions, suspects], axis=1)
    room = np.nan_to_num(widths(walker, x, lp, directions) @ back, posinf=0, neginf=0)
    length = np.linalg.norm(room, axis=2, keepdims=True)
    room *= np.where(length > 4, np.minimum(0.5, 1e4 / length), 0)
    values, vectors = np.linalg.eigh(np.eye(x.shape[1]) + room.swapaxes(1, 2) @ room)
    turn = (vectors * np.sqrt(values)[:, np.newaxis]) @ vectors.swapaxes(1, 2)
    return where(room.any(axis=(1, 2)), turn @ axes, axes)


def _bends(
    walker: Walker,
    x: np.ndarray,
    lp: np.ndarray,
    axes: np.ndarray,
    up: np.ndarray,
    down: np.ndarray,
    drop: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and vectors of the curvature along pairs of `axes`, in units of `drop`.

    An entry that the edges of the support hide is taken from the identity.
    """
    chains, dim, _ = axes.shape
    matrix = np.zeros((chains, dim, dim))
    # Two corners would do for a smooth density, but it takes all four to see a crease.
    first, second = np.stack([up, down, up, down], axis=1), np.stack([up, down, down, up], axis=1)
    signs = np.array([[1], [1], [-1], [-1]])
    for i in range(1, dim):
        both, apart = axes[:, i, np.newaxis] + axes[:, :i], axes[:, i, np.newaxis] - axes[:, :i]
        corners = x[:, np.newaxis] + np.concatenate([both, -both, apart, -apart], axis=1)
        rises = (walker.probe(corners) - lp[:, np.newaxis]).reshape(chains, 4, i)
        mixed = signs * (first[..., i, np.newaxis] + second[..., :i] - rises)
        known = np.isfinite(mixed)
        matrix[:, i, :i] = np.where(known, mixed, 0).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    matrix += matrix.swapaxes(1, 2)
    own, unit = -(up + down), 2 * drop[:, np.newaxis]
    matrix[:, range(dim), range(dim)] = np.where(np.isfinite(own) & (own != 0), own, unit)
    return np.linalg.eigh(np.clip(np.nan_to_num(matrix / unit[..., np.newaxis]), -1e6, 1e6))


def _newton(
    walker: Walker, x: np.ndarray, lp: np.ndarray, axes: np.ndarray, drop: np.ndarray
) -> tuple[np.ndarray, ...]:
    """What a quadratic fit shows.

    That is the axes as measured, the same turned to be uncorrelated, the most that this stretched
    one, steps uphill shaped (chain, way, dim), and what the first of them should gain.
    """
    measured, up, down = _measure(walker, x, lp, axes, drop)
    values, vectors = _bends(walker, x, lp, measured, up, down, drop)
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
    promise = drop * ((along[:, 0] / lengths) ** 2).sum(axis=1)
    steps = np.hstack(ways) @ vectors.swapaxes(1, 2) @ measured
    return measured, turned, lengths.max(axis=1), steps, promise


def survey(
    walker: Walker,
    x: np.ndarray,
    lp: np.ndarray,
    axes: np.ndarray,
    wanted: np.ndarray,
    afield: bool = False,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points, their log densities, and axes of about one standard deviation around them.

    A point moves uphill only while that gains more than it could from a typical draw, and it ends
    where density times volume was greatest: in a funnel, the top is in the neck. Far out, a
    density is often all ridges and creases, and only long differences see which way is up. So
    their length follows the last gain, and with `afield` it starts long. Chains that are not
    `wanted` stay as they are.
    """
    chains, dim, _ = axes.shape
    turns, todo, climbed = np.zeros(chains, int), wanted.copy(), np.zeros(chains, bool)
    drop = np.maximum(_least_drop(lp), afield * np.abs(lp) / dim)
    best: tuple[np.ndarray, ...] = (x, lp, axes)
    before, most = x, np.full(chains, -np.inf)
    mass = most
    for _ in range(max(8, min(_MOST_CLIMBS, 10**6 // dim**2))):
        units = np.sqrt(2 * drop)[:, np.newaxis, np.newaxis]
        axes = where(todo, unfrozen(walker, x, lp, axes), axes)
        measured, turned, stretch, ways, promise = _newton(walker, x, lp, axes * units, drop)
        top, height = climb(walker, x, lp, ways, before, promise > dim + 3)
        fine, near = drop <= _least_drop(lp), todo & (drop <= 10 * _DROP)
        mass = np.where(near, lp + np.linalg.slogdet(measured / units)[1], mass)
        sinking = near & (mass < most - dim - 3)
        far = todo & (height - lp > dim + 3) & ~sinking

        # An axis that was stretched much is a guess, until the next turn has measured it.
        turns = np.where(fine & ~far, turns + 1, 0)
        guessed = (stretch > 3) & (turns >= 4)
        axes = where(todo, where(guessed, measured, turned) / units, axes)
        better = near & (mass > most)
        now = (x, lp, measured / units)
        best = tuple(where(better, *pair) for pair in zip(now, best, strict=True))
        most = np.where(better, mass, most)

        drop = np.where(
            far, np.maximum((height - lp) / dim, drop / 2), drop / np.where(stretch > 3, 3, 20)
        )
        before, x, lp = x, where(far, top, x), np.where(far, height, lp)
        # A chain that has climbed may only be caught in a crease, so it looks far afield again.
        again = fine & ~far & climbed
        climbed = (climbed | far) & ~again
        drop = np.where(again, np.abs(lp) / dim, np.minimum(drop, np.abs(lp)))
        drop = np.maximum(drop, _least_drop(lp))
        todo &= (far | again | ~fine | ((stretch > 3) & ~guessed)) & ~sinking
        if not todo.any():
            break
    back = (mass < most) & (best[1] < lp)
    return where(back, best[0], x), where(back, best[1], lp), where(back, best[2], axes)


def refine(
    walker: Walker, x: np.ndarray, lp: np.ndarray, axes: np.ndarray, share: float
) -> tuple[np.ndarray, np.ndarray]:
    """`axes` with the curvature here averaged in by `share`, and whether the two agreed.

    At one point a density can be flat in a direction in which it is mostly narrow.
    """
    drop = _least_drop(lp)
    axes_here = axes * np.sqrt(2 * drop)[:, np.newaxis, np.newaxis]
    measured, up, down = _measure(walker, x, lp, axes_here, drop)
    values, vectors = _bends(walker, x, lp, measured, up, down, drop)
    shrink = np.abs(axes_here).max(axis=2) / np.abs(measured).max(axis=2)
    root = shrink[..., np.newaxis] * vectors * np.sqrt(np.abs(values))[:, np.newaxis]
    values, vectors = np.linalg.eigh(np.nan_to_num(root @ root.swapaxes(1, 2), posinf=0, neginf=0))
    # A point beside a wall or in a neck must not undo what many others showed.
    lengths = (1 - share + share * np.clip(values, 0, 30)) ** -0.5
    turn = (vectors * lengths[:, np.newaxis]) @ vectors.swapaxes(1, 2)
    return turn @ axes, values[:, -1] < 2 * values[:, 0]
