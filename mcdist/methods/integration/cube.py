"""Integration over the unit cube or a box: crude, antithetic, Latin hypercube and Sobol'."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.arguments import whole
from mcdist.errors import InputError
from mcdist.jobs.base import Coords, Dims
from mcdist.jobs.iid import IID
from mcdist.methods.integration.box import Box
from mcdist.methods.integration.nets import GrowingNets
from mcdist.methods.integration.replicates import Piece, Replicated, check_size, spans
from mcdist.stats import designs


def crude(
    f: Callable[..., Any],
    dim: int,
    *,
    low: Any = None,
    high: Any = None,
    bounds: Any = None,
    batch_size: int | None = None,
    keep: bool = False,
    dims: Dims | None = None,
    coords: Coords | None = None,
) -> IID:
    """The integral of f over the unit cube or a box, from independent uniform points.

    Parameters
    ----------
    f : callable
        ``f(u, **params)`` takes points shaped (n, dim) and returns n values along axis 0: an
        array, or a dict of arrays. No point lies on the boundary, and f may overwrite `u`.
    dim : int
        The number of coordinates, at most 2**20.
    low, high : float, or list with one for each axis, optional
        Integrate over the box between these, which are 0 and 1 by default. Outputs are multiplied
        by its volume, so that their mean is the integral and not the average.
    bounds : (low, high), or one such pair for each axis, optional
        Another way to give `low` and `high`.
    batch_size : int, optional
        The most points in one call of f: 16,384, or fewer above 32 dimensions.
    keep : bool
        Keep each sample as well as the statistics. For the other methods a sample is the mean
        of one replicate.
    dims, coords : dict, optional
        Names and labels for the axes of the outputs, as for `mcdist.IID`.

    Returns
    -------
    mcdist.IID
        A job for `mcdist.run`, whose n counts points.

    Examples
    --------
    >>> import numpy as np, mcdist
    >>> job = mcdist.methods.crude(lambda x: np.sin(x[:, 0]), 1, low=0, high=np.pi)
    >>> round(float(mcdist.run(job, 10**6, seed=1).summary().loc["x", "mean"]), 2)
    2.0
    """
    box = Box.of(dim, bounds, low, high)
    return Replicated("crude", f, _Uniform(box), box, batch_size, keep, dims, coords)


def antithetic(
    f: Callable[..., Any],
    dim: int,
    *,
    low: Any = None,
    high: Any = None,
    bounds: Any = None,
    batch_size: int | None = None,
    keep: bool = False,
    dims: Dims | None = None,
    coords: Coords | None = None,
) -> IID:
    """The integral of f from pairs of points, u and 1 - u.

    It helps if f rises or falls along each axis, and doubles the variance if f is symmetric. A
    pair counts as 2 towards n, and the summary's ``sd`` is that of a pair's mean.

    Parameters
    ----------
    f, dim, low, high, bounds, batch_size, keep, dims, coords
        As for `crude`.

    Returns
    -------
    mcdist.IID
        A job for `mcdist.run`, whose n counts points.

    Examples
    --------
    >>> import numpy as np, mcdist
    >>> job = mcdist.methods.antithetic(lambda u: np.exp(u[:, 0]), 1)
    >>> round(float(mcdist.run(job, 10**5, seed=1).summary().loc["x", "mean"]), 3)
    1.718
    """
    box = Box.of(dim, bounds, low, high)
    return Replicated("antithetic", f, _Mirrored(box), box, batch_size, keep, dims, coords)


def latin_hypercube(
    f: Callable[..., Any],
    dim: int,
    *,
    points: int = 100,
    low: Any = None,
    high: Any = None,
    bounds: Any = None,
    batch_size: int | None = None,
    keep: bool = False,
    dims: Dims | None = None,
    coords: Coords | None = None,
) -> IID:
    """The integral of f from independent Latin hypercubes.

    Each has one point in each of `points` slabs along every axis, which removes the variance that
    is due to single coordinates, however many there are. The error is taken between hypercubes.

    Parameters
    ----------
    points : int
        Points in a hypercube; n is rounded up to a multiple. Times `dim`, at most 2**24.
    f, dim, low, high, bounds, batch_size, keep, dims, coords
        As for `crude`.

    Returns
    -------
    mcdist.IID
        A job for `mcdist.run`, whose n counts points.

    Examples
    --------
    >>> import mcdist
    >>> job = mcdist.methods.latin_hypercube(lambda u: (u**2).sum(axis=1), 30)
    >>> round(float(mcdist.run(job, 10**4, seed=1).summary().loc["x", "mean"]), 2)
    10.0
    """
    box, points = Box.of(dim, bounds, low, high), whole("points", points, 2)
    check_size(points, box.dim)
    design = _Latin(box, points)
    return Replicated("latin_hypercube", f, design, box, batch_size, keep, dims, coords)


def sobol(
    f: Callable[..., Any],
    dim: int,
    *,
    points: int = 256,
    nets: int | None = None,
    low: Any = None,
    high: Any = None,
    bounds: Any = None,
    batch_size: int | None = None,
    keep: bool = False,
    dims: Dims | None = None,
    coords: Coords | None = None,
) -> IID:
    """The integral of f from independent scrambles of Sobol' points.

    The error is taken between scrambles. Put the coordinates that matter most first.

    Parameters
    ----------
    nets : int, optional
        This many scrambles, from 2 to 1,024, each of which grows along the sequence as n does. For
        a smooth f the error then falls much faster than 1 / sqrt(n). n is rounded up to `nets`
        times a power of two, and no draws can be kept. 32 is a good choice.
    points : int
        Without `nets`, each scramble has this many points, and n adds scrambles. It is a power of
        two, to a multiple of which n is rounded up. Times `dim`, at most 2**24.
    f, dim, low, high, bounds, batch_size, keep, dims, coords
        As for `crude`, but `dim` is at most 21,201.

    Returns
    -------
    mcdist.IID
        A job for `mcdist.run`, whose n counts points.

    Examples
    --------
    >>> import mcdist
    >>> job = mcdist.methods.sobol(lambda u: u.prod(axis=1), 3, nets=32)
    >>> result = mcdist.run(job, 10**5, seed=1)
    >>> result.n, round(float(result.summary().loc["x", "mean"]), 4)
    (131072, 0.125)
    """
    box = Box.of(whole("dim", dim, 1, designs.SOBOL_DIMENSIONS), bounds, low, high)
    points = whole("points", points, 2)
    if nets is not None:
        if points != 256:
            raise InputError(
                "With nets, each net has n / nets points. Give nets or points, not both."
            )
        return GrowingNets(f, box, nets, batch_size, keep, dims, coords)
    bits = points.bit_length() - 1
    if points != 2**bits:
        raise InputError(
            f"points must be a power of two, or the net loses its balance. Use {2**bits:,} or "
            f"{2 ** (bits + 1):,}, not {points:,}."
        )
    check_size(points, box.dim)
    # Fetched here, so that no worker imports SciPy.
    design = _Net(box, points, designs.sobol_generators(box.dim, bits))
    return Replicated("sobol", f, design, box, batch_size, keep, dims, coords)


@dataclass(frozen=True, eq=False)
class _Uniform:
    box: Box
    points: int = 1

    def pieces(
        self, rng: np.random.Generator, count: int, step: int, params: Mapping[str, Any]
    ) -> Iterator[Piece]:
        yield Piece(self.box.place(rng.random((count, self.box.dim))), 1)


@dataclass(frozen=True, eq=False)
class _Mirrored:
    box: Box
    points: int = 2

    def pieces(
        self, rng: np.random.Generator, count: int, step: int, params: Mapping[str, Any]
    ) -> Iterator[Piece]:
        u = rng.random((count, self.box.dim))
        for half in (u, 1 - u):
            yield Piece(self.box.place(half), 1)


@dataclass(frozen=True, eq=False)
class _Latin:
    box: Box
    points: int

    def pieces(
        self, rng: np.random.Generator, count: int, step: int, params: Mapping[str, Any]
    ) -> Iterator[Piece]:
        slabs = np.tile(np.arange(self.points), (count, self.box.dim, 1))
        rng.permuted(slabs, axis=2, out=slabs)
        for span in spans(self.points, step):
            yield _jittered(rng, self.box, slabs[..., span].swapaxes(1, 2), self.points)


@dataclass(frozen=True, eq=False)
class _Net:
    box: Box
    points: int
    generators: np.ndarray

    def pieces(
        self, rng: np.random.Generator, count: int, step: int, params: Mapping[str, Any]
    ) -> Iterator[Piece]:
        table = designs.nested_scrambles(rng, count, *self.generators.shape).reshape(count, -1)
        places = designs.net_places(self.generators)
        for span in spans(self.points, step):
            # Beyond the digits that tell the points apart, a nested scramble is plain noise.
            yield _jittered(rng, self.box, table.take(places[span], axis=1), self.points)


def _jittered(rng: np.random.Generator, box: Box, slabs: np.ndarray, divisions: int) -> Piece:
    """A uniform point in each of the slabs, which are shaped (replicate, point, dim)."""
    u = rng.random(slabs.shape)
    u += slabs
    u *= 1 / divisions
    return Piece(box.place(u), slabs.shape[1])
