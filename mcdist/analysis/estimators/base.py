"""How a run's statistics become estimates: the one route for `summary`, `check` and `Precision`.

A job's `_estimator()` returns JSON such as ``{"kind": "mean"}``, which the run records for each
cell of its sweep. `records.kinds.KINDS` names its module, imported when first needed, which has::

    def estimate(cell: Cell, request: Request) -> Estimate

To add a kind, write that module and add its row to `KINDS`. The function

- gets a cell with at least one sample, and its own JSON as `cell.settings`;
- returns rows made by `table`, with intervals at `request.level`. Further columns are kept.
  `Precision` holds each row's interval to its tolerance, and reads `ess` from the column
  `ess_bulk` or `ess` if there is one;
- returns `Finding`s, whose `variable` is a row's name or None. Any that is not a note makes
  `check` fail and keeps `Precision` from stopping. Unless `request.thorough`, it may leave out
  those that are costly; `summary` warns of the problems that it does return;
- need not mind sweeps, failures, Chebyshev intervals or `var_names`, which are applied around it.
  `request.wants` lets it skip work.

A kind that is a plain mean with a twist can call `mean.estimate` and amend the outcome. Other
helpers: `stats.intervals.t_interval`, `stats.profile.describe`, `columns.row_names`,
`findings.about`, and `mean_iid.sample_findings` for constants, no hits and heavy tails.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from mcdist.analysis.draws.columns import Source, row_names
from mcdist.analysis.findings import Finding
from mcdist.errors import InputError
from mcdist.records.assembly.cut import cut
from mcdist.records.kinds import KINDS, traits
from mcdist.records.outputs import Variable
from mcdist.records.record import Record
from mcdist.records.spec import Spec
from mcdist.stats.streaming.moments import Moments

COLUMNS = ("mean", "sd", "mcse", "ci_low", "ci_high")
CHAIN_COLUMNS = ("ess_bulk", "ess_tail", "rhat")
MIN_ESS = 400.0


@dataclass(frozen=True)
class Request:
    """What is asked of an estimator."""

    var_names: tuple[str, ...] | None = None
    level: float = 0.95
    thorough: bool = False  # look for every finding, whatever it costs
    min_ess: float = MIN_ESS
    chance: float = 0.002  # of a false alarm from one kind of test; share it among your rows
    interval: str = "auto"
    bounds: tuple[float, float] | None = None
    wary: bool = False  # more samples can be had, so a doubtful tail counts as a heavy one

    def wants(self, name: str) -> bool:
        """Whether the variable or row of this name, or one of its elements, was asked for."""
        return self.var_names is None or any(
            name == wanted or name.startswith(f"{wanted}[") or wanted.startswith(f"{name}[")
            for wanted in self.var_names
        )


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimator's rows and findings. `Precision` passes over the rows named in `aside`."""

    table: pd.DataFrame
    findings: Sequence[Finding] = ()
    aside: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Cell:
    """One cell of a run's sweep, or the whole of a run that has none.

    Given a padded record, it holds instead one of this cell alone, in which its `index` is 0.
    """

    record: Record
    index: int
    place: dict[str, int] = field(init=False)  # along the dimensions of the whole sweep

    def __post_init__(self) -> None:
        object.__setattr__(self, "place", self.record.spec.design.place(self.index))
        if self.record.padded:
            object.__setattr__(self, "record", cut(self.record, [self.index]))
            object.__setattr__(self, "index", 0)

    @property
    def settings(self) -> dict[str, Any]:
        """The JSON that the job recorded for its estimator."""
        estimators = self.record.spec.estimators
        return estimators[self.index] if estimators else {"kind": "mean"}

    @cached_property
    def alive(self) -> np.ndarray:
        """Which of the record's chains have draws in this cell."""
        return self.record.moments[self.index].count.sum(axis=1) > 0

    @cached_property
    def nodes(self) -> Moments:
        """The streamed statistics of those chains, shaped (chain, node). IID has one chain."""
        nodes = self.record.moments[self.index]
        return nodes if self.alive.all() else nodes[self.alive]

    @cached_property
    def total(self) -> Moments:
        """All the nodes as one. `record.layout.columns[name]` finds a variable's columns."""
        return self.nodes.total().total()

    @property
    def count(self) -> int:
        """The samples, or the draws of all chains, that are in the statistics."""
        return int(self.nodes.count.sum())

    @property
    def cost(self) -> int:
        """The evaluations that one sample averages."""
        spec = self.record.spec
        return self.record.lengths[self.index] // spec.nets if spec.nets else spec.cost

    def labels(self, variable: Variable) -> list[Sequence[Any]]:
        """The labels along each axis of one sample."""
        return axis_labels(self.record.spec, variable)

    def names(self, variable: Variable) -> list[str]:
        """The names of a variable's rows."""
        return row_names(variable.name, self.labels(variable))

    @cached_property
    def succeeded(self) -> np.ndarray | None:
        """Which independent draws are real, if some only hold the place of this cell's failures."""
        record, spec = self.record, self.record.spec
        failed = [failure.stream for failure in record.failures if failure.cell == self.index]
        if spec.kind != "iid" or not failed:
            return None
        draws = np.concatenate([np.arange(0), *(np.arange(*run) for run in record.draw_runs)])
        real = ~np.isin(draws // (spec.batch_size if spec.vectorized else 1), failed)
        return None if real.all() else real

    def source(self, name: str, arrays: dict[str, Any] | None = None) -> Source:
        """Kept draws, or another of the record's `arrays`, less what failed, a slab at a time."""
        array = (self.record.draws if arrays is None else arrays)[name]
        variable = Variable(name, tuple(array.shape[3:]), array.dtype.name)

        real = self.succeeded

        def read(key: tuple[slice, ...]) -> np.ndarray:
            cell = slice(self.index, self.index + 1)
            if real is None:
                slab = array[(cell, *key)][0]
            else:
                slab = array[(cell, key[0], slice(None), *key[2:])][0][:, real][:, key[1]]
            return slab if self.alive.all() else slab[self.alive]

        lengths = np.full(self.alive.sum(), array.shape[2] if real is None else real.sum())
        return Source(name, self.labels(variable), lengths, read, array.dtype == bool)


def axis_labels(spec: Spec, variable: Variable) -> list[Sequence[Any]]:
    axes = zip(spec.axes(variable), variable.shape, strict=True)
    return [spec.coords.get(axis, range(size)) for axis, size in axes]


def every_row(record: Record) -> dict[str, list[str]]:
    """The names of each variable's rows, with those that only some cells have."""
    return {v.name: row_names(v.name, axis_labels(record.spec, v)) for v in record.layout.variables}


def table(names: Sequence[str], **columns: Any) -> pd.DataFrame:
    """Rows for a summary. Of `COLUMNS`, those not given are NaN; others follow in their order."""
    data = dict.fromkeys(COLUMNS, np.nan) | columns
    return pd.DataFrame(data, index=pd.Index(list(names), name="name", dtype=str))


def estimate_cell(cell: Cell, request: Request) -> Estimate:
    """The outcome of the cell's own estimator, its findings marked with the cell."""
    kind = cell.settings.get("kind")
    if kind not in KINDS:
        raise InputError(
            f"This result needs the estimator {kind!r}, which this version of mcdist lacks. "
            "Upgrade mcdist."
        )
    if request.interval == "hoeffding" and (
        not traits(kind).direct or cell.record.spec.kind != "iid"
    ):
        raise InputError("Hoeffding's interval is only for plain means of independent samples.")
    if cell.count:
        found = import_module(KINDS[kind].module).estimate(cell, request)
    else:
        names = [name for v in cell.record.layout.variables for name in cell.names(v)]
        extra = CHAIN_COLUMNS if cell.record.spec.kind == "chains" else ()
        message = "There are no draws yet. Resume the run, or see result.failures if any failed."
        empty = table(names, **dict.fromkeys(extra, np.nan))
        found = Estimate(empty, [Finding("no_draws", None, message)])
    where = cell.record.spec.design.labels(cell.index)
    findings = [dataclasses.replace(f, cell=where) for f in found.findings] if where else None
    return dataclasses.replace(found, findings=findings or found.findings)
