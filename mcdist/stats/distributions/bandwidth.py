"""The width of a Gaussian kernel, chosen from the roughness that the draws themselves show.

The rule is Botev, Grotowski and Kroese's (2010) fixed point of Sheather and Jones's plug-in. It
never assumes a normal shape, so the distance between modes does not enter it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from mcdist.stats.distributions.sample import Sample

_TOP_ORDER = 6  # the derivative at which the chain of pilot estimates begins
_GAP = 16  # bandwidths, beyond which draws do not see each other
_MOST_BINS = 2**17
_BATCHES = 128


class Choice(NamedTuple):
    """A bandwidth, the effective draws behind it, and what the ties among the draws mean."""

    width: float
    size: float
    distinct: int
    atom: tuple[float, float] | None = None  # a value that holds much weight, and its share
    step: float = 0.0  # of the lattice that the draws lie on, if they do


def choose_width(
    x: np.ndarray, sample: Sample, low: float = -np.inf, high: float = np.inf
) -> Choice:
    """For one coordinate `x` of the sample's draws, which is finite and varies."""
    shares = sample.shares
    points, inverse, repeats = np.unique(x, return_inverse=True, return_counts=True)
    mass = np.bincount(inverse, shares)
    size, atom = sample.kish, None
    step = _lattice_step(points, mass) if len(points) < 0.9 * len(x) else 0.0
    if not step:
        # An atom has no density. Left in, it would pass for an endlessly narrow peak.
        heavy = (repeats > 50 * np.median(repeats)) & (mass > 0.02)
        if heavy.any() and np.count_nonzero(mass[~heavy]) > 1:
            atom = float(points[mass.argmax()]), float(mass.max())
            shares = np.where(heavy[inverse], 0.0, shares) / mass[~heavy].sum()
            points, mass = points[~heavy], mass[~heavy] / mass[~heavy].sum()
        # A repeated draw, as from a rejection or resampling, counts once with more weight.
        size = 1 / np.square(mass).sum()
    floor = 0.7 * step
    width = _fixed_point(points, mass, size, floor, low, high)
    for _ in range(4 if sample.lengths is not None else 0):
        if (local := _local_size(x, shares, sample, width)) > 0.8 * size:
            break
        size = local
        width = _fixed_point(points, mass, size, floor, low, high)
    return Choice(width, size, len(points), atom, step)


def _lattice_step(points: np.ndarray, mass: np.ndarray) -> float:
    """The spacing of counts or rounded values, or 0."""
    gaps = np.diff(points)
    order = np.argsort(gaps)
    weight = np.cumsum(np.minimum(mass[1:], mass[:-1])[order])
    step = gaps[order[np.searchsorted(weight, weight[-1] / 4)]]
    multiples = np.minimum(gaps / step, 1e6)
    whole = (np.abs(multiples - multiples.round()) < 1e-3) & (multiples > 0.5)
    return float(step) if whole.mean() > 0.9 else 0.0


def _local_size(x: np.ndarray, shares: np.ndarray, sample: Sample, width: float) -> float:
    """The effective draws for detail as fine as `width`.

    It is far above the ESS of the mean when a chain is quick within modes and slow between them.
    """
    batch = sample.stretches(_BATCHES)
    phase = (x - np.median(x)) / width
    totals, variance, spread = np.bincount(batch, shares), 0.0, 1.0
    for wave in (np.cos(phase), np.sin(phase)):
        sums = np.bincount(batch, shares * wave)
        variance += np.square(sums - sums.sum() * totals).sum()
        spread -= sums.sum() ** 2
    return max(2.0, spread / variance) if variance > 0 else math.inf


def _fixed_point(
    points: np.ndarray, mass: np.ndarray, size: float, floor: float, low: float, high: float
) -> float:
    """The widest bandwidth that reproduces itself, approached from above."""
    span = points[-1] - points[0]
    floor = max(floor, np.diff(points).min() / 100, 1e-140)
    unit = (points - points[0]) / span
    sd = span * math.sqrt(mass @ (unit - mass @ unit) ** 2)
    width = max(1.144 * sd * size**-0.2, floor)  # no density wants more (Terrell)
    binned_at = math.inf
    for _ in range(500):
        if width < binned_at / 3:
            binned_at = width
            spectrum = _spectrum(points, mass, width, low, high)
        after = binned_at * _plug_in(*spectrum, width / binned_at, size, floor / binned_at)
        after = max(after, floor, width / 4)
        if after > 0.995 * width:
            break
        width = after
    return width


