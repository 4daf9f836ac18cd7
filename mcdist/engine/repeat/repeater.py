"""The test by repeating: a little of a run's work is done again, and must give the same numbers.

It is done in the caller's process and after other work. So it finds a setting that a runner
lacked, randomness from outside the stream, and memory that a job keeps from call to call.
"""

from __future__ import annotations

import contextlib
import dataclasses
import logging
import os
import platform
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mcdist.engine.repeat.witnesses import Witness, Witnesses
from mcdist.engine.runner.listening import perform
from mcdist.engine.schedule import Pace
from mcdist.jobs.seeding import globals_put_back
from mcdist.jobs.tasks.program import Program
from mcdist.jobs.tasks.running import REHEARSED_STEPS, Halt, place
from mcdist.jobs.timings import timings
from mcdist.jobs.traces import values_put_back
from mcdist.records import hazard_messages
from mcdist.records.work import Outcome, Span, Task, Work

MOST_SECONDS, MOST_SHARE = 1.0, 0.02
"""The test is made if it costs less than this, or than this share of the run."""

# Where nothing is suspected, a piece is cut down to this many seconds, or this share of the run.
_AMPLE_SECONDS, _AMPLE_SHARE = 0.003, 0.003
_AMPLE_WARM_UP = 0.1
# A piece that takes this much longer here than it was allowed is given up.
_OVERRUN_FACTOR, _OVERRUN_SECONDS = 3, 10.0
# Differences, relative to a column's size, that rounding explains: on one machine, and on two.
_ROUNDING = {"float64": (1e-11, 1e-6), "float32": (1e-5, 1e-3), "float16": (1e-2, 1e-2)}


@dataclass
class Verdict:
    hazards: list[str]
    untested: str = ""  # why no piece was compared


class _Untested(Exception):
    pass


class Repeater:
    """Makes the test for one run, from the tasks that its `witnesses` have been shown."""

    def __init__(self, program: Program, pace: Pace, halt: Halt) -> None:
        self.program, self.spec, self.pace, self.halt = program, program.spec, pace, halt
        self.witnesses = Witnesses(program, pace)
        self._seen: set[str] = set()  # the suspicions that the repeated work raised too
        self.timings: set[str] = set()  # outputs that differed, as measured times must

    def test(self, elapsed: float, suspicions: list[str]) -> Verdict:
        """A suspicion is cleared if work that raises it again gives the same numbers."""
        allowed = max(MOST_SECONDS, MOST_SHARE * elapsed)
        ample = allowed if suspicions else max(_AMPLE_SECONDS, _AMPLE_SHARE * elapsed)
        self._seen = set()
        try:
            with self._without_trace(_OVERRUN_FACTOR * allowed + _OVERRUN_SECONDS):
                difference = self._difference(allowed, ample, suspicions)
        except _Untested as why:
            return Verdict(suspicions, str(why))
        if difference:
            causes = sorted(self._seen) or [difference]
            return Verdict(list(dict.fromkeys([*causes, *suspicions])))
        return Verdict([one for one in suspicions if one not in self._seen])

    def _difference(self, allowed: float, ample: float, suspicions: list[str]) -> str:
        """Words on the first piece that does not repeat, or none if all do."""
        chosen, compared = self.witnesses.chosen(suspicions), False
        each, left = self.pace.seconds + 1e-9, allowed
        if any(witness.host for witness in chosen):  # this process may have to compile
            left -= max(0.0, self.pace.setup - each)
        # A chain forgets its start, so a stray draw there may not show after warm-up.
        rehearse = self.spec.kind == "chains" and bool(suspicions)
        for i, witness in enumerate(chosen):
            span, limit = witness.span, left
            if compared and span.start < witness.first:
                limit = min(left, max(_AMPLE_WARM_UP, ample))
            if witness.least * each > limit:
                rehearse |= span.start < witness.first
                continue
            stop = witness.first + int(min(ample, left / (len(chosen) - i)) / each)
            stop = min(span.stop, max(stop, span.start + witness.least))
            left, compared = left - (stop - span.start) * each, True
            if words := self._compare(witness, dataclasses.replace(span, stop=stop)):
                return words
        if rehearse and self._rehearsal_seconds() < left:
            compared = True
            if self._rehearsals_differ():
                return hazard_messages.unrepeatable("the chains' first steps", "", False)
        if not compared:
            raise _Untested("that would have taken over a second, and over 2% of the run")
        return ""

    def _rehearsal_seconds(self) -> float:
        steps = 2 * REHEARSED_STEPS * min(self.spec.tracks, 8)
        return self.pace.seconds * steps / (self.spec.batch_size * self.spec.thin)

    def _rehearsals_differ(self) -> bool:
        """Take a few steps from the chains' starts, with almost no warm-up, twice."""
        first, second = (self._do(Task((), 1, probe=True)).rehearsed for _ in range(2))
        return first != second

    def _do(self, task: Task) -> Outcome:
        warm, outcome = self.program.warm, perform(self.program, task, self.halt)
        self.program.warm = warm
        if outcome.abandoned or self.halt.reason:
            raise _Untested("the run was stopped" if self.halt.reason else "it took too long here")
        if outcome.error is not None:
            raise _Untested(f"in this process it raised {outcome.error!r}")
        self._seen.update(outcome.suspicions)
        return outcome

    def _compare(self, witness: Witness, span: Span) -> str:
        outcome = self._do(Task((span,), witness.n, whole=True))
        works = outcome.works
        again = next((work for work in works if work.short == witness.work.short), Work())
        if new := {f.stream: f for f in again.failures if f.stream not in witness.failed}:
            raise _Untested(f"in this process it raised {next(iter(new.values())).error}")
        far = witness.host not in ("", platform.node())
        timed = set(map(repr, timings(again, outcome.seconds, self.program.reached)))
        for name, first, stop in _disagreements(witness.work, again, far, span == witness.span):
            if name not in timed:
                return self._words(witness, name, first, stop)
            self.timings.add(name)
        return ""

    def _words(self, witness: Witness, names: str, first: int, stop: int) -> str:
        span = witness.span
        cell, streams = self.spec.track(span.track)
        if self.spec.kind == "iid":
            size = 1 if self.spec.vectorized else self.spec.batch_size
            streams = range(first * size, min(stop * size, witness.n))
        where = place(self.spec, cell, streams)
        return hazard_messages.unrepeatable(where, names, bool(witness.host))

    @contextlib.contextmanager
    def _without_trace(self, seconds: float) -> Iterator[None]:
        """Keep the repeated work out of the log and the caller's values, and end it if it hangs."""
        with contextlib.ExitStack() as undo:
            undo.callback(logging.disable, logging.root.manager.disable)
            logging.disable()
            undo.enter_context(globals_put_back())
            if not self.program.warm:  # the job has run only on workers
                undo.enter_context(values_put_back(self.program.reached))
            if os.name == "posix" and threading.current_thread() is threading.main_thread():
                self.halt.give_up_at = time.monotonic() + seconds
                undo.callback(self.halt.go_on)
            yield


