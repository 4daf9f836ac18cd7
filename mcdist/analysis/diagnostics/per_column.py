"""Apply a statistic to every column of some draws, and give it back the draws' labels."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcdist.analysis.draws.columns import Source, sources
from mcdist.analysis.draws.inputs import as_dataset, choose, has_groups, record_of, select
from mcdist.analysis.estimators import mean_chains
from mcdist.analysis.estimators.base import Estimate, Request, estimate_cell, every_row
from mcdist.analysis.estimators.cells import cells_of
from mcdist.analysis.findings import listed, printable
from mcdist.errors import InputError, warn
from mcdist.io.results.datasets import label
from mcdist.records.cells import words
from mcdist.records.kinds import traits
from mcdist.records.padding import corner
from mcdist.records.record import Record
from mcdist.stats.chains.series import SHORTEST, Series


def reduce_draws(
    x: Any,
    var_names: Any,
    what: str,
    statistic: Callable[[Series], np.ndarray],
    *,
    constant: float = np.nan,
    shortest: int = SHORTEST,
    fewest_chains: int = 1,
    lags: int | None = None,
) -> Any:
    """`statistic` of the columns that are finite and vary. The others get NaN and a reason.

    It gives one number a column, or with `lags` that many. `what` names it in the warning.
    """
    draws = select(as_dataset(x), var_names)
    tail = () if lags is None else (lags,)
    values: dict[str, np.ndarray] = {}
    reasons: dict[str, list[str]] = {}
    for source, where, suffix in _unpadded(record_of(x), draws):
        names, done = np.array([name + suffix for name in source.names]), 0
        out = np.full((len(names), *tail), np.nan)
        for series in source.series():
            columns = np.arange(done, done := done + series.columns)
            finite, varies = np.isfinite(series.values).all(axis=1), series.varies()
            if series.longest < (least := max(shortest, lags or 0)):
                faults = {f"it needs chains of {least} draws or more": columns}
            elif series.chains < fewest_chains:
                faults = {f"this method needs {fewest_chains} chains": columns}
            else:
                faults = {"some draws are NaN or infinite": columns[~finite]}
                if np.isnan(constant):
                    faults["every draw is the same"] = columns[finite & ~varies]
                out[columns[finite & ~varies]] = constant
                if varies.any():
                    out[columns[varies]] = statistic(series[varies])
            for reason, faulty in faults.items():
                reasons.setdefault(reason, []).extend(names[faulty])
        if not where:
            values[source.name] = out
            continue
        if source.name not in values:
            values[source.name] = np.full((*draws[source.name].shape[2:], *tail), np.nan)
        values[source.name][where] = out.reshape(values[source.name][where].shape)
    clauses = [f"for {listed(names)}, since {why}" for why, names in reasons.items() if names]
    if clauses:
        warn(printable(f"{what} is NaN {'; and '.join(clauses)}."))
    return _like(x, _labelled(draws, values, lags))


def _unpadded(
    record: Record | None, draws: xr.Dataset
) -> Iterator[tuple[Source, tuple[Any, ...], str]]:
    """Each variable whole, or each cell's own part, with its place and words for it.

    Cells are taken apart where NaN holds the place of what they lack or of what failed in them.
    """
    if record is None or not (record.padded or (record.failures and record.spec.sweep)):
        yield from ((source, (), "") for source in sources(draws))
        return
    for index, cell in enumerate(cells_of(record)):
        for source in (cell.source(str(name)) for name in draws.data_vars):
            where = (*cell.place.values(), *corner(tuple(map(len, source.labels))))
            yield source, where, f" at {words(record.spec.design.labels(index))}"


def from_summary(x: Any, var_names: Any, column: str) -> Any:
    """A column of the summary, or the autocorrelation "time" that it implies, with labels."""
    if (record := record_of(x)) is not None:
        return _of_record(record, var_names, column)
    draws = select(as_dataset(x), var_names)
    values = {}
    if found := sources(draws):
        estimate = mean_chains.from_draws(found, draws["chain"].values, Request())
        parts = np.split(_column(estimate, column, 0), np.cumsum([len(s.names) for s in found]))
        values = {source.name: part for source, part in zip(found, parts, strict=False)}
    return _like(x, _labelled(draws, values, None))


def _of_record(record: Record, var_names: Any, column: str) -> xr.Dataset:
    cells = cells_of(record)
    if any(not traits(cell.settings["kind"]).plain_mean for cell in cells):
        raise InputError("This result's method has its own estimate and error. Use .summary().")
    if not record.layout.variables:
        raise InputError("The result has no draws yet. Resume the run first.")
    names = choose(record.layout.columns, var_names)
    request = Request(tuple(names))
    estimates = [estimate_cell(cell, request) for cell in cells]
    columns = [
        pd.Series(_column(found, column, cell.count), found.table.index)
        for cell, found in zip(cells, estimates, strict=True)
    ]
    out = {}
    for variable in (v for v in record.layout.variables if v.name in names):
        values = np.array([found.reindex(every_row(record)[variable.name]) for found in columns])
        out[variable.name] = label(record.spec, variable, values.reshape(-1, *variable.shape), ())
    return xr.Dataset(out)


def _column(found: Estimate, column: str, count: int) -> np.ndarray:
    table = found.table
    series = count * (table["mcse"] / table["sd"]) ** 2 if column == "time" else table[column]
    missing = set(table.index[series.isna()])
    reasons = [
        finding
        for finding in found.findings
        if finding.variable in missing or (finding.variable is None and not finding.note)
    ]
    if reasons:
        more = f" mcdist.check lists {len(reasons) - 1:,} more." if reasons[1:] else ""
        warn(f"{reasons[0]}{more}")
    return series.to_numpy()


def _labelled(draws: xr.Dataset, values: Mapping[str, np.ndarray], lags: int | None) -> xr.Dataset:
    extra = {} if lags is None else {"lag": lags}
    if extra and ("lag" in draws.dims or "lag" in draws.variables):
        raise InputError("The draws already use the name 'lag'. Rename that with .rename(lag=...).")
    variables = {
        name: (
            (*variable.dims[2:], *extra),
            values.get(str(name), np.empty(0)).reshape((*variable.shape[2:], *extra.values())),
        )
        for name, variable in draws.data_vars.items()
    }
    kept = {k: v for k, v in draws.coords.items() if not {"chain", "draw"} & set(v.dims)}
    return xr.Dataset(variables, kept | {name: np.arange(size) for name, size in extra.items()})


def is_array(x: Any) -> bool:
    """Whether `x` holds one variable with no labels."""
    labelled = isinstance(x, Mapping | xr.DataArray | pd.DataFrame) or has_groups(x)
    return not labelled and record_of(x) is None


def _like(x: Any, out: xr.Dataset) -> Any:
    """The form of answer that suits the form of the question."""
    if not (is_array(x) or isinstance(x, xr.DataArray)):
        return out
    (array,) = out.data_vars.values()
    return float(array) if is_array(x) and not array.ndim else array
