"""Some cells of a record as a record of their own, without the padding that others caused."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from mcdist.records import padding
from mcdist.records.record import Record
from mcdist.stats.streaming.moments import Moments


def cut(record: Record, cells: Sequence[int]) -> Record:
    """These cells, as far as the longest goes, with the elements of outputs that all have."""
    cells, spec, layout = list(cells), record.spec.only(cells), record.layout
    moments, sketches = record.moments[cells], {k: v[cells] for k, v in record.sketches.items()}
    goal, starts, runs = record.goal, record.node_starts, record.draw_runs
    if extents := tuple(record.extents[cell] for cell in cells if record.extents):
        goal, length, stride = max(extents, key=lambda extent: extent.length)
        nodes = max(-(-extent.length // extent.stride) for extent in extents)
        moments, sketches = moments[:, :, :nodes], {k: v[:, :, :nodes] for k, v in sketches.items()}
        starts, runs = np.arange(nodes) * stride, [(0, length)] if length else []
    if record.shapes:
        each = zip(*(record.shapes[cell] for cell in cells), strict=True)
        shapes = tuple(tuple(map(min, zip(*one, strict=True))) for one in each)
        layout, taken = padding.reshaped(layout, shapes), padding.own_columns(layout, shapes)
        form = dataclasses.replace(moments.form, columns=len(taken))
        moments = padding.moved(moments, taken, form, np.arange(len(taken)))
        sketches = {name: rows[:, :, :, taken] for name, rows in sketches.items()}
        spec = spec.fitted(layout)
    number = {cell: i for i, cell in enumerate(cells)}
    failures = tuple(
        dataclasses.replace(f, cell=number[f.cell]) for f in record.failures if f.cell in number
    )
    uneven = len({extent[1:] for extent in extents}) > 1
    pairs = zip(record.layout.variables, layout.variables, strict=True)
    own = {(wide.name, wide.shape): variable for wide, variable in pairs}

    def part(array: Any, name: str = "") -> Any:
        shape, dtype = array.shape[3:], array.dtype
        if variable := own.get((name, shape)):
            # NaN for the padding made floats of bools, whose means are proportions.
            whole = variable.dtype == "bool" and not (failures or uneven) and spec.direct
            shape, dtype = variable.shape, np.dtype(bool) if whole else dtype
        length = sum(hi - lo for lo, hi in runs)
        view = _View(array, cells, (len(cells), array.shape[1], length, *shape), dtype)
        return view[:] if isinstance(array, np.ndarray) and len(cells) == 1 else view

    return dataclasses.replace(
        record,
        spec=spec,
        goal=goal,
        layout=layout,
        moments=moments,
        node_starts=starts,
        draw_runs=runs,
        draws={name: part(array, name) for name, array in record.draws.items()},
        stats={name: part(array) for name, array in record.stats.items()},
        report={name: array[cells] for name, array in record.report.items()},
        sketches=sketches,
        failures=failures,
        warnings=(),
        extents=extents if uneven else (),
        shapes=(),
    )


def aligned(record: Record) -> Record:
    """Cells of unequal lengths with nodes of one size, so that stretches match. Draws are lost."""
    stride = max(extent.stride for extent in record.extents)
    data = record.moments.data.copy()
    for cell, extent in enumerate(record.extents):
        nodes, step = record.moments[cell], stride // extent.stride
        firsts = range(0, nodes.shape[1], step) if step > 1 else ()
        if totals := [nodes[:, first : first + step].total().data for first in firsts]:
            data[cell] = Moments(nodes.form, nodes.data[:, :0]).total().data[:, None]
            data[cell, :, : len(totals)] = np.stack(totals, axis=1)
    moments = Moments(record.moments.form, data)
    return dataclasses.replace(record, moments=moments, draws={}, stats={}, extents=())


@dataclasses.dataclass(frozen=True)
class _View:
    """A corner of some cells of an array that may be on disk. It takes integers and slices."""

    array: Any
    cells: list[int]
    shape: tuple[int, ...]
    dtype: np.dtype

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        key = key if isinstance(key, tuple) else (key,)
        key += (slice(None),) * (len(self.shape) - len(key))
        picks = [range(length)[k] for k, length in zip(key[1:], self.shape[1:], strict=True)]
        rest = [p if isinstance(p, int) else slice(p.start, p.stop, p.step) for p in picks]
        cells = self.cells[key[0]]
        if isinstance(cells, int):
            return np.asarray(self.array[(cells, *rest)], self.dtype)
        return np.stack([np.asarray(self.array[(cell, *rest)], self.dtype) for cell in cells])
