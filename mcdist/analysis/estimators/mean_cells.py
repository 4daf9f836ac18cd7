"""The plain means of many cells at once, as the columns of one wide cell.

Each column is judged on its own, so this gives what the cells would one by one, but far sooner.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np
import pandas as pd

from mcdist.analysis.estimators import mean_chains, mean_iid
from mcdist.analysis.estimators.base import Cell, Estimate, Request, every_row
from mcdist.analysis.estimators.mean_rows import Rows
from mcdist.records.record import Record
from mcdist.stats.chains.series import Series
from mcdist.stats.profile import of_draws
from mcdist.stats.streaming.moments import Form, Moments, empty

_NUMBERS_AT_ONCE = 2**19
_DRAWS_AT_ONCE = 2**17


def alike(record: Record) -> list[list[int]]:
    """The cells, in groups that have the same samples and shapes."""
    spec = record.spec
    if any(settings != {"kind": "mean"} for settings in spec.estimators):
        return [[cell] for cell in range(spec.cells)]
    failed = {failure.cell for failure in record.failures}
    groups: dict[object, list[int]] = {}
    for cell in range(spec.cells):
        key = record.extents[cell : cell + 1], record.shapes[cell : cell + 1]
        groups.setdefault(cell if cell in failed else key, []).append(cell)
    return list(groups.values())


def serves(record: Record, request: Request) -> bool:
    """Whether a record of cells that are `alike` can be judged together.

    Independent samples must not need their draws, and chains must have kept theirs and be short.
    """
    moments = record.moments
    if not any(map(request.wants, record.layout.columns)) or request.interval == "hoeffding":
        return False
    if record.spec.kind == "chains":
        counts = moments.count.sum(axis=2)
        short = 2 * counts[0].sum() * record.layout.size <= _DRAWS_AT_ONCE
        return bool(record.draws and short and counts.all())
    blocks, count = int(np.count_nonzero(moments[0].slice_count)), moments[0].count.sum()
    wanted = record.draws and mean_iid.wants_draws(blocks, count, request)
    return not wanted and count >= mean_iid.FEWEST


def estimates(record: Record, request: Request) -> Iterator[tuple[Estimate, np.ndarray]]:
    """The rows of each cell in turn, and the cell of each. `request` is that for one cell."""
    if record.spec.kind == "chains":
        return _of_chains(record, request)
    return iter([_of_samples(record, request)])


def _of_chains(record: Record, request: Request) -> Iterator[tuple[Estimate, np.ndarray]]:
    names = [name for name in record.layout.columns if request.wants(name)]
    step = _DRAWS_AT_ONCE // max(1, Cell(record, 0).count * record.layout.size)
    for first in range(0, record.spec.cells, step):
        cells = range(record.spec.cells)[first : first + step]
        sources = [[Cell(record, cell).source(name) for name in names] for cell in cells]
        series = [one for own in sources for source in own for one in source.series()]
        wide = Series(np.concatenate([one.values for one in series]), series[0].lengths)
        figures, width = of_draws(wide, request.thorough), wide.columns // len(cells)
        for i, cell in enumerate(cells):
            own = {key: values[i * width : (i + 1) * width] for key, values in figures.items()}
            found = mean_chains.from_draws(sources[i], record.chain_ids, request, own)
            where = record.spec.design.labels(cell)
            findings = [dataclasses.replace(finding, cell=where) for finding in found.findings]
            yield dataclasses.replace(found, findings=findings), np.full(width, cell)


def _of_samples(record: Record, request: Request) -> tuple[Estimate, np.ndarray]:
    layout, cells, named = record.layout, record.spec.cells, every_row(record)
    variables = [v for v in layout.variables if request.wants(v.name)]
    columns = np.r_[tuple(layout.columns[v.name] for v in variables)]
    own = Rows.of([(named[v.name], v.dtype == "bool") for v in variables])
    step = max(1, _NUMBERS_AT_ONCE // record.moments[0].data.size)
    tables, findings = [], []
    for first in range(0, cells, step):
        nodes = record.moments[first : first + step]
        count = nodes.shape[0]
        rows = Rows(
            [*map(str, range(count * len(columns)))],
            (np.arange(count)[:, None] * len(variables) + own.variable).ravel(),
            np.tile(own.is_bool, count),
        )
        wide = dataclasses.replace(record, moments=_side_by_side(nodes, columns), draws={})
        shared = dataclasses.replace(request, chance=request.chance * count)
        found = mean_iid.estimate(Cell(wide, 0), rows, np.arange(len(rows.names)), shared)
        tables.append(found.table)
        for finding in found.findings:
            cell, row = divmod(int(finding.variable or 0), len(columns))
            name, where = own.names[row], record.spec.design.labels(first + cell)
            marked = dataclasses.replace(finding, variable=finding.variable and name, cell=where)
            findings.append((first + cell, marked))
    frame = pd.concat(tables).set_axis(pd.Index(own.names * cells, name="name", dtype=str))
    ordered = [finding for _, finding in sorted(findings, key=lambda pair: pair[0])]
    return Estimate(frame, ordered), np.repeat(np.arange(cells), len(columns))


def _side_by_side(nodes: Moments, columns: np.ndarray) -> Moments:
    """These columns of nodes shaped (cell, chain, node), as one cell."""
    form = Form(nodes.shape[0] * len(columns), nodes.form.slices, False)
    wide = empty(form, (1, *nodes.shape[1:]))
    wide.count[...], wide.slice_count[...] = nodes.count[0], nodes.slice_count[0]
    for name in ("mean", "sd", "nonfinite", "exponent", "slice_mean", "slice_low", "slice_high"):
        target = getattr(wide, name)
        target[...] = np.moveaxis(getattr(nodes, name)[:, :, :, columns], 0, 2).reshape(
            target.shape
        )
    return wide
