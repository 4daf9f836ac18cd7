"""The table and the findings for anything that holds draws or their statistics."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mcdist.analysis.draws.columns import sources
from mcdist.analysis.draws.inputs import as_dataset, choose, record_of, select, warn_of_weights
from mcdist.analysis.estimators import mean_chains, weighted_draws
from mcdist.analysis.estimators.base import Cell, Estimate, Request, estimate_cell
from mcdist.analysis.findings import Finding, in_order
from mcdist.errors import InputError, spelt
from mcdist.records.kinds import LOG_WEIGHT
from mcdist.records.record import Record


def assess(x: Any, request: Request) -> Estimate:
    """The rows that were asked for, with the findings on them and on the run, in order."""
    record = record_of(x)
    found = _of_draws(x, request) if record is None else _of_record(record, request)
    return dataclasses.replace(found, findings=in_order(found.findings))


def _of_draws(x: Any, request: Request) -> Estimate:
    if request.interval == "hoeffding":
        raise InputError("Hoeffding's interval needs the result of an IID job, not chains.")
    warn_of_weights(x)
    draws = as_dataset(x, weighted=True)
    found = sources(select(draws) if request.var_names is None else draws)
    if not (wanted := [source for source in found if request.wants(source.name)]):
        choose(map(str, draws.data_vars), request.var_names)
        raise InputError("The variables have no elements: there is nothing to judge.")
    known = list(map(str, draws.data_vars))
    if LOG_WEIGHT in draws.coords:
        return _asked(weighted_draws.from_draws(wanted, draws, request), request, known)
    return _asked(mean_chains.from_draws(wanted, draws["chain"].values, request), request, known)


def _of_record(record: Record, request: Request) -> Estimate:
    spec = record.spec
    request = dataclasses.replace(request, chance=request.chance / spec.cells)
    known = list(record.layout.columns)
    cells = [
        _asked(estimate_cell(Cell(record, index), request), request, known)
        for index in range(spec.cells)
    ]
    tables = [cell.table for cell in cells]
    if record.failures:
        failed = Counter(failure.cell for failure in record.failures)
        tables = [frame.assign(failed=failed[index]) for index, frame in enumerate(tables)]
    findings = [finding for cell in cells for finding in cell.findings]
    return Estimate(
        stacked(tables, spec.sweep) if spec.sweep else tables[0],
        [*_failures(record), *_once(findings)],
        list(dict.fromkeys(name for cell in cells for name in cell.aside)),
    )


def _asked(found: Estimate, request: Request, known: list[str]) -> Estimate:
    """Only the rows of `var_names`, in its order, and the findings that concern them."""
    names = list(found.table.index)
    if request.var_names is None or not (names or known):
        return found
    kept: dict[str, None] = {}
    for wanted in request.var_names:
        matches = [name for name in names if name == wanted or name.startswith(f"{wanted}[")]
        if not matches and not any(finding.code == "no_draws" for finding in found.findings):
            if "[" in wanted and names:
                raise InputError(
                    f"There is no row {wanted!r}. Rows run from {names[0]!r} to {names[-1]!r}."
                )
            offered = [name.split("[")[0] for name in names] + known
            choose(dict.fromkeys(name for name in offered if name != wanted), wanted)
        kept |= dict.fromkeys(matches)
    dropped = set(names) - set(kept)
    findings = [finding for finding in found.findings if finding.variable not in dropped]
    return Estimate(found.table.loc[list(kept)], findings, found.aside)


def stacked(tables: Sequence[pd.DataFrame], sweep: dict[str, list[Any]]) -> pd.DataFrame:
    """The cells' tables as one, indexed by name and then by the swept parameters."""
    frame = pd.concat(tables)
    if "nonfinite" in frame:
        frame["nonfinite"] = frame["nonfinite"].fillna(0).astype(np.int64)
    cell = np.repeat(np.arange(len(tables)), [len(part) for part in tables])
    name, names = pd.factorize(frame.index)
    places = np.unravel_index(cell, [len(values) for values in sweep.values()])
    # Levels in the order given, so that the codes are sorted and pandas can slice the index.
    levels = [[*map(spelt, values)] for values in sweep.values()]
    frame.index = pd.MultiIndex([names, *levels], [name, *places], names=["name", *sweep])
    return frame.iloc[np.lexsort((cell, name))]


def _once(findings: list[Finding]) -> Iterator[Finding]:
    """Notes on the whole run would otherwise come once for each cell."""
    seen = set()
    for finding in findings:
        if not (finding.note and finding.variable is None):
            yield finding
        elif finding.message not in seen:
            seen.add(finding.message)
            yield dataclasses.replace(finding, cell={})


def _failures(record: Record) -> Iterator[Finding]:
    if count := len(record.failures):
        spec, first = record.spec, record.failures[0]
        what = "chain" if spec.kind == "chains" else "batch" if spec.vectorized else "replicate"
        plural = "" if count == 1 else "es" if what == "batch" else "s"
        yield Finding(
            "failures",
            None,
            f"{count:,} {what}{plural} failed. Dropping failures can bias the estimates, since "
            f"they seldom strike at random. The first, {what} {first.stream}, gave "
            f"{first.error[:200]!r}; result.failures has them all.",
        )
