"""Applying one function to every cell of a sweep."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import xarray as xr

from mcdist.analysis.estimators.base import Cell
from mcdist.errors import InputError
from mcdist.records.record import Record


def cells_of(record: Record) -> list[Cell]:
    """The cells of a run's sweep in C order, or the one cell of a run that has none."""
    return [Cell(record, index) for index in range(record.spec.cells)]


def map_cells(
    record: Record, describe: Callable[[Cell], xr.Dataset], caller: str = ""
) -> xr.Dataset:
    """The Dataset of each cell, joined along the dimensions of the sweep."""
    parts = [describe(cell) for cell in cells_of(record)]
    design = record.spec.design
    refuse_clash(design.names, [*parts[0].variables, *parts[0].dims], caller)
    for dim, values in reversed(design.dims.items()):
        axis, size = xr.DataArray(values, dims=dim, name=dim), len(values)
        parts = [
            xr.concat(parts[i : i + size], axis, join="outer", combine_attrs="drop_conflicts")
            for i in range(0, len(parts), size)
        ]
    return parts[0].assign_coords(design.coords)


def refuse_clash(sweep: Iterable[str], used: Iterable[object], caller: str = "") -> None:
    """Refuse a swept parameter named like an output. A `caller` is one that cannot take draws."""
    if clash := set(sweep).intersection(used):
        rest = (
            f"an output of {caller}. Rename it."
            if caller
            else "one of this function's outputs. "
            "Pass one cell of result.draws, or rename the parameter."
        )
        raise InputError(f"The swept parameter {min(clash)!r} has the name of {rest}")
