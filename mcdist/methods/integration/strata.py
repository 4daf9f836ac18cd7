"""Stratified sampling, on a grid or on the user's own strata."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mcdist.arguments import choice, function, whole
from mcdist.errors import InputError
from mcdist.jobs.base import Coords, Dims, Job, Pilot, check_call
from mcdist.jobs.iid import IID
from mcdist.jobs.params import accepted
from mcdist.jobs.stepping.step_functions import check_params
from mcdist.methods.integration.box import Box
from mcdist.methods.integration.replicates import Piece, Replicated, check_size, evaluate, spans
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
    design: _Grid | _Own
    if sampler is None:
        if dim is None or probabilities is not None:
            raise InputError(
                "Give dim, for a grid on the unit cube; or for strata of your own, both sampler "
                "and probabilities."
            )
        box = Box.of(dim, bounds, low, high)
        divisions = _divisions(strata, box.dim, _POINTS // _ROOM if optimal else _POINTS)
        chances = np.full(math.prod(divisions), 1 / math.prod(divisions))
        design = _Grid(chances, np.ones(0, int), box, divisions)
    else:
        function("sampler", sampler)
        if any(given is not None for given in (dim, strata, low, high, bounds)):
            raise InputError(
                "dim, strata, low, high and bounds describe a grid. With a sampler, give "
                "probabilities alone."
            )
        box, chances = Box(1), _probabilities(probabilities)
        design = _Own(chances, np.ones(0, int), sampler)
        f = partial(_with_its_params, f)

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
    job = _Stratified(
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


def _with_its_params(f: Callable[..., Any], inputs: Any, /, **params: Any) -> Any:
    return f(inputs, **accepted(f, params))


@dataclass(frozen=True, eq=False)
class _Strata:
    chances: np.ndarray
    counts: np.ndarray  # points of a replicate in each stratum

    @property
    def points(self) -> int:
        return int(self.counts.sum())

    @property
    def weights(self) -> np.ndarray:
        return self.chances * self.points / self.counts


@dataclass(frozen=True, eq=False)
class _Grid(_Strata):
    box: Box
    divisions: tuple[int, ...]

    def pieces(
        self, rng: np.random.Generator, count: int, step: int, params: Mapping[str, Any]
    ) -> Iterator[Piece]:
        cells = np.repeat(np.arange(len(self.counts)), self.counts)
        weights = self.weights[cells] if np.ptp(self.counts) else None
        for span in spans(len(cells), step):
            u = self._within(rng, count, cells[span])
            yield Piece(u, span.stop - span.start, None if weights is None else weights[span])

    def draw(self, rng: np.random.Generator, count: int, k: int, params: Mapping[str, Any]) -> Any:
        return self._within(rng, count, np.array([k]))

    def _within(self, rng: np.random.Generator, count: int, cells: np.ndarray) -> np.ndarray:
        corners = np.zeros((len(cells), self.box.dim))
        divisions = np.array(self.divisions)
        for axis in np.flatnonzero(divisions > 1)[::-1]:
            cells, corners[:, axis] = np.divmod(cells, divisions[axis])
        u = rng.random((count, *corners.shape))
        u += corners
        u *= np.tile(1 / divisions, (len(corners), 1))  # tiled, for one long inner loop
        return self.box.place(u)


@dataclass(frozen=True, eq=False)
class _Own(_Strata):
    sampler: Callable[..., Any]

    def pieces(
        self, rng: np.random.Generator, count: int, step: int, params: Mapping[str, Any]
    ) -> Iterator[Piece]:
        for k, weight in enumerate(self.weights):
            for span in spans(int(self.counts[k]), step):
                size = span.stop - span.start
                yield Piece(self.draw(rng, count * size, k, params), size, weight, joined=False)

    def draw(self, rng: np.random.Generator, count: int, k: int, params: Mapping[str, Any]) -> Any:
        return self.sampler(rng, count, k, **accepted(self.sampler, params))


class _Stratified(Replicated):
    _costs: np.ndarray | None = None  # set only for optimal allocation
    _pilot = 0

    def _check(self, params: Mapping[str, Any]) -> None:
        design, f = self._averages.design, self._averages.f
        if not isinstance(design, _Own):
            return super()._check(params)
        assert isinstance(f, partial)
        f, sampler = f.args[0], design.sampler
        check_params(f, params, sampler)
        check_call(sampler, "sampler(rng, n, k, **params)", 3, accepted(sampler, params))
        check_call(f, "f(inputs, **params)", 1, accepted(f, params))

    def _prepare(self, params: Mapping[str, Any], pilot: Pilot) -> Job:
        design = self._averages.design
        assert isinstance(design, _Grid | _Own)
        if self._costs is None:
            return self
        rng = pilot(0)
        spreads = np.array([self._spread(design, k, rng, params) for k in range(len(self._costs))])
        if not np.isfinite(spreads).all():
            raise InputError(
                f"In the pilot, f gave NaN or infinity in stratum "
                f"{np.isfinite(spreads).all(axis=1).argmin()}, so no allocation is best. Mend f, "
                "or use allocation='proportional'."
            )
        # Each output counts by the share of its own variance that a stratum holds.
        spreads = spreads[:, spreads.any(axis=0)]
        variances = (spreads / spreads.max(axis=0)) ** 2
        shares = (variances / (design.chances @ variances)).sum(axis=1)
        # A stratum that looks flat may hide something rare, so it gets one point's worth of doubt.
        shares += max(1, spreads.shape[1]) / self._pilot
        counts = allocate(design.chances * np.sqrt(shares / self._costs), design.points)
        tuned = copy.copy(self)
        tuned._fn = dataclasses.replace(
            self._averages, design=dataclasses.replace(design, counts=counts)
        )
        return tuned

    def _spread(
        self, design: _Grid | _Own, k: int, rng: np.random.Generator, params: Mapping[str, Any]
    ) -> np.ndarray:
        """The standard deviation in stratum k of each column of the outputs."""
        parts = []
        for span in spans(self._pilot, self._averages.most):
            size = span.stop - span.start
            arrays = evaluate(self._averages.f, design.draw(rng, size, k, params), size, params)
            parts.append(np.hstack([a.reshape(size, -1) for a in arrays.values()], dtype=float))
        with np.errstate(all="ignore"):
            gaps = np.vstack(parts) - parts[0][0]
            reach = np.abs(gaps).max(axis=0)
            return (gaps / np.where(reach > 0, reach, 1.0)).std(axis=0) * reach

    def _estimator(self) -> dict[str, Any]:
        settings, design = super()._estimator(), self._averages.design
        assert isinstance(design, _Strata)
        if self._costs is not None:
            settings["allocation"] = design.counts.tolist()
        return settings
