"""The table and the findings for anything that holds draws or their statistics."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mcdist.analysis.draws.columns import sources
from mcdist.analysis.draws.inputs import as_dataset, choose, record_of, select, warn_of_weights
from mcdist.analysis.estimators import mean_cells, mean_chains, weighted_draws
from mcdist.analysis.estimators.base import Cell, Estimate, Request, estimate_cell
from mcdist.analysis.findings import Finding, in_order
from mcdist.errors import InputError, spelt
from mcdist.records.assembly.cut import cut
from mcdist.records.cells import Design, words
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
        return rows_asked(weighted_draws.from_draws(wanted, draws, request), request, known)
    return rows_asked(
        mean_chains.from_draws(wanted, draws["chain"].values, request), request, known
    )


def _of_record(record: Record, request: Request) -> Estimate:
    spec = record.spec
    request = dataclasses.replace(request, chance=request.chance / spec.cells)
    parts = list(_parts(record, request))
    cell = np.concatenate([cells for _, cells in parts])
    order = np.argsort(cell, kind="stable")
    frame, cell = _joined([part.table for part, _ in parts])[0].iloc[order].copy(), cell[order]
    findings = [finding for part, _ in parts for finding in part.findings]
    aside = list(dict.fromkeys(name for part, _ in parts for name in part.aside))
    if "nonfinite" in frame:
        frame["nonfinite"] = frame["nonfinite"].fillna(0).astype(np.int64)
    if record.extents or (record.notes.get("until") or {}).get("each_cell"):
        frame["n"] = np.array(record.lengths)[cell] * spec.cost
    if record.failures:
        frame["failed"] = np.bincount([f.cell for f in record.failures], None, spec.cells)[cell]
    found = Estimate(_indexed(frame, cell, spec.design), findings, aside)
    found = rows_asked(found, request, list(record.layout.columns))
    return Estimate(found.table, [*_failures(record), *_once(found.findings)], found.aside)


def _parts(record: Record, request: Request) -> Iterator[tuple[Estimate, np.ndarray]]:
    """The estimates of every cell, several at once where that can be done, and each row's cell."""
    for cells in mean_cells.alike(record):
        if len(cells) > 1:
            group = cut(record, cells) if record.padded or record.failures else record
            if mean_cells.serves(group, request):
                numbers = np.array(cells)
                for found, places in mean_cells.estimates(group, request):
                    yield found, numbers[places]
                continue
        for cell in cells:
            found = estimate_cell(Cell(record, cell), request)
            yield found, np.full(len(found.table), cell)


def rows_asked(found: Estimate, request: Request, known: list[str]) -> Estimate:
    """Only the rows of `var_names`, in its order, and the findings that concern them."""
    rows = found.table.index.get_level_values(0)
    names = list(rows.unique())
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
    rank = pd.Index(list(kept)).get_indexer(rows)
    order = np.argsort(rank, kind="stable")[np.count_nonzero(rank < 0) :]
    frame = found.table.iloc[order]
    if isinstance(index := frame.index, pd.MultiIndex):
        levels, codes = [list(kept), *index.levels[1:]], [rank[order], *index.codes[1:]]
        frame.index = pd.MultiIndex(levels, codes, names=index.names)
    return Estimate(frame, findings, found.aside)


def stacked(tables: Sequence[pd.DataFrame], design: Design) -> pd.DataFrame:
    """The cells' tables as one, indexed by name and then by the swept parameters."""
    return _indexed(*_joined(tables), design)


def _joined(tables: Sequence[pd.DataFrame]) -> tuple[pd.DataFrame, np.ndarray]:
    """The tables end to end, and the cell of each row."""
    cell = np.repeat(np.arange(len(tables)), [len(part) for part in tables])
    return pd.concat(tables) if len(tables) > 1 else tables[0], cell


def _indexed(frame: pd.DataFrame, cell: np.ndarray, design: Design) -> pd.DataFrame:
    if not design.factors:
        return frame
    name, names = pd.factorize(frame.index)
    frame = frame.set_axis(sweep_index(names, name, cell, design))
    return frame.iloc[np.lexsort((cell, name))]


def sweep_index(names: Any, name: np.ndarray, cell: np.ndarray, design: Design) -> pd.MultiIndex:
    """The index of rows that have these places among the names and the cells."""
    # Levels in the order given, so that a grid's codes are sorted and pandas can slice the index.
    levels = [names, *([*map(spelt, values)] for values in design.factors.values())]
    return pd.MultiIndex(levels, [name, *design.codes[cell].T], names=["name", *design.factors])


def _once(findings: Sequence[Finding]) -> Iterator[Finding]:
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
        where = f" with {words(spec.design.labels(first.cell))}" if spec.sweep else ""
        yield Finding(
            "failures",
            None,
            f"{count:,} {what}{plural} failed. Dropping failures can bias the estimates, since "
            f"they seldom strike at random. The first, {what} {first.stream}{where}, gave "
            f"{first.error[:200]!r}; result.failures has them all.",
        )
