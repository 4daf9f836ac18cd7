"""Following a store while a run writes to it, for `mcdist status --watch`."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from pathlib import Path

from mcdist.cli import output

_LOOK_SECONDS = 1.0
_REDRAW_SECONDS = 60.0  # so that the time since the last write stays about right
_IDLE_SHARE = 0.9  # of the time, however long the store takes to read
_CLEAR = "\x1b[H\x1b[2J"


def watch(store: Path, show: Callable[[Callable[[], None]], bool]) -> None:
    """Show the store whenever it has changed, until its run is over or Ctrl-C comes.

    `show` reads it, calls its argument before it prints, and says whether the run is over.
    """
    if _state(store) is None:
        output.say(f"Waiting for a run to begin the store {store}.")
    seen, shown = None, -_REDRAW_SECONDS
    try:
        while True:
            began, state = time.monotonic(), _state(store)
            stale = sys.stdout.isatty() and began - shown > _REDRAW_SECONDS
            if state is not None and (state != seen or stale):
                over = show(_wipe if sys.stdout.isatty() or seen is not None else lambda: None)
                sys.stdout.flush()
                if over:
                    return
                seen, shown = state, began
            busy = time.monotonic() - began
            time.sleep(max(_LOOK_SECONDS, busy * _IDLE_SHARE / (1 - _IDLE_SHARE)))
    except KeyboardInterrupt:
        return


def _wipe() -> None:
    print(_CLEAR if sys.stdout.isatty() else "\n", end="")


def _state(store: Path) -> tuple[int, ...] | None:
    """What changes with each write, or None if no run has begun the store yet."""
    from mcdist.io.store.folder import JOURNALS, PARTS

    folders = [store, store / PARTS, store / JOURNALS]
    if not store.exists() or (store.is_dir() and not any(store.glob("[!.]*.*"))):
        return None
    return tuple(folder.stat().st_mtime_ns for folder in folders if folder.exists())
