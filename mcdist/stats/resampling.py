"""Resampling: each scheme gives n indices in order, with i expected n w[i] / sum(w) times."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator


def _edges(weight: np.ndarray, n: int) -> np.ndarray:
    """Cumulative weights that end at exactly n."""
    edges = weight.cumsum()
    edges /= edges[-1]
    edges *= n
    return edges


def _indices(ends: np.ndarray, n: int) -> np.ndarray:
    """From the number of offspring up to and including each particle's."""
    return np.bincount(ends, minlength=n)[:n].cumsum()


def multinomial(rng: Generator, weight: np.ndarray, n: int) -> np.ndarray:
    """Independent draws, made in order from exponential gaps so that the search is quick."""
    points = np.cumsum(rng.standard_exponential(n + 1))
    points = np.minimum(points[:n] / points[n], np.nextafter(1.0, 0.0))
    return np.searchsorted(_edges(weight, 1), points, side="right")


def residual(rng: Generator, weight: np.ndarray, n: int) -> np.ndarray:
    """The whole part of each expectation, and independent draws from what is left of them."""
    expected = weight * (n / weight.sum())
    counts = expected.astype(np.intp)
    if (left := n - int(counts.sum())) > 0:
        counts += np.bincount(multinomial(rng, expected - counts, left), minlength=len(counts))
    return _indices(counts.cumsum(), n)


def stratified(rng: Generator, weight: np.ndarray, n: int) -> np.ndarray:
    """One uniform point in each of n equal parts of the cumulative weight."""
    edges = _edges(weight, n)
    whole = edges.astype(np.intp)
    return _indices(whole + (rng.random(n + 1)[whole] < edges - whole), n)


def systematic(rng: Generator, weight: np.ndarray, n: int) -> np.ndarray:
    """Evenly spaced points with one random offset."""
    edges = _edges(weight, n)
    edges += rng.random()
    return _indices(edges.astype(np.intp), n)


SCHEMES = {fn.__name__: fn for fn in (multinomial, residual, stratified, systematic)}
