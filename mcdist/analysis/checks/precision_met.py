"""Whether a result meets a `Precision`, and how much more it would need."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from mcdist.analysis.checks.absent import absent
from mcdist.analysis.checks.check import examine
from mcdist.analysis.estimators.assess import rows_asked
from mcdist.analysis.estimators.base import MIN_ESS, Cell, Estimate, Request
from mcdist.analysis.findings import about, listed, printable
from mcdist.arguments import names_asked
from mcdist.errors import warn
from mcdist.records.kinds import traits
from mcdist.records.record import Record

_LEAST_ESS = 100.0  # below this R-hat and the error itself are too rough to stop on
# More draws do not mend these, and the result reports them anyway.
_NO_BAR = ("failures",)


class Tolerances(Protocol):
    """What is read of a `Precision`."""

    @property
    def atol(self) -> float | None: ...
    @property
    def rtol(self) -> float | None: ...
    @property
    def ess(self) -> float | None: ...
    @property
    def var_names(self) -> str | Sequence[str] | None: ...


@dataclass(frozen=True)
class Judgement:
    """`factor` is how many times the present effort the tolerance needs; NaN if unknown."""

    met: bool
    reason: str
    factor: float = 1.0


class Derived(NamedTuple):
    """The rows and findings of a function of the means, and the variables that it used."""

    found: Estimate
    used: tuple[str, ...]


def judge(precision: Tolerances, result: Any, derived: Derived | None, early: bool) -> Judgement:
    """From the same figures that the result's `summary` and `check` give."""
    record: Record = result._record
    floor = max(_LEAST_ESS, min(MIN_ESS, precision.ess or MIN_ESS))
    names = derived.used if derived else names_asked(precision.var_names)
    if not record.moments.count.any(axis=(1, 2)).all() and getattr(precision, "fn", None):
        names = None  # they are those of fn's rows, which cannot be had without draws
    omit = getattr(precision, "nan", "") == "omit"
    found = examine(result, Request(names, thorough=True, min_ess=floor, wary=early), omit)
    found = replace(found, table=found.table[~absent(record, found.table, names)])
    zeros = _zeros(record, found.table) if names is None else []
    found = replace(found, aside=[*found.aside, *zeros])
    if derived:
        own = rows_asked(derived.found, Request(names_asked(precision.var_names)), [])
        limits = {"atol": precision.atol, "rtol": precision.rtol, "ess": None, "var_names": names}
        effort = limits | {"atol": None, "rtol": None, "ess": precision.ess}
        factor, shortfall = max(
            _shortfall(SimpleNamespace(**limits), record, own),
            _shortfall(SimpleNamespace(**effort), record, found),
            key=lambda pair: pair[0],
        )
        found = replace(found, findings=[*found.findings, *own.findings])
    else:
        factor, shortfall = _shortfall(precision, record, found)
    excused = set(zeros)
    if precision.atol or precision.rtol:
        excused |= _proportions(record, found.table)
    bars = [f for f in found.findings if not f.note and f.code not in _NO_BAR]
    bars = [f for f in bars if f.code != "no_hits" or f.variable not in excused]
    if not bars and factor <= 1:
        if zeros:
            warn(
                f"The run stopped with {printable(listed(zeros))} always 0, which was taken for a "
                "constant. If it is a rare event or payoff, it has not been estimated: name it in "
                "Precision(var_names=...) to wait for it. If not, name the others."
            )
        return Judgement(True, f"Every estimate meets {_describe(precision)}.", factor)

    sentences = [f"{_describe(precision)} was not reached."]
    if factor > 1 and np.isfinite(factor) and record.spec.nets:
        most = about(max(record.lengths) * factor)
        sentences.append(f"{shortfall}, which needs n of {most} at most, and less if f is smooth.")
    elif factor > 1 and np.isfinite(factor):
        spec = record.spec
        done = float(record.moments.count.sum(axis=-1).max(initial=0)) * spec.cost
        unit = " draws a chain" if spec.kind == "chains" else ""
        sentences.append(
            f"{shortfall}, which needs n of about {about(done * factor)}{unit}: "
            + (
                f"{about(done * (factor - 1))} more."
                if factor < 10
                else f"{about(factor)} times as many."
            )
        )
    elif not bars:
        sentences.append(f"{shortfall}.")
    if bars:
        sentences.append(f"{'Also, ' * (len(sentences) > 1)}{bars[0]}")
        factor = factor if factor > 1 else np.nan
    return Judgement(False, " ".join(sentences), factor)


