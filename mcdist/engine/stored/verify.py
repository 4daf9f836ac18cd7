"""Checking every byte of a store, and a sample of its work against the job."""

from __future__ import annotations

from dataclasses import dataclass, field

from mcdist._version import version_changes
from mcdist.engine.plan import versions
from mcdist.engine.stored.recheck import recheck
from mcdist.errors import StoreError
from mcdist.io.store import states
from mcdist.io.store.folder import JOURNALS, MODEL, Store
from mcdist.io.store.goals import ledger_for
from mcdist.jobs.tasks.program import Program
from mcdist.records.ledger import StateGone


@dataclass
class Verdict:
    parts: int = 0  # that are sound
    batches: int = 0  # computed again
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def verify(store: Store, program: Program | None, seconds: float) -> Verdict:
    """Each call computes another sample, so repeating it covers more."""
    verdict = Verdict()
    ledger = ledger_for(store, store.journals())
    works = store.works(thorough=True)

    def count(_: object) -> None:
        verdict.parts += 1

    try:
        ledger.fill(works, count)
        ledger.tables()
    except StoreError as error:
        verdict.problems.append(str(error))
        verdict.parts += sum(1 for _ in works)
    verdict.problems += [f"{name} {why}." for name, why in store.faults.items()]
    for name in states.names(store.path):
        try:
            states.read(path := store.path / states.FOLDER / name)
        except StateGone as error:
            verdict.problems += [str(error)] if path.exists() else []
    verdict.notes += [
        f"{JOURNALS}/{name} is damaged. No number depends on it."
        for name, journal in store.journal_files().items()
        if journal is None
    ]
    if store.model and not store.model["code"]:
        verdict.notes.append(
            f"{MODEL} is missing or damaged. The next run that writes restores it."
        )
    if left := sum(ledger.left(track) for track in range(store.spec.tracks)):
        verdict.notes.append(f"The run is unfinished, with {left:,} batches to do.")
    if program is None:
        return verdict

    sample = recheck(program, store, seconds, at_least=1, seed=None)
    verdict.batches = sample.batches
    if sample.different:
        how = f"raises {sample.error!r}" if sample.error else "gives other numbers"
        verdict.problems.append(f"The job now {how} in {sample.different}.")
    if changes := version_changes(store.plan["versions"], versions()):
        verdict.notes.append(f"The store was begun with other library versions ({changes}).")
    return verdict
