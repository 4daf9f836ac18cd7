"""Keeping `observe` from moving the chain that it looks at."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from mcdist.errors import OutputError
from mcdist.jobs.introspection import describe

EDITS = (
    "observe changed the state that it was given, which would move the chain. Have it work on a "
    "copy (x = x * 2, not x *= 2), and leave changes to the step."
)


def contents(state: Any) -> dict[str, str]:
    """Text for each part of a state, leaving out what may be a cache that fills on first use."""
    if type(state).__module__ == "builtins" or not hasattr(state, "__dict__"):
        return {"": describe(state)}
    parts = vars(state).items()
    return {k: describe(v) for k, v in parts if v is not None and not k.startswith("_")}


def refuse_edits(observe: Callable[[Any], Any], state: Any) -> Any:
    """What `observe` gives, if it leaves the state as it was."""
    before, output = contents(state), observe(state)
    if not before.items() <= contents(state).items():
        raise OutputError(EDITS)
    return output


def harmless(observe: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`observe`, given a copy of a state that is an array.

    Other states may be costly or impossible to copy. Calls 1, 2, 4, 8 and so on are watched.
    """
    calls = 0

    def look(state: Any) -> Any:
        nonlocal calls
        if type(state) is np.ndarray:
            return observe(state.copy("K"))
        calls += 1
        return observe(state) if calls & (calls - 1) else refuse_edits(observe, state)

    return look
