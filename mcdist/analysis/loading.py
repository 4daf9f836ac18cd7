"""Opening a store or a saved result."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from mcdist.analysis.result import Result
from mcdist.errors import InputError, warn
from mcdist.io import saved
from mcdist.io.store import JOURNALS, PLAN, Store, as_path
from mcdist.jobs.gather import gather
from mcdist.jobs.ledger import Ledger
from mcdist.jobs.shards import unfinished
from mcdist.jobs.shelf import Shelf


def _is_store(path: Path) -> bool:
    return (path / PLAN).is_file() or (path / JOURNALS).is_dir()


def is_result(path: str | os.PathLike[str]) -> bool:
    """Whether `load` is the way to open `path`."""
    return _is_store(Path(path)) or saved.is_saved(Path(path))


def load(path: str | os.PathLike[str]) -> Result:
    """Open a store, finished or not, or a file written by `Result.save`.

    A store may be opened while runs write to it. Draws of more than 32 MB stay on disk until they
    are used, so they may exceed memory. No code is run, and the job's own code is not needed.

    Examples
    --------
    >>> import mcdist, tempfile
    >>> store = tempfile.mkdtemp()
    >>> result = mcdist.run(mcdist.IID(lambda rng, n: rng.random(n)), 1000, store=store)
    >>> mcdist.load(store).digest == result.digest
    True
    """
    where = as_path(path)
    if _is_store(where):
        store = Store.open(where)
        journals = store.journals()
        ledger = read_ledger(store, store.goal(journals))
        if store.faults:
            warn(f"{store.fault_text()} That work is left out. Run the job again to replace it.")
        return Result(gather(ledger, _notes(store, journals, ledger), saved.EAGER_BYTES))
    if saved.is_saved(where):
        return Result(saved.load(where))
    if not where.exists():
        raise InputError(f"There is no store or saved result at {where}.")
    raise InputError(
        f"{where} is neither an mcdist store nor a whole saved result. "
        "To read the output of other tools, use mcdist.read_chains."
    )


def read_ledger(store: Store, n: int, thorough: bool = False) -> Ledger:
    """All of a store's sound work towards a run of `n`. What is unsound is in `store.faults`."""
    ledger = Ledger(store.spec, n, Shelf(store.spec))
    for work in store.works(thorough):
        ledger.add(work, fresh=False)
    return ledger


def _notes(store: Store, journals: list[dict[str, Any]], ledger: Ledger) -> dict[str, Any]:
    notes: dict[str, Any] = {"versions": store.plan["versions"]}
    last = journals[-1] if journals else {}
    if any(ledger.gaps(track) for track in range(store.spec.tracks)):
        notes["stopped"] = last.get("stopped") or "the store does not hold all the work yet"
        if missing := missing_shards(journals, ledger):
            listed = ", ".join(missing[:20]) + (", ..." if len(missing) > 20 else "")
            notes["stopped"] = f"missing or unfinished shards: {listed}"
    if (until := last.get("until")) and until["n"] == ledger.n:
        notes["until"] = {"met": until["met"], "reason": until["reason"]}
    return notes


def missing_shards(journals: list[dict[str, Any]], ledger: Ledger) -> list[str]:
    """The shards, as "i/k" in the latest split that was used, whose work is not all here."""
    counts = [journal["shard"][1] for journal in journals if journal.get("shard")]
    return [f"{i}/{counts[-1]}" for i in unfinished(ledger, counts[-1])] if counts else []
