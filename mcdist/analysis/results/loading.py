"""Opening a store or a saved result."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from mcdist.analysis.results.result import Result
from mcdist.errors import InputError, warn
from mcdist.io.results import saved
from mcdist.io.store.access import as_path, reading
from mcdist.io.store.folder import Store, is_store
from mcdist.io.store.goals import ledger_for
from mcdist.records.assembly.gather import gather
from mcdist.records.ledger import Ledger
from mcdist.records.shards import missing_shards


def is_result(path: str | os.PathLike[str]) -> bool:
    """Whether `load` is the way to open `path`."""
    where = Path(path).expanduser()
    return is_store(where) or saved.is_saved(where)


def load(path: str | os.PathLike[str]) -> Result:
    """Open a store, finished or not, or a file written by `Result.save`.

    A store gives every cell that was ever run in it, each at the greatest n that was asked for.
    It may be opened while runs write to it. Draws of more than 32 MB stay on disk until they are
    used, so they may exceed memory. No code is run, and the job's own code is not needed.

    Parameters
    ----------
    path : str or path
        The store's folder, a ``.nc`` file or a ``.zarr`` folder.

    Returns
    -------
    Result
        Its `complete` is False if the store lacks some of the work.

    Warns
    -----
    MonteCarloWarning
        If some of a store's files are damaged. Their work is left out.

    Examples
    --------
    >>> import mcdist, tempfile
    >>> store = tempfile.mkdtemp()
    >>> result = mcdist.run(mcdist.IID(lambda rng, n: rng.random(n)), 1000, store=store)
    >>> mcdist.load(store).digest == result.digest
    True
    """
    where = as_path(path)
    if is_store(where):
        store = Store.open(where)
        journals = store.journals()
        ledger = ledger_for(store, journals)
        ledger.fill(store.works())
        if store.faults:
            warn(f"{store.fault_text()} That work is left out. Run the job again to replace it.")
        for words in ledger.layout.cautions():
            warn(words)
        return result_of(store, journals, ledger)
    if saved.is_saved(where):
        return Result(saved.load(where))
    if not where.exists():
        raise InputError(f"There is no store or saved result at {where}.")
    with reading(where):
        if where.is_file():
            where.open("rb").close()
    raise InputError(
        f"{where} is neither an mcdist store nor a whole saved result. "
        "To read the output of other tools, use mcdist.read_chains."
    )


def result_of(
    store: Store,
    journals: list[dict[str, Any]],
    ledger: Ledger,
    lazy: bool = False,
) -> Result:
    """The result that a ledger of a store's work amounts to."""
    return Result(gather(ledger, _notes(store, journals, ledger), 0 if lazy else saved.EAGER_BYTES))


def _notes(store: Store, journals: list[dict[str, Any]], ledger: Ledger) -> dict[str, Any]:
    notes: dict[str, Any] = {"versions": store.plan["versions"]}
    last = journals[-1] if journals else {}
    if not ledger.complete:
        notes["stopped"] = last.get("stopped") or "the store does not hold all the work yet"
        if missing := missing_shards(journals, ledger):
            listed = ", ".join(missing[:20]) + (", ..." if len(missing) > 20 else "")
            notes["stopped"] = f"missing or unfinished shards: {listed}"
    for journal in journals:
        until, own = journal.get("until"), journal.get("run", store.plan["run"]) == store.run
        if until and own and until["n"] == ledger.n:
            notes["until"] = {"met": until["met"], "reason": until["reason"]}
            notes["until"] |= {"each_cell": True} if until["rule"].get("each_cell") else {}
    return notes
