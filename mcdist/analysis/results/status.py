"""How far a store has come, what it lacks, and what the rest will cost."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mcdist.analysis.checks.precision import Precision
from mcdist.analysis.results.loading import result_of
from mcdist.analysis.results.result import Result
from mcdist.io.store.folder import Store
from mcdist.io.store.goals import ledger_for
from mcdist.records.assembly.cut import cut
from mcdist.records.ledger import Effort, Ledger
from mcdist.records.shards import missing_shards


@dataclass(frozen=True)
class Gap:
    """Samples, or draws of some chains, that are not there: those in range(start, stop)."""

    cell: int
    chains: list[int]
    start: int
    stop: int


@dataclass(frozen=True)
class Outlook:
    """What a stopping rule makes of the work so far."""

    met: bool
    reason: str
    core_hours_left: float  # NaN if unknown


@dataclass(frozen=True)
class Status:
    result: Result
    fraction: float  # of all batches, warm-up included
    gaps: list[Gap]
    missing_shards: list[str]
    damaged: dict[str, str]
    parts: int
    core_hours: float
    core_hours_left: float  # until the run would end; NaN if unknown
    updated: float | None  # when a writer last wrote, as Unix time
    stopped: str | None  # why that writer ended: "" if it finished, None if it has not said
    outlook: Outlook | None


def status(path: Path, rule: Precision | None = None) -> Status:
    """A store as it is now. Without a `rule`, that of its last run is used, if it had one."""
    store = Store.open(path)
    spec, journals, effort = store.spec, store.journals(), Effort(store.spec)
    ledger = ledger_for(store, journals)
    parts = ledger.fill(store.works(), effort.add)
    result = result_of(store, journals, ledger)

    left = sum(ledger.left(track) for track in range(spec.tracks))
    hours = effort.pace / 3600  # of one batch
    last = max(journals, key=lambda journal: journal.get("updated", 0), default={})
    own, hours_left = rule is None, left * hours if left else 0.0
    rule, outlook = rule or _rule_of(last), None
    if rule is None and (until := last.get("until")):  # a store does not hold the rule's function
        outlook = Outlook(until["met"], until["reason"], 0.0 if until["met"] else math.nan)
    elif rule is not None and rule.each_cell and result.n:
        outlook = _each_cell(rule, result, hours)
        hours_left = outlook.core_hours_left if outlook.core_hours_left < hours_left else hours_left
    elif rule is not None and result.n:
        verdict = rule._judge(result)
        done = sum(result._record.lengths) / spec.batch_size * spec.groups
        more = 0.0 if verdict.met else (verdict.factor - 1) * done * hours
        outlook = Outlook(verdict.met, verdict.reason, more if math.isfinite(more) else math.nan)
        if own and outlook.core_hours_left < hours_left:  # the goal is only this run's cap
            hours_left = outlook.core_hours_left
    return Status(
        result=result,
        fraction=1 - left / ledger.total,
        gaps=_gaps(ledger),
        missing_shards=missing_shards(journals, ledger),
        damaged=store.faults,
        parts=parts,
        core_hours=effort.seconds / 3600,
        core_hours_left=hours_left,
        updated=last.get("updated"),
        stopped=last.get("stopped"),
        outlook=outlook,
    )


def _rule_of(journal: dict[str, Any]) -> Precision | None:
    rule = (journal.get("until") or {}).get("rule")
    return Precision(**rule) if rule and "fn" not in rule else None


def _each_cell(rule: Precision, result: Result, hours: float) -> Outlook:
    record, spec = result._record, result._record.spec
    verdicts = [rule._judge(Result(cut(record, [cell]))) for cell in range(spec.cells)]
    short = [(v, n) for v, n in zip(verdicts, record.lengths, strict=True) if not v.met]
    if not short:
        return Outlook(True, verdicts[0].reason, 0.0)
    more = sum((v.factor - 1) * n for v, n in short) / spec.batch_size * spec.groups * hours
    reason = f"{len(short):,} of {spec.cells:,} cells fall short. {short[0][0].reason}"
    return Outlook(False, reason, more if math.isfinite(more) else math.nan)


def _gaps(ledger: Ledger) -> list[Gap]:
    """In the units of n. Chains of one cell that lack the same draws are listed together."""
    spec = ledger.spec
    found: dict[tuple[int, int, int], list[int]] = {}
    for track in range(spec.tracks):
        cell, chains = spec.track(track)
        for lo, hi in ledger.gaps(track):
            start, stop = (
                min(at * spec.batch_size, ledger.goals[cell]) * spec.cost for at in (lo, hi)
            )
            found.setdefault((cell, start, stop), []).extend(chains if spec.kind != "iid" else ())
    return [Gap(cell, chains, start, stop) for (cell, start, stop), chains in found.items()]
