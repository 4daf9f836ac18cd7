"""Stratified sampling, on a grid or on the user's own strata."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from mcdist.arguments import choice, function, whole
from mcdist.errors import InputError
from mcdist.jobs.base import Coords, Dims
from mcdist.jobs.iid import IID
from mcdist.methods.integration.box import Box
from mcdist.methods.integration.replicates import check_size
from mcdist.methods.integration.strata import Grid, Own, Stratified, with_its_params
from mcdist.stats.designs import allocate, even_grid

MOST_STRATA = 2**20

_POINTS = 256  # in a replicate, which leaves 4 replicates at n = 1,000
_ROOM = 8  # points a stratum on average, where they are to be shared unequally
_PILOT_POINTS, _PILOT_LEAST = 4096, 16


def stratified(
    f: Callable[..., Any],
    dim: int | None = None,
    strata: int | Sequence[int] | None = None,
    *,
    sampler: Callable[..., Any] | None = None,
    probabilities: Sequence[float] | None = None,
    allocation: str | Sequence[int] = "proportional",
    costs: Sequence[float] | None = None,
    points: int | None = None,
    pilot: int | None = None,
    low: Any = None,
    high: Any = None,
    bounds: Any = None,
    batch_size: int | None = None,
    keep: bool = False,
    dims: Dims | None = None,
    coords: Coords | None = None,
) -> IID:
    """The mean of f from a fixed number of points in each stratum.

    A replicate has at least one point in every stratum, each weighted by the stratum's
    probability over its number of points. The error is taken between replicates.

    Parameters
    ----------
    f : callable
        As for `crude`. With a `sampler` it gets whatever that returns, one stratum at a time.
    dim : int
        The number of coordinates. Leave it out with a `sampler`.
    strata : int or list of int, optional
        Equal divisions of every axis, or of each; at most 2**20 cells, counted in C order. By
        default as even a grid as has up to 256 cells (32 for optimal allocation), with the first
        axes divided first.
    sampler : callable, optional
        In place of a grid: ``sampler(rng, n, k)`` gives n inputs for f, drawn given that they
        are in stratum k. It and f each get the params that they name.
    probabilities : list of float
        With a `sampler`, the chance of each stratum. They sum to 1.
    allocation : {"proportional", "optimal"} or list of int
        Points go to the strata by probability; or by probability times standard deviation over
        the root of cost, from a pilot run; or as listed.
    costs : list of float, optional
        For optimal allocation, the relative cost of a point in each stratum.
    points : int, optional
        Points in a replicate; n is rounded up to a multiple. By default one a cell for a
        proportional grid, and otherwise 256, or 8 a stratum if that is more.
    pilot : int, optional
        For optimal allocation, the pilot's points in each stratum: by default 4,096 in all, and
        16 or more each. They come from separate streams, and do not count towards n.
    low, high, bounds, batch_size, keep, dims, coords
        As for `crude`.

    Returns
    -------
    mcdist.IID
        A job for `mcdist.run`, whose n counts points.

    Examples
    --------
    >>> import mcdist
    >>> job = mcdist.methods.stratified(lambda u: (u**2).sum(axis=1) < 1, 2)
    >>> round(4 * float(mcdist.run(job, 10**6, seed=1).summary().loc["x", "mean"]), 2)
    3.14

    A loss that is a sum of one, two or three claims:

    >>> def claims(rng, n, k):
    ...     return rng.exponential(size=(n, k + 1))
    >>> job = mcdist.methods.stratified(
    ...     lambda c: c.sum(axis=1), sampler=claims, probabilities=[0.7, 0.2, 0.1]
    ... )
    >>> round(float(mcdist.run(job, 10**6, seed=1).summary().loc["x", "mean"]), 1)
    1.4
    """
    function("f", f)
    listed = not isinstance(allocation, str)
    optimal = (
        not listed and choice("allocation", allocation, ("proportional", "optimal")) == "optimal"
    )
    if not optimal and (costs is not None or pilot is not None):
        raise InputError("costs and pilot serve only allocation='optimal'. Pass that, or neither.")
    design: Grid | Own
    if sampler is None:
        if dim is None or probabilities is not None:
            raise InputError(
                "Give dim, for a grid on the unit cube; or for strata of your own, both sampler "
                "and probabilities."
            )
        box = Box.of(dim, bounds, low, high)
        divisions = _divisions(strata, box.dim, _POINTS // _ROOM if optimal else _POINTS)
        chances = np.full(math.prod(divisions), 1 / math.prod(divisions))
        design = Grid(chances, np.ones(0, int), box, divisions)
    else:
        function("sampler", sampler)
        if any(given is not None for given in (dim, strata, low, high, bounds)):
            raise InputError(
                "dim, strata, low, high and bounds describe a grid. With a sampler, give "
                "probabilities alone."
            )
        box, chances = Box(1), _probabilities(probabilities)
        design = Own(chances, np.ones(0, int), sampler)
        f = partial(with_its_params, f)

    size = len(chances)
    if listed:
        given = _positive("allocation", allocation, size)
        counts = np.array([whole("Each allocation", count, 1, 2**24) for count in given.tolist()])
        if points is not None and points != counts.sum():
            raise InputError(f"allocation sums to {counts.sum():,}, but points is {points!r}.")
    else:
        usual = max(_POINTS, _ROOM * size) if optimal or sampler is not None else size
        counts = allocate(
            chances, usual if points is None else whole("points", points, size, 2**24)
        )
    check_size(int(counts.sum()), 1)
    job = Stratified(
        "stratified",
        f,
        dataclasses.replace(design, counts=counts),
        box,
        batch_size,
        keep,
        dims,
        coords,
    )
    if optimal:
        job._costs = np.ones(size) if costs is None else _positive("costs", costs, size)
        usual = max(_PILOT_LEAST, _PILOT_POINTS // size)
        job._pilot = usual if pilot is None else whole("pilot", pilot, 2, 2**24)
    return job


def _divisions(strata: Any, dim: int, most: int) -> tuple[int, ...]:
    if strata is None:
        return tuple(even_grid(dim, most))
    listed = list(strata) if np.iterable(strata) else [strata] * dim
    if len(listed) != dim:
        raise InputError(
            f"strata must be one number of divisions, or one for each of the {dim} axes, not "
            f"{len(listed)}. Use 1 for an axis that is not to be divided."
        )
    divisions = tuple(whole("strata", count) for count in listed)
    if sum(map(math.log2, divisions)) > math.log2(MOST_STRATA) + 1e-9:
        raise InputError(
            f"strata divides every axis, which makes over {MOST_STRATA:,} cells. Divide only the "
            "axes that matter, as in strata=[8, 8, 1, ...], or use latin_hypercube or sobol."
        )
    return divisions


def _positive(name: str, values: Any, size: int | None) -> np.ndarray:
    try:
        array = np.array(values, float)
    except (TypeError, ValueError):
        array = np.empty(0)
    if size is not None and array.ndim > 1:
        array = array.ravel()
    if array.ndim != 1 or not array.size or array.size != (size or array.size):
        how_many = "" if size is None else f"{size:,} "
        raise InputError(f"{name} must be a list of {how_many}numbers, one for each stratum.")
    if not (good := (array > 0) & (array < np.inf)).all():
        k = int(good.argmin())
        raise InputError(f"{name} must be positive and finite, but stratum {k} has {array[k]:g}.")
    return array


def _probabilities(values: Any) -> np.ndarray:
    chances = _positive("probabilities", values, None)
    if abs(chances.sum() - 1) > 1e-6:
        raise InputError(
            f"probabilities sum to {chances.sum():.7g}, not 1. The strata must cover every "
            "outcome: add one for the rest."
        )
    return chances / chances.sum()
