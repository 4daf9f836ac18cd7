"""Large states of chains, each in a file of its own so that old ones can be deleted.

No number depends on these files: without one, a chain goes on from an earlier state or its start.
"""

from __future__ import annotations

import contextlib
import os
import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from mcdist.errors import StoreError
from mcdist.io import files
from mcdist.io.store.container import checksum
from mcdist.records.ledger import StateGone
from mcdist.records.work import Mark

FOLDER = "states"
NAME = re.compile(r"state-((?:[0-9a-f]{8}\.)?\d+)-(-?\d+)-([0-9a-f]{32})\.bin")
LARGE = 2**15
"""A carry of more bytes than this is kept outside its part."""


def names(store: Path) -> list[str]:
    try:
        return sorted(filter(NAME.fullmatch, os.listdir(store / FOLDER)))
    except FileNotFoundError:
        return []
    except OSError as error:
        raise StoreError(f"Cannot read {store / FOLDER}: {error.strerror}.") from None


def _owner(mark: Mark, run: str) -> str:
    """A mark's track. `run` names the plan that numbers it, unless that is the store's first."""
    return f"{run[:8]}.{mark.track}" if run else str(mark.track)


def write(store: Path, mark: Mark, run: str = "") -> str:
    """Store a mark's carry, and return the file's name."""
    name = f"state-{_owner(mark, run)}-{mark.batch}-{checksum(mark.carry)}.bin"
    (store / FOLDER).mkdir(exist_ok=True)
    files.write(store / FOLDER / name, mark.carry)
    return name


def read(path: Path) -> bytes:
    try:
        data = path.read_bytes()
    except FileNotFoundError:
        raise StateGone(f"A run has just replaced the state {path}. Try again.") from None
    except OSError as error:
        raise StoreError(f"Cannot read {path}: {error.strerror}.") from None
    if not path.name.endswith(f"-{checksum(data)}.bin"):
        raise StateGone(f"The state {path} is truncated or altered. It can be deleted.")
    return data


def prune(store: Path, marks: Iterable[Mark], run: str = "") -> None:
    """Delete the states that these marks, which are safely stored, have made needless.

    Two earlier ones stay: the last, in case the newest is damaged, and the first after warm-up,
    for runs to a smaller n. Later ones are those of a longer run.
    """
    reached = {_owner(mark, run): mark.batch for mark in marks}
    earlier: dict[str, list[tuple[int, str]]] = defaultdict(list)
    for match in filter(None, map(NAME.fullmatch, names(store) if reached else ())):
        track, batch = match[1], int(match[2])
        if batch < reached.get(track, batch):
            earlier[track].append((batch, match[0]))
    for held in earlier.values():
        batches = [batch for batch, _ in held]
        kept = (max(batches), min((batch for batch in batches if batch >= 0), default=None))
        for name in (name for batch, name in held if batch not in kept):
            with contextlib.suppress(OSError):  # another run was first, or has it open
                (store / FOLDER / name).unlink()
