"""Kernel densities from streamed histograms."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from mcdist.analysis.distributions.samples import FEW
from mcdist.analysis.distributions.streamed import Streamed
from mcdist.stats.distributions.bucketed import Bucketed
from mcdist.stats.distributions.sample import Sample

Smoothed = tuple[np.ndarray, np.ndarray, np.ndarray]  # the density, its error and the kernel

_MOST_STAND_INS = 2**15
_STRETCHES = 32


def histograms(samples: Streamed) -> list[Bucketed]:
    """The one column asked for, in each cell."""
    name = samples.names[0]
    found: list[Any] = [one for _, _, one in samples.empiricals(strict=True)]
    if any(not one.plain and one.central_ess() < FEW for one in found):
        message = f"The draws are worth under {FEW} independent ones, so the shape is rough."
        samples.doubt(name, f"{message} See mcdist.check.")
    return found


def stand_ins(found: Bucketed) -> Sample:
    """Draws from the histogram, and its extremes, from which to choose a kernel."""
    count = int(np.clip(found.central_ess(), 8, _MOST_STAND_INS))
    # A random share of the draws, since drawing one twice would look like an atom.
    ranks = np.random.default_rng(0).choice(found.size, min(count, found.size), replace=False)
    values = found.spread((ranks + 0.5) / found.size)
    values[[values.argmin(), values.argmax()]] = found.low[0], found.high[-1]
    return Sample(values[:, None])


def narrowed(found: Bucketed, kernel: np.ndarray) -> np.ndarray:
    """The stand-ins' kernel, made to suit all the draws, but no finer than the buckets."""
    shrink = np.clip(_MOST_STAND_INS / found.central_ess(), 4.0**-5, 1) ** 0.4
    bulk = np.searchsorted(found.high, found.inverse(np.linspace(0.05, 0.95, 19)))
    return np.maximum(kernel * shrink, found.width[bulk].max() ** 2)


def smoothed(found: Bucketed, kernel: np.ndarray, smooth: Callable[..., Smoothed]) -> Smoothed:
    """The error is a kernel estimate's for independent draws, and for chains that of stretches."""
    density, _, used = smooth(found.points()[0], kernel)
    if found.plain:
        square = density / (2 * np.sqrt(np.pi * used[0, 0]))
        return density, np.sqrt(np.maximum(square - density**2, 0) / found.size), used
    edges = np.unique(np.arange(_STRETCHES + 1) * len(found.nodes) // _STRETCHES)
    parts = [found.points(slice(lo, hi)) for lo, hi in itertools.pairwise(edges)]
    terms = np.array(
        [(smooth(part, kernel)[0] - density) * size / found.size for part, size in parts]
    )
    return density, np.sqrt((terms**2).sum(axis=0) * len(parts) / (len(parts) - 1)), used
