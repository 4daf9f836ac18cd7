"""Estimating each output from its own finite values, for ``nan="omit"``."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from mcdist.analysis.draws.columns import Source, sources
from mcdist.analysis.draws.inputs import as_dataset, record_of
from mcdist.analysis.estimators import mean_chains, mean_iid
from mcdist.analysis.estimators.base import Cell, Estimate, Request
from mcdist.analysis.estimators.mean_rows import Rows
from mcdist.analysis.findings import Finding, in_order
from mcdist.errors import InputError
from mcdist.records.kinds import LOG_WEIGHT
from mcdist.records.record import Record
from mcdist.stats.chains.series import Series
from mcdist.stats.streaming.moments import Form, measure

_SLICES = 64


def omitting(x: Any, found: Estimate, request: Request) -> Estimate:
    """The estimate, with each row that has values that are not finite made from the others."""
    spoilt: dict[tuple[Any, ...], dict[str, Finding]] = {}
    for finding in found.findings:
        if finding.code == "nonfinite" and finding.variable is not None:
            spoilt.setdefault(tuple(finding.cell.items()), {})[finding.variable] = finding
    if not spoilt:
        return found
    record, table = record_of(x), found.table.copy()
    rows = {key if isinstance(key, tuple) else (key,): row for row, key in enumerate(table.index)}
    request = dataclasses.replace(request, chance=request.chance / len(table))
    mended, findings = set(), []
    for where, named in spoilt.items():
        for name, series, chains in _columns(x, record, dict(where), set(named)):
            if not np.isfinite(series.values).any():
                continue
            if record is not None and record.spec.kind == "iid":
                again = _independent(record, name, series, request)
            else:
                again = _of_chains(name, series, chains, request)
            row = rows[(name, *dict(where).values())]
            for column, value in again.table.iloc[0].items():
                table.iat[row, table.columns.get_loc(column)] = value
            left = int(table["nonfinite"].iloc[row])
            bias = omitted(name, left, left + int(np.isfinite(series.values).sum()))
            findings += [dataclasses.replace(f, cell=dict(where)) for f in (bias, *again.findings)]
            mended.add(id(named[name]))
    findings += [finding for finding in found.findings if id(finding) not in mended]
    return Estimate(table, in_order(findings), found.aside)


def omitted(name: str, left_out: int, count: int) -> Finding:
    message = (
        f"{left_out:,} of {count:,} values are NaN or infinite, and were left out. That can bias "
        "the estimate, since they seldom strike at random."
    )
    return Finding("omitted", name, message, note=True)


def _columns(
    x: Any, record: Record | None, where: dict[str, Any], names: set[str]
) -> Iterator[tuple[str, Series, np.ndarray]]:
    """The draws of these rows in one cell, with the labels of their chains."""
    if record is None:
        draws = as_dataset(x, weighted=True)
        if LOG_WEIGHT in draws.coords:
            raise InputError("nan='omit' is not for weighted samples. Drop those draws first.")
        found, chains = sources(draws), draws["chain"].values
    else:
        if not record.spec.direct:
            raise InputError(
                "nan='omit' is for plain means, and this result's method has its own estimate. "
                "Have its function return finite values."
            )
        if not record.draws:
            raise InputError(
                f"{min(names)} has values that are not finite, and leaving them out needs the "
                "draws. Run the job with keep=True."
            )
        cell = Cell(record, record.spec.design.index[tuple(sorted(where.items()))])
        found, chains = [*map(cell.source, record.draws)], record.chain_ids[cell.alive]
    for source in found:
        if not names.isdisjoint(source.names):
            each = (series[i : i + 1] for series in source.series() for i in range(series.columns))
            for name, series in zip(source.names, each, strict=True):
                if name in names:
                    yield name, series, chains[source.lengths > 0]


def _independent(record: Record, name: str, series: Series, request: Request) -> Estimate:
    """The finite values, as the one batch of a run of their own."""
    values = series.values[np.isfinite(series.values)]
    node = measure(Form(1, min(_SLICES, len(values)), False), values[None, None, None, None])
    alone = dataclasses.replace(record, moments=node, draws={}, extents=(), shapes=())
    return mean_iid.estimate(Cell(alone, 0), Rows.of([([name], False)]), np.arange(1), request)


def _of_chains(name: str, series: Series, chains: np.ndarray, request: Request) -> Estimate:
    """Each chain's finite values, in their order."""
    finite = np.isfinite(series.values)
    lengths = series.chain_sums(finite)[0].astype(int)
    draws = np.full((len(lengths), lengths.max()), np.nan)
    draws[np.arange(lengths.max()) < lengths[:, None]] = series.values[finite]
    found = mean_chains.from_draws([Source(name, [], lengths, draws.__getitem__)], chains, request)
    return Estimate(found.table, [f for f in found.findings if f.code != "unequal_lengths"])
