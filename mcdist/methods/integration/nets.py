"""The job of a fixed number of Sobol' nets, each of which grows with n."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mcdist.arguments import flag, function, whole
from mcdist.errors import InputError
from mcdist.jobs.base import Coords, Dims, Pilot
from mcdist.jobs.iid import IID
from mcdist.methods.integration.box import Box
from mcdist.methods.integration.replicates import check_integrand, evaluate, points_in_a_call
from mcdist.methods.integration.singles import Means, add_piece
from mcdist.records.outputs import Arrays
from mcdist.stats.nets import scrambles, sobol_directions

MOST_NETS = 1024
MOST_SCRAMBLED = 2**20
"""Nets times their dimension. A process holds some dozens of integers for each."""

_GAPS_EVERY = 8  # batches: every batch samples the whole cube, so a few show any jump


@dataclasses.dataclass(frozen=True, eq=False)
class Values:
    """The job's function: f at one block of each net, one net after another."""

    f: Callable[..., Any]
    box: Box
    directions: bytes
    nets: int
    block: int
    seed: int = 0

    def __call__(self, batch: int, size: int, /, **params: Any) -> Arrays:
        nets, box = self.nets, self.box
        u = scrambles(self.directions, self.seed, nets, self.block).points(batch, size // nets)
        u = u.reshape(size, box.dim) if box.ends is None else box.place(u)
        arrays = evaluate(self.f, u, size, params)
        with np.errstate(all="ignore"):
            values = Means({name: a.astype(float, copy=False) for name, a in arrays.items()})
            gaps = batch % _GAPS_EVERY == 0
            values.sketches = add_piece({}, values, nets, None, gaps)
            if values.sketches and not gaps:
                values.sketches["gap"][...] = np.inf
            if box.volume != 1:
                values.update({name: array * box.volume for name, array in values.items()})
        return values


class GrowingNets(IID):
    """What `sobol` returns if given `nets`. See `records.assembly.nets` for how they are told."""

    _fn: Values

    def __init__(
        self,
        f: Callable[..., Any],
        box: Box,
        nets: int,
        batch_size: int | None,
        keep: bool,
        dims: Dims | None,
        coords: Coords | None,
    ) -> None:
        function("f", f)
        nets, most = whole("nets", nets, 2, MOST_NETS), points_in_a_call(batch_size, box.dim)
        if flag("keep", keep):
            raise InputError(
                "Nets that grow have no draws to keep, since each net's mean changes with n. Leave "
                "out keep, or give points in place of nets."
            )
        if nets * box.dim > MOST_SCRAMBLED:
            raise InputError(
                f"{nets:,} nets in {box.dim:,} dimensions are too many: nets times dim is at most "
                f"{MOST_SCRAMBLED:,}. Lower nets."
            )
        if batch_size is not None and most < nets:
            raise InputError(
                f"A call of f holds a point of every net, so batch_size must be at least nets, "
                f"{nets:,}, not {most:,}."
            )
        block = 1 << max(1, most // nets).bit_length() - 1
        # The directions are fetched here, so that no worker imports SciPy.
        values = Values(f, box, sobol_directions(box.dim), nets, block)
        super().__init__(values, batch_size=nets * block, dims=dims, coords=coords)

    def __repr__(self) -> str:
        f = self._fn.f
        return f"sobol({getattr(f, '__name__', type(f).__name__)}, nets={self._fn.nets})"

    def _fields(self) -> dict[str, Any]:
        return super()._fields() | {"nets": self._fn.nets}

    def _check(self, params: Mapping[str, Any]) -> None:
        check_integrand(self._fn.f, params)

    def _prepare(self, params: Mapping[str, Any], pilot: Pilot) -> GrowingNets:
        job = copy.copy(self)
        job._fn = dataclasses.replace(self._fn, seed=int.from_bytes(pilot(0).bytes(16), "little"))
        return job

    def _sketches(self, output: Any) -> Arrays:
        return output.sketches

    def _estimator(self) -> dict[str, Any]:
        return {"kind": "replicates", "method": "sobol", "volume": self._fn.box.volume}
