"""The few integers that a runner shares with its worker, and what the worker reads from them."""

from __future__ import annotations

from dataclasses import dataclass

# The first four integers are the task's beacon (see `Halt`). The guard writes the other three.
CALL, CELL, STREAM, BATCHES, PID, STATUS, GUARD = range(7)
SHARED_BYTES = 7 * 8


@dataclass(frozen=True)
class Call:
    """The call of the user's code that a runner is in, and how long it has been there."""

    cell: int
    stream: int
    batches: int
    seconds: float


@dataclass(frozen=True)
class Death:
    """How a runner ended without an answer. `call` is None if it was not in the user's code."""

    call: Call | None = None
    status: int = 0
    late: bool = False  # it was ended for passing the timeout
    blameless: bool = False  # it was stopped from outside, or its task was called off
