"""Estimates that lie along an axis, such as time or a parameter of the target."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcdist.analysis.draws.columns import row_names
from mcdist.analysis.draws.inputs import record_of
from mcdist.analysis.estimators.base import Cell, table
from mcdist.analysis.estimators.cells import cells_of, map_cells
from mcdist.errors import InputError
from mcdist.records.kinds import KINDS, Kind, traits
from mcdist.records.outputs import Variable
from mcdist.stats.intervals import t_interval
from mcdist.stats.weights import Jackknife


@dataclass(frozen=True, eq=False)
class Curve:
    """Estimates with the labels along each axis. `ess` is how many samples each is worth."""

    name: str
    axes: dict[str, Sequence[Any]]
    found: Jackknife
    df: np.ndarray
    ess: np.ndarray

    @property
    def names(self) -> list[str]:
        return row_names(self.name, list(self.axes.values()))

    def flat(self, values: Any) -> np.ndarray:
        return np.broadcast_to(values, self.found.value.shape).ravel()

    def rows(self, level: float, **more: Any) -> pd.DataFrame:
        value, error, skew = self.found
        low, high = t_interval(value, error, self.df, level, skew)
        columns = dict(mean=value, mcse=error, ci_low=low, ci_high=high, ess=self.ess, **more)
        return table(self.names, **{key: self.flat(column) for key, column in columns.items()})

    def labelled(self) -> dict[str, xr.DataArray]:
        value, error, _ = self.found
        return {self.name: along(self.axes, value), f"{self.name}_mcse": along(self.axes, error)}


def along(axes: Mapping[str, Sequence[Any]], values: Any) -> xr.DataArray:
    """`values`, in C order, on these axes."""
    shape = [len(labels) for labels in axes.values()]
    coords = {axis: list(labels) for axis, labels in axes.items() if not isinstance(labels, range)}
    return xr.DataArray(np.reshape(values, shape), dims=list(axes), coords=coords)


def axes_of(cell: Cell, variable: Variable) -> dict[str, Sequence[Any]]:
    return dict(zip(cell.record.spec.axes(variable), cell.labels(variable), strict=True))


def each_cell(
    caller: str, result: Any, suits: Callable[[Kind], bool], describe: Callable[[Cell], xr.Dataset]
) -> xr.Dataset:
    """The Datasets of a result's cells, joined along its sweep. Their kind must suit."""
    record = record_of(result)
    if record is None or any(not suits(traits(cell["kind"])) for cell in record.spec.estimators):
        methods = " or ".join(kind.methods for kind in KINDS.values() if suits(kind))
        raise InputError(f"{caller} needs the Result of a run of {methods}.")
    cells = cells_of(record)
    if not all(cell.count for cell in cells):
        raise InputError("The result, or a cell of its sweep, has no samples yet.")
    return map_cells(record, describe, caller)


def curves(result: Any) -> xr.Dataset:
    """The estimates of `methods.smc` along time, or of `methods.reweight` along its parameter.

    Returns
    -------
    xarray.Dataset
        Each estimate, and its standard error under the same name with ``_mcse`` added. The
        dimensions of any sweep come first.

        From `smc`: each mean and ``log_z`` along ``time``. Along ``step``, and averaged over
        replicates, ``ess`` is the effective sample size before any resampling, and ``resampled``
        is how often there was one. Beyond 1,000 steps these are the least and the sum in each of
        up to 1,000 windows.

        From `reweight`: each mean, ``log_z``, ``log_likelihood`` and the ``_gradient`` of each,
        with the weights' ``ess`` and ``pareto_k``.

    Examples
    --------
    >>> import mcdist, numpy as np
    >>> def step(rng, x, t):
    ...     return x + rng.normal(size=len(x)), -(x**2)
    >>> job = mcdist.methods.smc(lambda rng, n: np.zeros(n), step, 5, particles=100)
    >>> mcdist.curves(mcdist.run(job, 30, seed=1))["x_mcse"].sizes
    Frozen({'time': 5})
    """
    return each_cell(
        "curves",
        result,
        lambda kind: kind.curve,
        lambda c: import_module(KINDS[c.settings["kind"]].module).dataset(c),
    )
