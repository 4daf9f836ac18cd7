"""One task in progress: its clock, its tallies, and what becomes of a failure."""

from __future__ import annotations

import array
import math
import sys
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from mcdist.errors import OutputError, StoreError
from mcdist.jobs.tasks.tally import Tally
from mcdist.records.record import Failure
from mcdist.records.spec import Spec
from mcdist.records.work import Task

MOST_BYTES = 2**25
"""A task ends once it holds this many bytes of kept draws."""

REHEARSED_STEPS = 32
"""A probe of chains takes this many steps: a quarter of them in warm-up, and the rest as draws."""


class Abandon(BaseException):
    """Raised inside the user's function to give up the batch in hand."""


class WorkerDied(RuntimeError):
    """Stands for a call that killed the process that made it."""


@dataclass
class Halt:
    """How a signal handler reaches a task that runs in its own process, and sees where it is.

    The `beacon` holds four integers: a count of the calls of the user's code, and the cell,
    stream and number of batches of the present call. The stream is -1 between calls. A runner's
    beacon is memory that it shares with its worker.
    """

    reason: str = ""  # once set, the task ends with the batch in hand
    exposed: bool = False  # whether the user's code is running, so that `Abandon` is safe
    thrown: bool = False  # whether it has been raised
    beacon: Any = field(default_factory=lambda: array.array("q", [0, 0, -1, 0]))
    give_up_at: float = math.inf  # by `time.monotonic`: abandon the call then, but not the run
    abandoning: Callable[[], None] = lambda: None

    def calling(self, cell: int, stream: int, batches: int = 1) -> None:
        beacon = self.beacon
        beacon[0] += 1
        beacon[1], beacon[2], beacon[3] = cell, stream, batches

    def go_on(self) -> None:
        """Let tasks run again after one was given up for `give_up_at`."""
        self.give_up_at, self.thrown = math.inf, self.thrown and bool(self.reason)

    def abandon(self) -> None:
        self.exposed, self.thrown = False, True
        self.abandoning()
        raise Abandon

    def __enter__(self) -> None:
        self.exposed = True

    def __exit__(self, *_: object) -> None:
        self.exposed = False
        if self.thrown:  # a bare `except:` may have caught it, and gone on to a wrong answer
            raise Abandon


class RunningTask:
    def __init__(
        self, spec: Spec, task: Task, halt: Halt, record: bool, stored: bool = False
    ) -> None:
        self.spec, self.n, self.halt = spec, task.n, halt
        self.full, self.short = Tally(spec, 0, stored), Tally(spec, task.n, stored)
        self.whole_batches = task.n // spec.batch_size
        self.began = time.perf_counter()
        self.deadline = self.began + task.seconds
        self.batches = 0
        self.recording = record
        self.doomed, self.whole = task.doomed, task.whole
        self.stepwise = task.strikes > 0  # one batch a call, so that a timeout knows which it was

    def over(self) -> bool:
        """Whether to stop. A task does at least one batch, unless the run itself is stopping."""
        if self.halt.reason:
            return True
        late = time.perf_counter() >= self.deadline or self.full.nbytes >= MOST_BYTES
        return late and self.batches > 0 and not self.whole

    def fail(
        self, tally: Tally, error: BaseException, cell: int, streams: range, step: int | None = None
    ) -> None:
        """Record the user's exception, or raise it with a note of where it came from."""
        if isinstance(error, Abandon | KeyboardInterrupt):
            raise error
        if not self.recording or isinstance(error, OutputError | StoreError):
            error.add_note(f"mcdist: this happened in {place(self.spec, cell, streams, step)}.")
            raise error
        message = f"{type(error).__name__}: {error}"
        text = sys.intern("".join(traceback.format_exception(error)))
        tally.work.failures += [Failure(stream, step, cell, message, text) for stream in streams]


def place(spec: Spec, cell: int, streams: range, step: int | None = None) -> str:
    """Words for a batch, replicate or chain, with all that is needed to find it again."""
    unit = "chain" if spec.kind == "chains" else "batch" if spec.vectorized else "replicate"
    if len(streams) == 1:
        words = f"{unit} {streams[0]} (stream {streams[0]} of seed {spec.seed})"
    else:
        words = f"one of the {unit}s on streams {streams[0]} to {streams[-1]} of seed {spec.seed}"
    if step is not None:
        spec = spec.at(cell)
        phase = "in warm-up" if step < spec.warmup else f"draw {(step - spec.warmup) // spec.thin}"
        words += f", at step {step} ({phase})"
    if spec.sweep:
        words += ", with " + ", ".join(f"{k}={v!r}" for k, v in spec.cell_labels()[cell].items())
    return words
