"""One cell's chains as series: the draws if there are any, and else the streamed batch means."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mcdist.analysis.diagnostics.per_column import is_array
from mcdist.analysis.draws.columns import Source, sources
from mcdist.analysis.draws.inputs import as_dataset, choose, record_of, select
from mcdist.analysis.estimators.base import Cell
from mcdist.analysis.estimators.cells import cells_of, map_cells
from mcdist.analysis.estimators.mean import MOST_RANKED
from mcdist.errors import InputError
from mcdist.records.kinds import traits
from mcdist.stats.chains.series import SHORTEST, Figures, Series
from mcdist.stats.profile import describe, node_series


@dataclass(frozen=True)
class View:
    """Columns whose entries each average `size` draws. The last three are only for batch means."""

    names: list[str]
    series: Callable[[], Iterator[Series]]
    lengths: np.ndarray  # the entries in each chain
    draws: int
    size: int = 1
    figures: Figures | None = None  # of all the draws; see `profile.describe`
    corr: np.ndarray | None = None


def for_each_cell(
    x: Any, var_names: Any, describe_view: Callable[[View], xr.Dataset]
) -> xr.Dataset:
    """The Datasets along `name` of each cell, joined along the dimensions of the sweep.

    A (chain, draw) array has just one name, and loses that dimension.
    """
    record = record_of(x)
    if record is None:
        draws = select(as_dataset(x), var_names)
        out = describe_view(_long_enough(_of_sources(sources(draws))))
        bare = is_array(x) and draws["x"].ndim == 2
        return out.isel({dim: 0 for dim in ("name", "other") if dim in out.dims}) if bare else out
    cells = cells_of(record)
    if not all(cell.count for cell in cells):
        raise InputError("The result, or a cell of its sweep, has no draws yet.")
    if any(not traits(cell.settings["kind"]).plain_mean for cell in cells):
        raise InputError("This result's method has its own estimate and error. Use .summary().")
    names = choose(record.layout.columns, var_names)
    return map_cells(record, lambda cell: describe_view(_long_enough(_of_cell(cell, names))))


def _of_sources(found: list[Source]) -> View:
    if not found:
        raise InputError("The variables have no elements: there is nothing to judge.")
    lengths = found[0].lengths
    return View(
        [name for source in found for name in source.names],
        lambda: (series for source in found for series in source.series()),
        lengths[lengths > 0],
        int(lengths.sum()),
    )


def _of_cell(cell: Cell, names: list[str]) -> View:
    record = cell.record
    if all(name in record.draws for name in names) and cell.count <= MOST_RANKED:
        return _of_sources([cell.source(name) for name in names])
    variables = {variable.name: variable for variable in record.layout.variables}
    spans = (record.layout.columns[name] for name in names)
    columns = np.concatenate([np.arange(span.start, span.stop) for span in spans])
    series, size = node_series(cell.nodes, cell.nodes.mean[..., columns])
    return View(
        [row for name in names for row in cell.names(variables[name])],
        lambda: iter([series]),
        series.lengths,
        cell.count,
        int(size),
        describe(cell.total, columns),
        cell.total.corr[np.ix_(columns, columns)] if cell.total.form.correlated else None,
    )


def _long_enough(view: View) -> View:
    if (longest := int(view.lengths.max(initial=0))) < SHORTEST:
        unit, cure = ("draws", "") if view.figures is None else ("batches", ", or keep the draws")
        raise InputError(
            f"This needs chains of {SHORTEST} {unit} or more, but they have {longest}. "
            f"Run longer{cure}."
        )
    return view