def _spectrum(
    points: np.ndarray, mass: np.ndarray, width: float, low: float, high: float
) -> tuple[np.ndarray, np.ndarray]:
    """Squared frequencies and their power, in units of `width`, with reflection at the bounds.

    Wide gaps are closed up first, so that far modes and outliers cost no resolution.
    """
    gaps = np.minimum(np.diff(points, prepend=low, append=high) / width, _GAP)
    places = np.cumsum(gaps)
    length = places[-1]
    bins = fft.next_fast_len(int(min(16 * length + 64, _MOST_BINS)))
    cell = np.minimum((places[:-1] * (bins / length)).astype(int), bins - 1)
    power = fft.dct(np.bincount(cell, mass, bins))[1:] ** 2 / (2 * length)
    return (np.arange(1, bins) * (np.pi / length)) ** 2, power


def _plug_in(
    squares: np.ndarray, power: np.ndarray, pilot: float, size: float, floor: float
) -> float:
    """The best bandwidth, given each derivative's roughness as seen through the next one's."""
    for order in range(_TOP_ORDER, 1, -1):
        keep = slice(np.searchsorted(squares, 60 / pilot**2))
        damped = squares[keep] ** order * np.exp(-squares[keep] * pilot**2)
        roughness = max(float(damped @ power[keep]), 1e-100)
        odd = math.prod(range(1, 2 * order - 2, 2))
        scale = (1 + 0.5 ** (order - 0.5)) / 3 * odd / math.sqrt(math.pi / 2)
        pilot = max((scale / (size * roughness)) ** (1 / (2 * order + 1)), floor)
    return (2 * math.sqrt(math.pi) * size * roughness) ** -0.2


def choose_kernel(sample: Sample, bounds: np.ndarray) -> tuple[np.ndarray, list[Choice]]:
    """The kernel's covariance for draws shaped (draw, d), and the choice along each coordinate.

    Widths are chosen along the coordinates, and along other axes that undo their correlation.
    The narrowest kernel wins, as its axes see the most structure. Bounds keep the coordinates.
    """
    dim = sample.values.shape[1]
    choices = [
        choose_width(x, sample, *ends) for x, ends in zip(sample.values.T, bounds, strict=True)
    ]
    widths = np.array([choice.width for choice in choices])
    best = np.diag([_widened(choice, dim) for choice in choices])
    if dim == 1 or np.isfinite(bounds).any() or any(c.step or c.atom for c in choices):
        return best @ best.T, choices
    scaled = (sample.values - np.median(sample.values, axis=0)) / widths
    volume = np.linalg.slogdet(best)[1] + math.log(0.8)  # a margin against mere noise
    for axes in _slanted_axes(scaled, sample.shares):
        along = np.linalg.solve(axes, scaled.T)
        root = widths[:, None] * axes * [_widened(choose_width(x, sample), dim) for x in along]
        if (found := np.linalg.slogdet(root)[1]) < volume:
            best, volume = root, found
    return best @ best.T, choices


def _widened(choice: Choice, dim: int) -> float:
    """A marginal's bandwidth, grown as the normal rule grows with the dimension."""
    rule = (4 / ((dim + 2) * choice.size)) ** (1 / (dim + 4)) / (4 / (3 * choice.size)) ** 0.2
    return choice.width * max(rule, 1.0)


def _slanted_axes(values: np.ndarray, shares: np.ndarray) -> list[np.ndarray]:
    """Matrices whose columns are axes along which the draws, less outliers, are uncorrelated."""
    low, high = np.quantile(values, [0.005, 0.995], axis=0)
    inside = ((values >= low) & (values <= high)).all(axis=1)
    if np.count_nonzero(shares[inside]) < 10 * values.shape[1]:
        return []
    covariance = np.cov(values[inside].T, aweights=shares[inside], ddof=0)
    sd = np.sqrt(covariance.diagonal())
    if not sd.all():
        return []
    spreads, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
    if spreads[0] < 1e-13:
        raise np.linalg.LinAlgError("the draws lie in a plane")
    if spreads[0] > 0.8:
        return []
    backward = np.linalg.cholesky(covariance[::-1, ::-1])[::-1]
    return [sd[:, None] * vectors, np.linalg.cholesky(covariance), backward]
