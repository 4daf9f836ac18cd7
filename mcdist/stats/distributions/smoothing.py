"""Gaussian kernel densities of draws shaped (draw, d), on a grid or at given points.

`kernel` is the kernel's covariance, and `bounds` is shaped (d, 2). Mass that would cross a bound
is reflected. Errors come from batches of the draws, so they count weights and correlation alike.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np
from scipy import fft

from mcdist.stats.distributions.empirical import Empirical
from mcdist.stats.distributions.sample import Sample

MOST_POINTS = {1: 2**18, 2: 512, 3: 64}
"""Along each axis of a grid that is chosen automatically, by dimension."""

_FEWEST_POINTS = {1: 512, 2: 128, 3: 48}
_BATCHES = 32
_REACH = 5  # bandwidths, at which the kernel is cut off
_MARGIN = 4  # bandwidths of grid beyond the draws
_TRIM = {
    1: 0.002,
    2: 0.01,
    3: 0.03,
}  # of the mass, which a grid may leave off at each end of a long tail


def extent(sample: Sample, kernel: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The ends of a grid, shaped (d, 2), that shows all the draws but a long, thin tail."""
    ends, trim = [], _TRIM[len(kernel)]
    for x, variance, (low, high) in zip(sample.values.T, kernel.diagonal(), bounds, strict=True):
        marginal = Empirical(Sample(x, sample.weights))
        least, first, last, most = marginal.inverse(np.array([1e-6, trim, 1 - trim, 1 - 1e-6]))
        room, margin = (last - first) / 2, _MARGIN * math.sqrt(variance)
        least = least if first - least < 2 * room else first
        most = most if most - last < 2 * room else last
        ends.append([max(least - margin, low), min(most + margin, high)])
    return np.array(ends)


def finest(kernel: np.ndarray) -> np.ndarray:
    """The kernel's width along each axis through its centre, which a grid must resolve."""
    sd = np.sqrt(kernel.diagonal())
    return sd / np.sqrt(np.linalg.inv(kernel / np.outer(sd, sd)).diagonal())


def grid_for(ends: np.ndarray, widths: np.ndarray, points: int | None) -> list[np.ndarray]:
    """Even axes with four points to a width, within the limits, unless `points` says how many."""
    dim = len(ends)
    wanted = np.clip(4 * np.ptp(ends, axis=1) / widths, _FEWEST_POINTS[dim], MOST_POINTS[dim])
    return [np.linspace(a, b, points or int(n)) for (a, b), n in zip(ends, wanted, strict=True)]


def on_grid(
    sample: Sample, kernel: np.ndarray, bounds: np.ndarray, axes: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The density, its error, and the kernel used: wider if the grid cannot resolve this one."""
    first = np.array([axis[0] for axis in axes])
    step = np.array([(axis[-1] - axis[0]) / (len(axis) - 1) for axis in axes])
    sizes = np.array([len(axis) for axis in axes])
    # In steps of the grid. Linear binning has already smoothed by a variance of 1/6.
    spreads, vectors = np.linalg.eigh(kernel / np.outer(step, step))
    spreads = np.maximum(spreads, 0.5)
    used = (vectors * spreads) @ vectors.T
    pad = np.minimum(np.ceil(_REACH * np.sqrt(used.diagonal())).astype(int), 2 * sizes)
    offsets = np.stack(np.meshgrid(*(np.arange(-p, p + 1) for p in pad), indexing="ij"), axis=-1)
    stencil = np.exp(-0.5 * ((offsets @ vectors) ** 2 / (spreads - 1 / 6)).sum(axis=-1))
    inner = sizes + 2 * pad
    shape = [fft.next_fast_len(int(n), real=True) for n in inner]
    transform = fft.rfftn(stencil / stencil.sum(), shape)
    view = tuple(slice(2 * p, n) for p, n in zip(pad, inner, strict=True))

    def smooth(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        places = [(image - first) / step + pad for image in _images(values, bounds)]
        binned = _binned(np.concatenate(places), np.tile(weights, len(places)), inner)
        return fft.irfftn(fft.rfftn(binned, shape) * transform, shape)[view]

    density, error = _pooled((smooth(v, w), w.sum()) for v, w in _batches(sample))
    # The transform leaves rounding noise, of either sign, where there is nothing.
    empty = density < 1e-13 * density.max()
    density[empty] = error[empty] = 0.0
    return density / step.prod(), error / step.prod(), used * np.outer(step, step)


def at_points(
    sample: Sample, kernel: np.ndarray, bounds: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The density and its error at points shaped (point, d), summed over every draw."""
    root = np.linalg.cholesky(kernel)
    whiten, origin = np.linalg.inv(root).T, np.median(sample.values, axis=0)
    height = 1 / (root.diagonal() * math.sqrt(2 * math.pi)).prod()
    inside = ((points >= bounds[:, 0]) & (points <= bounds[:, 1])).all(axis=1)
    images = [(image - origin) @ whiten for image in _images(points, bounds)]

    def smooth(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        draws, total = ((values - origin) @ whiten).T.copy(), np.zeros(len(points))
        rows = max(1, 2**16 // len(values))
        for image, start in itertools.product(images, range(0, len(points), rows)):
            part = image[start : start + rows].T
            with np.errstate(over="ignore"):
                squares = sum((p[:, None] - x) ** 2 for p, x in zip(part, draws, strict=True))
            total[start : start + rows] += np.exp(-0.5 * squares) @ weights
        return total * inside

    density, error = _pooled((smooth(v, w), w.sum()) for v, w in _batches(sample))
    return density * height, error * height


def _batches(sample: Sample) -> Iterable[tuple[np.ndarray, np.ndarray]]:
    batch, shares = sample.stretches(_BATCHES), sample.shares
    for index in range(int(batch.max()) + 1):
        members = np.flatnonzero(batch == index)
        yield sample.values[members], shares[members]


def _pooled(parts: Iterable[tuple[np.ndarray, float]]) -> tuple[np.ndarray, np.ndarray]:
    """The sum of the batches' densities, and its error as a ratio to the sum of their weights."""
    total = squares = cross = np.zeros(())
    share_squares, count = 0.0, 0
    for part, share in parts:
        total, squares, cross = total + part, squares + part**2, cross + share * part
        share_squares, count = share_squares + share**2, count + 1
    variance = (squares - 2 * total * cross + total**2 * share_squares) * count / max(count - 1, 1)
    return total, np.sqrt(np.maximum(variance, 0))


def _images(points: np.ndarray, bounds: np.ndarray) -> list[np.ndarray]:
    """The points, and their mirror images in each face, edge and corner of the bounds."""
    images = [points]
    for axis, ends in enumerate(bounds):
        for image, end in list(itertools.product(images, ends[np.isfinite(ends)])):
            mirrored = image.copy()
            mirrored[:, axis] = 2 * end - image[:, axis]
            images.append(mirrored)
    return images


def _binned(places: np.ndarray, weights: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Each weight shared among the corners of its cell, given places in steps of the grid."""
    inside = ((places >= 0) & (places < shape - 1)).all(axis=1)
    places, weights = places[inside], weights[inside]
    cells = places.astype(int)
    beyond = places - cells
    binned = np.zeros(shape.prod())
    for corner in itertools.product((0, 1), repeat=len(shape)):
        share = np.where(corner, beyond, 1 - beyond).prod(axis=1)
        index = np.ravel_multi_index(tuple((cells + corner).T), tuple(shape))
        binned += np.bincount(index, weights * share, len(binned))
    return binned.reshape(shape)