def _zeros(record: Record, table: pd.DataFrame) -> list[str]:
    """The rows of floats that are 0 in every cell, if they stand beside a quantity that varies.

    No sample can tell such a constant from an event never seen. But events are mostly bools or
    counts, or stand alone or beside other events.
    """
    cell = Cell(record, 0)
    if not traits(cell.settings["kind"]).direct or not cell.count:
        return []
    seen = set(table.index.get_level_values("name")[(table["mean"] != 0) | (table["sd"] != 0)])
    floats = [v for v in record.layout.variables if v.dtype.startswith("float")]
    low, high = cell.total.low, cell.total.high
    quantity = (low < high) & ((low != 0) | (high != 1))
    if not any(quantity[record.layout.columns[v.name]].any() for v in floats):
        return []
    return [row for v in floats if seen.isdisjoint(rows := cell.names(v)) for row in rows]


def _proportions(record: Record, table: pd.DataFrame) -> set[str]:
    """The rows of independent bools with hits in every cell. If all hit, the interval is exact."""
    cell = Cell(record, 0)
    if record.spec.kind != "iid" or not traits(cell.settings["kind"]).direct:
        return set()
    bools = {row for v in record.layout.variables if v.dtype == "bool" for row in cell.names(v)}
    return bools - set(table.index.get_level_values("name")[table["mean"] == 0])


def _describe(precision: Tolerances) -> str:
    limits = {"atol": precision.atol, "rtol": precision.rtol, "ess": precision.ess}
    given = ", ".join(f"{name}={value:g}" for name, value in limits.items() if value is not None)
    return f"Precision({given})"


def _shortfall(precision: Tolerances, record: Record, found: Estimate) -> tuple[float, str]:
    """The greatest factor by which any row falls short, and a clause on that row."""
    table = found.table
    if precision.var_names is None:
        table = table[~table.index.get_level_values("name").isin(found.aside)]
    if table.empty:
        return np.inf, "There is no estimate to judge"
    mean = table["mean"].to_numpy()
    with np.errstate(all="ignore"):
        reach = np.maximum(table["ci_high"].to_numpy() - mean, mean - table["ci_low"].to_numpy())
        if traits(Cell(record, 0).settings["kind"]).bound:
            reach = table["ci_high"].to_numpy()
        tolerance = np.maximum(precision.atol or 0.0, (precision.rtol or 0.0) * np.abs(mean))
        loose = np.zeros(len(table))
        if precision.atol or precision.rtol:
            loose = np.nan_to_num((reach / tolerance) ** 2, nan=np.inf, posinf=np.inf)
        ess = _effective(table, record)
        thin = np.nan_to_num((precision.ess or 0.0) / ess, nan=0.0, posinf=np.inf)
    factors = np.where(reach == 0, 0.0, np.maximum(loose, thin))
    i = int(factors.argmax())
    name = _row_name(table, i)
    if thin[i] > loose[i]:
        return float(factors[i]), f"{name} has an ESS of {ess[i]:,.0f}"
    if np.isnan(reach[i]):
        return np.inf, f"{name} has no interval"
    clause = f"{name} is {mean[i]:.6g} ± {reach[i]:.2g} against a tolerance of {tolerance[i]:.2g}"
    if precision.atol is None and 2 * reach[i] >= abs(mean[i]):
        clause += " (if its true mean is 0, no relative tolerance can be met: add atol)"
    return float(factors[i]), clause


def _effective(table: pd.DataFrame, record: Record) -> np.ndarray:
    if names := [name for name in ("ess_bulk", "ess_tail", "ess") if name in table]:
        return np.fmin.reduce(table[names].to_numpy(), axis=1)
    left_out = table["nonfinite"].to_numpy() if "nonfinite" in table else np.zeros(len(table))
    if "n" in table and not (record.failures or record.spec.nets):
        return table["n"].to_numpy() / record.spec.cost - left_out
    return record.moments.count.sum(axis=(1, 2)).min() - left_out


def _row_name(table: pd.DataFrame, row: int) -> str:
    if table.index.nlevels == 1:
        return printable(table.index[row])
    name, *values = table.index[row]
    cell = ", ".join(f"{k}={v}" for k, v in zip(table.index.names[1:], values, strict=True))
    return printable(f"{name} at {cell}")
