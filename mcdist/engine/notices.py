"""The warnings that a run ends with."""

from __future__ import annotations

from pathlib import Path

from mcdist.analysis.results.result import Result
from mcdist.errors import warn
from mcdist.records.hazard_messages import DUPLICATED
from mcdist.records.kinds import own, traits


def non_finite(result: Result) -> str:
    """Words on how many values of each output are NaN or infinite, if any are."""
    record = result._record
    counts = record.moments.nonfinite.sum(axis=(0, 1, 2))
    plain = traits(record.spec.estimators[0]["kind"]).direct
    shown = record.layout.variables if plain else own(record.layout)
    found = [(v.name, int(counts[record.layout.columns[v.name]].sum())) for v in shown]
    listed = ", ".join(f"{count:,} in {name!r}" for name, count in found if count)
    return listed and f"Some outputs are NaN or infinite ({listed})."


def warn_of(result: Result, store: Path | None) -> None:
    record = result._record
    if stopped := record.notes.get("stopped"):
        advice = "The result holds the finished work. With store=, a run can be resumed."
        if store:
            advice = f"Run the same call again to go on from {store}."
        goal = record.goal * record.spec.cost
        if held_up := record.notes.get("held_up"):
            advice += f" It was {held_up}; timeout= would make such a call fail."
        warn(f"The run ended early ({stopped}), at n = {result.n:,} of {goal:,}. {advice}")
    elif (until := record.notes.get("until")) and not until["met"]:
        warn(
            f"The run reached its cap, n = {record.goal * record.spec.cost:,}, short of the "
            f"precision. {until['reason']}"
        )
    if record.failures:
        warn(
            f"{len(record.failures):,} failed and are left out, which can bias the estimates; see "
            f"result.failures. The first, on stream {record.failures[0].stream}: "
            f"{record.failures[0].error}"
        )
    for words in record.layout.cautions():
        warn(words)
    if DUPLICATED in record.notes["hazards"]:
        warn(DUPLICATED)
    if words := non_finite(result):
        warn(f"{words} They are kept, and spoil those means unless you pass nan='omit'.")