def _disagreements(old: Work, new: Work, far: bool, whole: bool) -> Iterator[tuple[str, int, int]]:
    """The outputs that differ by more than rounding, and the batches of the first such node."""
    if old.nodes is None or new.nodes is None:
        return
    first = int(new.nodes.start[0])
    shapes = [[(v.name, v.shape, v.size) for v in work.layout.variables] for work in (old, new)]
    if shapes[0] != shapes[1]:
        yield "the names or shapes of its outputs", first, first + 1
        return
    rows = {tuple(key): row for row, key in enumerate(old.nodes.keys.tolist())}
    keys = map(tuple, new.nodes.keys.tolist())
    pairs = [(rows[key], row) for row, key in enumerate(keys) if key in rows]
    a, b = old.nodes[[i for i, _ in pairs]], new.nodes[[j for _, j in pairs]]
    for one, other in zip(old.layout.variables, new.layout.variables, strict=True):
        # A type may widen as more samples are seen, but not from one precision to another.
        if one.dtype != other.dtype and whole and {one.dtype, other.dtype} <= _ROUNDING.keys():
            yield f"the type of {one.name!r} ({one.dtype}, then {other.dtype})", first, first + 1
        columns, rounding = old.layout.columns[one.name], _ROUNDING.get(one.dtype, (1e-11,) * 2)
        x, y = (
            np.stack([m.mean, m.sd, m.low, m.high])[..., columns] for m in (a.moments, b.moments)
        )
        with np.errstate(all="ignore"):
            size = np.where(np.isfinite(x), abs(x), 0).max(axis=(0, 1), initial=0)
            same = (abs(x - y) <= rounding[far] * size) | (x == y) | ((x != x) & (y != y))
        if not (agree := same.all(axis=(0, 2))).all():
            row = int(np.argmin(agree))
            yield repr(one.name), int(a.start[row]), int(a.stop[row])
