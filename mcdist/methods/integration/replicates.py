"""The job whose samples are independent replicates of a set of dependent points."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from mcdist.arguments import function, whole
from mcdist.errors import InputError, OutputError
from mcdist.jobs.base import Coords, Dims, check_call
from mcdist.jobs.iid import IID, VECTOR_BATCH
from mcdist.methods.integration.box import Box
from mcdist.methods.integration.singles import Means, add_piece
from mcdist.records.outputs import Arrays, Layout, as_array, named

MOST_COORDINATES = 2**24
"""A replicate's points times their dimension: its integer cells are held all at once."""

_CALL_COORDINATES = 2**19


class Piece(NamedTuple):
    """What one call of f gets: `points` for each replicate, one replicate after another."""

    inputs: Any
    points: int
    weight: np.ndarray | float | None = None  # of each point; they average 1 over a replicate
    joined: bool = True  # the points fill one region, so that a gap in f's values is a jump


class Design(Protocol):
    """A way to lay out the points of a replicate."""

    @property
    def points(self) -> int: ...

    def pieces(
        self, rng: np.random.Generator, count: int, step: int, params: Mapping[str, Any]
    ) -> Iterator[Piece]:
        """The points of `count` replicates, at most `step` of each at a time."""


def spans(points: int, step: int) -> Iterator[slice]:
    return (slice(first, min(first + step, points)) for first in range(0, points, step))


def check_size(points: int, dim: int) -> None:
    if points * dim > MOST_COORDINATES:
        raise InputError(
            f"A replicate of {points:,} points in {dim:,} dimensions has too many coordinates: "
            f"the most is {MOST_COORDINATES:,}. Lower points."
        )


def points_in_a_call(batch_size: int | None, dim: int) -> int:
    if batch_size is None:
        return max(1, min(VECTOR_BATCH, _CALL_COORDINATES // dim))
    return whole("batch_size", batch_size, 1, 2**31)


def check_integrand(f: Callable[..., Any], params: Mapping[str, Any]) -> None:
    hint = "It gets the points as one array, shaped (n, dim), and no generator."
    check_call(f, "f(u, **params)", 1, params, hint)


def evaluate(f: Callable[..., Any], inputs: Any, size: int, params: Mapping[str, Any]) -> Arrays:
    """The outputs of f for `size` points."""
    arrays = {name: as_array(name, value) for name, value in named(f(inputs, **params)).items()}
    for name, array in arrays.items():
        if array.shape[:1] != (size,):
            raise OutputError(
                f"Output {name!r} has shape {array.shape}, but f was given {size} points and must "
                "return one value, or one array, for each along axis 0. Points are rows: the "
                "first coordinate is u[:, 0], and a sum over coordinates takes axis=1. Return "
                "several quantities as a dict."
            )
    return arrays


@dataclass(frozen=True, eq=False)
class Averages:
    """The job's function: each sample is the weighted mean of f over one replicate."""

    f: Callable[..., Any]
    design: Design
    volume: float
    most: int  # points in one call of f

    def __call__(self, rng: np.random.Generator, count: int, /, **params: Any) -> Arrays:
        totals: Arrays = {}
        sketches: Arrays = {}
        for piece in self.design.pieces(rng, count, max(1, self.most // count), params):
            arrays = evaluate(self.f, piece.inputs, count * piece.points, params)
            if self.design.points == 1 and self.volume == 1:
                return arrays  # bools and integers survive
            with np.errstate(all="ignore"):
                sums = {name: _sum(array, count, piece) for name, array in arrays.items()}
                if totals:
                    Layout.of(totals, 1).join(Layout.of(sums, 1))
                    sums = {name: totals[name] + sums[name] for name in totals}
                if self.design.points > 2:  # a pair's mean shows the tail well enough
                    ordered = {name: arrays[name] for name in sums}
                    sketches = add_piece(sketches, ordered, count, piece.weight, piece.joined)
            totals = sums
        with np.errstate(all="ignore"):
            means = Means(
                {k: sum_ / self.design.points * self.volume for k, sum_ in totals.items()}
            )
        means.sketches = sketches
        return means


def _sum(array: np.ndarray, count: int, piece: Piece) -> np.ndarray:
    values = array.reshape(count, piece.points, *array.shape[1:])
    if piece.weight is not None:
        values = values * np.reshape(piece.weight, (-1, *[1] * (array.ndim - 1)))
    return values.sum(axis=1, dtype=float)


class Replicated(IID):
    """What `crude`, `antithetic`, `stratified`, `latin_hypercube` and `sobol` return."""

    def __init__(
        self,
        method: str,
        f: Callable[..., Any],
        design: Design,
        box: Box,
        batch_size: int | None,
        keep: bool,
        dims: Dims | None,
        coords: Coords | None,
    ) -> None:
        function("f", f)
        most = points_in_a_call(batch_size, box.dim)
        super().__init__(
            Averages(f, design, box.volume, most),
            batch_size=max(1, most // design.points),
            keep=keep,
            dims=dims,
            coords=coords,
        )
        self._method, self._cost = method, design.points

    @property
    def _averages(self) -> Averages:
        assert isinstance(self._fn, Averages)
        return self._fn

    def __repr__(self) -> str:
        f = self._averages.f
        name = getattr(f, "__name__", type(f).__name__)
        return f"{self._method}({name}, points={self._cost}, keep={self._keep})"

    def _check(self, params: Mapping[str, Any]) -> None:
        check_integrand(self._averages.f, params)

    def _sketches(self, output: Any) -> Arrays:
        return output.sketches if isinstance(output, Means) else {}

    def _estimator(self) -> dict[str, Any]:
        if self._cost == 1 and self._averages.volume == 1:
            return {"kind": "mean", "method": self._method}
        return {"kind": "replicates", "method": self._method, "volume": self._averages.volume}
