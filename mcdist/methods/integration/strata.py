"""Strata as designs, and the job that shares its points among them by a pilot."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mcdist.errors import InputError
from mcdist.jobs.base import Job, Pilot, check_call
from mcdist.jobs.params import accepted, check_taken
from mcdist.methods.integration.box import Box
from mcdist.methods.integration.replicates import Piece, Replicated, evaluate, spans
from mcdist.stats.designs import allocate


def with_its_params(f: Callable[..., Any], inputs: Any, /, **params: Any) -> Any:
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
class Grid(_Strata):
    """Equal cells of a box, counted in C order."""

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
class Own(_Strata):
    """The user's strata, from which ``sampler(rng, n, k)`` draws."""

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


class Stratified(Replicated):
    """What `stratified` returns."""

    _costs: np.ndarray | None = None  # set only for optimal allocation
    _pilot = 0

    def _check(self, params: Mapping[str, Any]) -> None:
        design, f = self._averages.design, self._averages.f
        if not isinstance(design, Own):
            return super()._check(params)
        assert isinstance(f, partial)
        f, sampler = f.args[0], design.sampler
        check_taken(params, [f, sampler])
        check_call(sampler, "sampler(rng, n, k, **params)", 3, accepted(sampler, params))
        check_call(f, "f(inputs, **params)", 1, accepted(f, params))

    def _prepare(self, params: Mapping[str, Any], pilot: Pilot) -> Job:
        design = self._averages.design
        assert isinstance(design, Grid | Own)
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
        self, design: Grid | Own, k: int, rng: np.random.Generator, params: Mapping[str, Any]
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
