"""`mcdist status`."""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mcdist.analysis.findings import listed
from mcdist.cli import output
from mcdist.cli.watch import watch as follow

if TYPE_CHECKING:
    from mcdist.analysis.results.status import Gap, Status
    from mcdist.records.spec import Spec

StorePath = Annotated[str, typer.Argument(metavar="STORE", help="The store's folder.")]
_MOST_ROWS, _MOST_GAPS = 20, 1000


def status(
    store: StorePath,
    rtol: Annotated[
        float | None, typer.Option(help="Say what it would cost to reach this relative precision.")
    ] = None,
    atol: Annotated[float | None, typer.Option(help="Or this absolute one.")] = None,
    ess: Annotated[float | None, typer.Option(help="Or this many effective draws.")] = None,
    var: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only this variable; may be repeated.")
    ] = None,
    as_json: output.AsJson = False,
    watch: Annotated[
        bool, typer.Option("--watch", help="Show it again after each write, until the run ends.")
    ] = False,
    nan: output.Nan = "propagate",
) -> None:
    """Show a store's progress, gaps, failures, precision and the core-hours left."""
    from mcdist.analysis.checks.precision import Precision
    from mcdist.analysis.results.status import status as survey
    from mcdist.io.store.access import as_path

    asked = (rtol, atol, ess) != (None, None, None)
    rule = (
        Precision(rtol=rtol, atol=atol, ess=ess, var_names=var or None, nan=nan) if asked else None
    )
    path = as_path(store, "STORE")

    def show(wipe: Callable[[], None] = lambda: None) -> bool:
        found = survey(path, rule)
        report = (
            found.result.check(var or None, nan=nan)
            if found.result._record.moments.count.any()
            else None
        )
        wipe()
        if as_json:
            output.show_json(_facts(found, report))
        else:
            _show(found, report)
        return found.result.complete or (found.stopped is not None and not found.missing_shards)

    if watch:
        follow(path, show)
    else:
        show()


def _show(found: Status, report: Any) -> None:
    output.show("\n".join(_lines(found)))
    if report is not None:
        print()
        output.show_table(report.table.head(_MOST_ROWS))
        if (more := len(report.table) - _MOST_ROWS) > 0:
            output.show(f"and {more:,} more rows: see mcdist summary")
        output.show(f"\n{report.verdict}")


def _facts(found: Status, report: Any) -> dict[str, Any]:
    result, record = found.result, found.result._record
    return {
        "n": result.n,
        "goal": record.goal * record.spec.cost,
        "complete": result.complete,
        "fraction": found.fraction,
        "seed": result.seed,
        "parts": found.parts,
        "gaps": [dataclasses.asdict(gap) for gap in found.gaps[:_MOST_GAPS]],
        "gap_count": len(found.gaps),
        "missing_shards": found.missing_shards,
        "damaged": found.damaged,
        "failures": [
            {"stream": f.stream, "step": f.step, "cell": f.cell, "error": f.error}
            for f in record.failures
        ],
        "core_hours": found.core_hours,
        "core_hours_left": found.core_hours_left,
        "updated": found.updated,
        "stopped": found.stopped,
        "until": found.outlook and dataclasses.asdict(found.outlook),
        "summary": [] if report is None else output.rows(report.table),
        "check": None if report is None else report.to_dict(),
    }


def _hours(hours: float) -> str:
    if math.isnan(hours):
        return "an unknown number of core-hours"
    return f"{hours:,.0f} core-hours" if hours >= 10 else f"{hours:.2g} core-hours"


def _gap(spec: Spec, gap: Gap) -> str:
    words = f"{'draws' if gap.chains else 'samples'} {gap.start:,} to {gap.stop - 1:,}"
    if gap.chains:
        words += f" of chain{'s' * (len(gap.chains) > 1)} {listed(gap.chains, 8, ', ')}"
    return words + (f" in cell {gap.cell}" if spec.sweep else "")


def _lines(found: Status) -> list[str]:
    from mcdist.analysis.results.result import heading
    from mcdist.engine.progress import duration
    from mcdist.jobs.tasks.running import place

    result, spec = found.result, found.result._record.spec
    done = math.floor(round(1000 * found.fraction, 9)) / 10  # 1 - 0.9 is just under 0.1
    state = "finished" if result.complete else f"{done:g}% done"
    rows = {"progress": f"{state}, in {found.parts:,} part{'s' * (found.parts != 1)}"}
    rows["cost"] = f"{_hours(found.core_hours)} spent"
    if not result.complete:
        rows["cost"] += f", {_hours(found.core_hours_left)} left"
    if found.updated is not None:
        why = "that is still running, or was killed"
        if found.stopped is not None:
            why = f"that ended early ({found.stopped})" if found.stopped else "that came to its end"
        rows["last write"] = (
            f"{duration(max(0.0, time.time() - found.updated))} ago, by a run {why}"
        )
    # Shards take turns at independent samples, so their gaps are many and say nothing more.
    if found.gaps and not (found.missing_shards and spec.kind == "iid"):
        rows["gaps"] = listed([_gap(spec, gap) for gap in found.gaps], 4, "; ")
    if found.missing_shards:
        rows["shards"] = f"missing or unfinished: {listed(found.missing_shards, 50, ', ')}"
    if found.damaged:
        rows["damaged"] = listed([f"{name} {why}" for name, why in found.damaged.items()], 10, "; ")
    if failures := result.failures:
        first = failures[0]
        where = place(spec, first.cell, range(first.stream, first.stream + 1), first.step)
        rows["failures"] = f"{len(failures):,}, the first in {where}: {first.error}"
    if outlook := found.outlook:
        cost = "" if outlook.met else f" That is {_hours(outlook.core_hours_left)} more."
        rows["precision"] = outlook.reason + cost * math.isfinite(outlook.core_hours_left)
    return [heading(result), *(f"{name + ':':<12}{text}" for name, text in rows.items())]
