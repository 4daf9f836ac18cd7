"""The few finished tasks that a run remembers, so that some of their work can be done again."""

from __future__ import annotations

import contextlib
import dataclasses
from dataclasses import dataclass

import numpy as np

from mcdist.engine.schedule import Pace
from mcdist.jobs.introspection import is_foreign, reachable
from mcdist.jobs.tasks.handover import Live, Unportable
from mcdist.jobs.tasks.program import Program
from mcdist.records.work import Outcome, Span, Task, Work

_MOST_SUSPECTS = 6
_MOST_STATE_BYTES = 2**20
_SHORT_WARM_UP = 0.1


@dataclass(frozen=True)
class Witness:
    """The statistics that one span gave. They begin at batch `first`, after any warm-up."""

    span: Span
    first: int
    least: int  # the batches of the span that make its first node
    n: int
    work: Work
    failed: frozenset[int]  # streams
    host: str  # of its runner, or none for this process


class Witnesses:
    """Keeps the first and the latest work, and some that raised each suspicion.

    The first shows what a job does on its first call alone. The latest followed other work.
    """

    def __init__(self, program: Program, pace: Pace) -> None:
        self.program, self.spec, self.pace = program, program.spec, pace
        self._first: Witness | None = None
        self._latest: Witness | None = None
        self._suspects: dict[str, list[Witness]] = {}
        self._suspicious = False
        self._copied: tuple[Task, Span | None] | None = None

    def before(self, task: Task) -> None:
        """Copy a chain's state as it begins a task here, if the chain's start is too far back."""
        span = task.spans[0] if task.spans else None
        if span is None or not isinstance(span.carry, Live) or span.stop <= 0:
            return
        far = (span.start - self.spec.begin(span.track)) * self.pace.seconds > _SHORT_WARM_UP
        if span.start < 0 or not (far or self._suspicious) or self._copied:
            return
        self._copied, held = (task, None), reachable(span.carry.state, code=False)
        small = sum(a.nbytes for a in held if isinstance(a, np.ndarray)) < _MOST_STATE_BYTES
        if small and not is_foreign(held):  # a library's object may not survive the copy
            with contextlib.suppress(Unportable):
                self._copied = task, self.program.portable(span)

    def after(self, task: Task, outcome: Outcome) -> None:
        self._suspicious |= bool(outcome.suspicions)
        # What killed a runner, or hung it, would do the same to this process.
        if task.doomed or task.spare or outcome.error is not None or outcome.abandoned:
            return
        if (witness := self._witness(task, outcome)) is None:
            return
        if self.spec.kind == "iid" or witness.span.carry is None:
            self._first = self._first or witness
        elif self._first is None and witness.first == 0:
            start = Span(witness.span.track, self.spec.begin(witness.span.track), witness.span.stop)
            least = witness.least + witness.span.start - start.start
            self._first = dataclasses.replace(witness, span=start, least=least)
        if self._can_resume(witness.span):
            if self.spec.kind == "iid" or witness.span.start >= 0:
                self._keep(witness)
            for suspicion in outcome.suspicions:
                if len(kept := self._suspects.setdefault(suspicion, [])) < _MOST_SUSPECTS:
                    kept.append(witness)

    def _keep(self, witness: Witness) -> None:
        """Nodes grow as a run goes on. One that is costly to repeat does not replace another."""
        cheap = witness.least == 1 or witness.least * self.pace.seconds < 0.01
        if (cheap and not witness.work.short) or self._latest is None:
            self._latest = witness

    def _can_resume(self, span: Span) -> bool:
        if isinstance(span.carry, Live):  # it has moved on since
            return False
        return len(getattr(span.carry, "state", span.carry) or b"") < _MOST_STATE_BYTES

    def _witness(self, task: Task, outcome: Outcome) -> Witness | None:
        work = next((work for work in outcome.works if work.nodes), None)
        if work is None or work.nodes is None:
            return None
        for span in task.spans:
            cell, chains = self.spec.track(span.track)
            nodes = work.nodes[work.nodes.lane == cell * self.spec.chains + chains[0]]
            nodes = nodes[(nodes.start >= span.start) & (nodes.stop <= span.stop)]
            if len(nodes):
                break
        else:
            return None
        if self._copied and self._copied[0] is task and span is task.spans[0]:
            span = self._copied[1] or span
        first = int(nodes.start[0])
        start = first if self.spec.kind == "iid" else span.start
        return Witness(
            dataclasses.replace(span, start=start, stop=int(nodes.stop[-1])),
            first,
            int(nodes.stop[0]) - start,
            task.n,
            Work(work.short, work.layout, nodes),
            frozenset(failure.stream for one in outcome.works for failure in one.failures),
            outcome.host,
        )

    def chosen(self, suspicions: list[str]) -> list[Witness]:
        """What to repeat, in order. The first work comes after some other, so as to follow it."""
        found = [self._latest, self._first]
        found += [one for name in suspicions for one in self._suspects.get(name, ())]
        distinct = list({id(one): one for one in found if one}.values())
        return distinct * 2 if len(distinct) == 1 and distinct[0].host else distinct
