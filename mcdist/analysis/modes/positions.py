"""Draws as rows of numbers, thinned and with copies side by side, for the search for modes."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcdist.analysis.draws.columns import sources
from mcdist.analysis.draws.inputs import as_dataset, chain_lengths, record_of, select
from mcdist.errors import InputError
from mcdist.records.cells import CELL

MOST_COLUMNS = 300
FEWEST_DRAWS = 20

_MOST_VALUES = 4_000_000
_MOST_DRAWS = 1_000_000


@dataclass(frozen=True, eq=False)
class Positions:
    """Every `stride`-th draw of the chosen variables."""

    variables: xr.Dataset  # unthinned, and perhaps lazy
    names: list[str]  # of the columns
    stride: int
    values: np.ndarray  # (chain, draw, column)
    usable: np.ndarray  # (chain, draw): neither padding nor non-finite
    non_finite: int

    @classmethod
    def of(cls, x: Any, var: Any) -> Positions:
        _refuse_sweep(x)
        variables = select(as_dataset(x), var)
        variables = variables[[n for n, v in variables.items() if math.prod(v.shape[2:])]]
        columns = sum(math.prod(variable.shape[2:]) for variable in variables.values())
        if not 0 < columns <= MOST_COLUMNS:
            raise InputError(
                f"A draw has {columns:,} numbers, and modes are sought among 1 to {MOST_COLUMNS}. "
                "Choose the variables that may differ between modes with var_names."
            )
        lengths = chain_lengths(variables)
        padded = len(lengths) * int(lengths.max(initial=0))
        stride = math.ceil(padded / min(_MOST_DRAWS, _MOST_VALUES // columns))
        stride = max(1, min(stride, int(lengths.max(initial=0)) // 10))
        thinned = variables.isel(draw=slice(0, int(lengths.max(initial=0)), stride)).compute()
        blocks = [v.values.reshape(*v.shape[:2], math.prod(v.shape[2:])) for v in thinned.values()]
        values = np.concatenate(blocks, axis=2, dtype=float)
        real = np.arange(values.shape[1]) * stride < lengths[:, None]
        usable = real & np.isfinite(values).all(axis=2)
        names = [name for source in sources(variables) for name in source.names]
        if usable.sum() < FEWEST_DRAWS:
            broken = np.flatnonzero(~np.isfinite(values[real]).all(axis=0))
            advice = "Run the chains for longer."
            if len(broken):
                name = names[broken[0]]
                advice = f"{name!r} has NaN or infinite values: leave it out with var_names."
            raise InputError(
                f"Finding modes needs at least {FEWEST_DRAWS} finite draws, but there are "
                f"{usable.sum()}. {advice}"
            )
        return cls(variables, names, stride, values, usable, int((real & ~usable).sum()))

    def labelled(self, values: np.ndarray, *lead: str) -> xr.DataArray:
        """Values shaped (*lead, column), on one variable's own axes, or else along `column`."""
        first, *others = self.variables.values()
        if others or "mode" in first.dims:
            return xr.DataArray(values, {"column": self.names}, (*lead, "column"))
        axes = first.dims[2:]
        coords = {axis: first[axis].values for axis in axes if axis in first.coords}
        return xr.DataArray(
            values.reshape(values.shape[:-1] + first.shape[2:]), coords, lead + axes
        )


def _refuse_sweep(x: Any) -> None:
    record = record_of(x)
    if record is not None and record.spec.sweep:
        cell = ", ".join(f"{name}={values[0]!r}" for name, values in record.spec.sweep.items())
        choice = f"isel({CELL}=0)" if record.spec.design.rows else f"sel({cell})"
        raise InputError(
            "Each cell of a sweep has modes of its own. Select one, as in "
            f"missing_mass(result.draws.{choice}, logp), and give logp that cell's values "
            "with functools.partial."
        )


_FAR = 100  # draws; tempering may hand a point back sooner than this
_FEWEST = 50
_SHARE = 0.05


def gathered(draws: np.ndarray, chain: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """An order for (point, column) draws that puts copies after their original, and its chains.

    Scattered copies look like independent evidence of a spike. Side by side they look like a
    sampler's rejections, which autocorrelation allows for. None if there are few copies, or if
    the draws are discrete and so return by nature.
    """
    point = pd.factorize(pd.util.hash_pandas_object(pd.DataFrame(draws), index=False))[0]
    first = np.unique(point, return_index=True)[1]
    origin = first[point]
    far = (np.arange(len(point)) - origin > _FAR) | (chain != chain[origin])
    copied = len(np.unique(point[far & (np.diff(point, prepend=-1) != 0)]))
    if copied < max(_FEWEST, _SHARE * len(first)) or not _is_continuous(draws[first]):
        return None
    order = np.argsort(point, kind="stable")
    return order, chain[origin[order]]


def _is_continuous(points: np.ndarray) -> bool:
    """Whether half the columns take many values, and none of those lies on a grid."""
    gaps = [np.diff(np.unique(column)) for column in points.T]
    rich = [gap for gap in gaps if len(gap) >= _FEWEST - 1]
    return 2 * len(rich) >= sum(len(gap) > 0 for gap in gaps) and all(
        2 * len(np.unique(np.log(gap).round(7))) > min(len(gap), 20_000) for gap in rich
    )
