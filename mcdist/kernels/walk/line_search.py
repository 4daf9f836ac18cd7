"""Line searches that bring a chain in from far out. Arrays have the chain first."""

from __future__ import annotations

import numpy as np

from mcdist.kernels.walk.walkers import Walker

# Multiples of a step to try: first over many sizes, then around the best of those.
_LINE = (4.0 ** np.arange(-9, 4), np.array([0.2, 0.4, 0.6, 0.8, 1, 1.2, 1.5, 1.9, 2.4, 3]))


def _summit(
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
        dips = heights < behind - np.maximum(0.5, 1e-9 * np.abs(lp))[:, np.newaxis]
        heights[np.logical_or.accumulate(dips, axis=1)] = -np.inf
        best = heights.argmax(axis=1)
        higher = heights[chain, best] > lp
        top = np.where(higher[:, np.newaxis], trials[chain, best], x)
        height, way = np.where(higher, heights[chain, best], lp), top - x
        way[height - lp < 1] = 0
        if not way.any():
            break
    return top, height


def climb(
    walker: Walker,
    x: np.ndarray,
    lp: np.ndarray,
    ways: np.ndarray,
    before: np.ndarray,
    steep: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """The highest summit along `ways` (chain, way, dim), then on along the line from `before`.

    More is tried for chains where the density is `steep`.
    """
    top, height = x, lp
    for way in ways.swapaxes(0, 1):
        other, its = _summit(walker, x, lp, way)
        top, height = where(its > height, other, top), np.maximum(its, height)
    # A way that leaves the support gets nowhere. Walls mostly bound single coordinates, and the
    # others are then free to move.
    blocked = np.isinf(walker.probe(x[:, np.newaxis] + ways[:, :1])[:, 0]) & steep
    if blocked.any():
        other, its = x, lp
        for way in np.eye(x.shape[1])[:, np.newaxis] * ways[:, 0] * blocked[:, np.newaxis]:
            for sign in (1, -1):
                other, its = _summit(walker, other, its, sign * way)
        top, height = where(its > height, other, top), np.maximum(its, height)
    # Newton's steps zigzag along a crease, and every second one lies on a line.
    zigzag = (top != x).any(axis=1) & (before != x).any(axis=1)
    if zigzag.any():
        return _summit(walker, top, height, (top - before) * zigzag[:, np.newaxis])
    return top, height


def where(chains: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """`a` for the chains marked and `b` for the rest."""
    return np.where(chains.reshape(-1, *[1] * (a.ndim - 1)), a, b)
