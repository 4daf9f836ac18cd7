"""What a picture shows: one scalar in one cell of the sweep to a panel, read only when drawn."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mcdist.analysis.draws.columns import Source, sources
from mcdist.analysis.draws.inputs import as_dataset, choose, record_of, refuse_weighted, select
from mcdist.analysis.estimators.base import Cell, Request, every_row
from mcdist.analysis.estimators.mean import MOST_RANKED
from mcdist.arguments import names_asked
from mcdist.errors import InputError
from mcdist.records.kinds import traits
from mcdist.records.record import Record
from mcdist.stats.chains.series import Series

Names = str | Iterable[str] | None
Selection = Mapping[str, Any] | None


def brief(value: Any, among: Iterable[Any] = ()) -> str:
    """A label, with a float cut to four figures, or as many more as tell it from the others."""
    if not isinstance(value, float) or len(text := str(value)) <= 6:
        return str(value)
    others = [other for other in among if isinstance(other, float) and other != value]
    near = min(others, key=lambda other: abs(other - value), default=math.nan)
    first = max(4, len(f"{abs(value):.0f}") if abs(value) < 1e7 else 0)
    forms = (f".{figures}g" for figures in range(first, 17))
    return next((f"{value:{f}}" for f in forms if f"{value:{f}}" != f"{near:{f}}"), text)


def settings(where: Mapping[str, Any], sweep: Mapping[str, Any] | None = None) -> str:
    """A cell in words, such as ``T=2.269, L=16``."""
    return ", ".join(f"{k}={brief(v, (sweep or {}).get(k, ()))}" for k, v in where.items())


@dataclass(frozen=True, eq=False)
class Panel:
    """A row of the summary. Without a `source` of draws, the cell's batch means stand in."""

    name: str
    variable: str
    element: int  # in C order
    chains: np.ndarray  # their labels
    where: dict[str, Any]  # the swept values
    source: Source | None
    cell: Cell | None = None

    @property
    def title(self) -> str:
        where = settings(self.where, self.cell.record.spec.sweep if self.cell else None)
        return f"{self.name} at {where}" if where else self.name

    @property
    def independent(self) -> bool:
        return self.cell is not None and self.cell.record.spec.kind == "iid"

    @property
    def unit(self) -> str:
        if self.cell is not None and self.cell.cost > 1:
            return "replicate"
        return "sample" if self.independent else "draw"

    @property
    def plain(self) -> bool:
        """Whether the mean of its values is the result's estimate."""
        return self.cell is None or traits(self.cell.settings["kind"]).plain_mean

    @property
    def column(self) -> int:
        """Its place among the cell's streamed statistics."""
        assert self.cell is not None
        return self.cell.record.layout.columns[self.variable].start + self.element

    @cached_property
    def counts(self) -> list[np.ndarray]:
        """For batch means: how many draws each averages, a chain at a time."""
        assert self.cell is not None
        return [row[row > 0] for row in self.cell.nodes.count]

    @property
    def size(self) -> int:
        """The draws that one entry of `series` stands for."""
        return 1 if self.source is not None else int(self.counts[0].max())

    @cached_property
    def series(self) -> Series:
        """The one column."""
        if self.source is not None:
            index = np.unravel_index(self.element, [len(axis) for axis in self.source.labels])
            key = (slice(None), slice(None), *(slice(int(i), int(i) + 1) for i in index))
            values = np.asarray(self.source.read(key))
            return Series.of(values.reshape(values.shape[:2]), self.source.lengths)
        assert self.cell is not None
        nodes = self.cell.nodes
        means = nodes.mean[..., self.column][nodes.count > 0]
        return Series(means[None], np.array([len(counts) for counts in self.counts]))

    def each_chain(self) -> list[np.ndarray]:
        return np.split(self.series.values[0], self.series.starts[1:])


def find_panels(x: Any, var_names: Names, sel: Selection, most: int) -> tuple[list[Panel], int]:
    """The first `most` panels that were asked for, and how many were asked for."""
    wanted = names_asked(var_names)
    record = record_of(x)
    if record is None:
        if sel:
            raise InputError("sel chooses cells of a result's sweep. On a Dataset, use its .sel().")
        draws = as_dataset(x)
        found = {s.name: s for s in sources(select(draws) if wanted is None else draws)}
        if not any(source.lengths.any() for source in found.values()):
            raise InputError("There are no draws to show.")
        rows = _rows({name: source.names for name, source in found.items()}, wanted)
        labels = draws["chain"].values
        return [
            Panel(name, variable, element, labels[found[variable].lengths > 0], {}, found[variable])
            for name, variable, element in rows[:most]
        ], len(rows)

    refuse_weighted(record)
    cells = list(_cells(record, sel or {}))
    if not cells:
        raise InputError("The result has no draws yet. Resume the run first.")
    rows = _rows(every_row(record), wanted)
    elements = [
        {name: i for names in every_row(cell.record).values() for i, name in enumerate(names)}
        for cell, _ in (cells if record.shapes else cells[:1])
    ]
    pairs = [
        (name, variable, own[name], *pair)
        for name, variable, _ in rows
        for pair, own in zip(cells, itertools.cycle(elements))
        if name in own
    ]
    panels = []
    for name, variable, element, cell, where in pairs[:most]:
        whole = record.draws and cell.count <= MOST_RANKED
        source = cell.source(variable) if whole else None
        chains = record.chain_ids[cell.alive]
        panels.append(Panel(name, variable, element, chains, where, source, cell))
    return panels, len(pairs)


def _rows(
    variables: dict[str, list[str]], wanted: tuple[str, ...] | None
) -> list[tuple[str, str, int]]:
    """The name, variable and element of each row asked for, in the order asked."""
    every = [(name, v, i) for v, names in variables.items() for i, name in enumerate(names)]
    if not every:
        raise InputError("The variables have no elements: there is nothing to show.")
    rows = [] if wanted else every
    for name in wanted or ():
        request = Request((name,))
        found = [row for row in every if name in row[:2] or request.wants(row[0])]
        if not found:
            choose([row[0] for row in every] if "[" in name else variables, name)
        rows += found
    return list(dict.fromkeys(rows))


def _cells(record: Record, sel: Mapping[str, Any]) -> Iterator[tuple[Cell, dict[str, Any]]]:
    """The cells that have draws and the values asked for."""
    sweep = record.spec.sweep
    if not isinstance(sel, Mapping):
        raise InputError(f"sel must be a dict such as {{'theta': 0.5}}, not {sel!r}.")
    allowed = {}
    for name, asked in sel.items():
        if name not in sweep:
            raise InputError(f"sel names {name!r}, but the swept parameters are {list(sweep)}.")
        allowed[name] = list(asked) if isinstance(asked, list | tuple | np.ndarray) else [asked]
        if unknown := [value for value in allowed[name] if value not in sweep[name]]:
            raise InputError(f"{name} was swept over {sweep[name][:20]}, not {unknown[0]!r}.")
    for index, where in enumerate(record.spec.cell_labels()):
        cell = Cell(record, index)
        if all(where[name] in values for name, values in allowed.items()) and cell.count:
            yield cell, where


def require_plain_means(panel: Panel) -> None:
    """The mean of what a method records is not its estimate, and must not be shown as that."""
    if panel.cell is not None and not panel.plain:
        kind = panel.cell.settings["kind"]
        raise InputError(
            f"This picture is of plain means, but the result's method ({kind}) has its own "
            "estimate and error. Use .summary()."
        )
