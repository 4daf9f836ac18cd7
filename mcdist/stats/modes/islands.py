"""Modes that no plane separates, such as nested rings: found, in a few dimensions, by the gaps."""

from __future__ import annotations

import numpy as np
from scipy import sparse, spatial

from mcdist.stats.modes.ellipsoids import evenly

MOST_COLUMNS = 6

_NEIGHBOURS = 20
_SAMPLE = 2000
_SMALLEST = 60


def _radii(points: np.ndarray) -> np.ndarray:
    return spatial.cKDTree(points).query(evenly(points, 200), [_NEIGHBOURS])[0]


def are_apart(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether two sets of points are further from each other than either's points are apart."""
    if min(len(a), len(b)) < _SMALLEST or not 2 <= a.shape[1] <= MOST_COLUMNS:
        return False
    a, b = evenly(a, _SAMPLE), evenly(b, _SAMPLE)
    gaps = [np.sort(spatial.cKDTree(p).query(q)[0])[3] for p, q in ((a, b), (b, a))]
    return bool(min(gaps) > max(np.median(_radii(a)), np.median(_radii(b))))


def island(sample: np.ndarray, points: np.ndarray) -> np.ndarray | None:
    """Which `points` lie on the largest island of a `sample` of distinct ones, if it has several.

    Two points are linked if each is among the other's nearest.
    """
    sample = evenly(sample, _SAMPLE)
    size, columns = sample.shape
    if size < 2 * _SMALLEST or not 2 <= columns <= MOST_COLUMNS:
        return None
    nearest = spatial.cKDTree(sample).query(sample, _NEIGHBOURS)[1]
    rows = np.arange(0, nearest.size + 1, _NEIGHBOURS)
    links = sparse.csr_array((np.ones(nearest.size), nearest.ravel(), rows), (size, size))
    label = sparse.csgraph.connected_components(links.multiply(links.T), directed=False)[1]
    sizes = np.bincount(label)
    land = sizes[label] >= _SMALLEST
    main = label == sizes.argmax()
    if not are_apart(sample[main], sample[land & ~main]):
        return None
    return main[land][spatial.cKDTree(sample[land]).query(points)[1]]
