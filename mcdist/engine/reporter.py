"""Putting into words how a run is going: its workers, the time left, and what holds it up."""

from __future__ import annotations

from dataclasses import dataclass

from mcdist.engine.cluster.placement import Placement
from mcdist.engine.lookout import Lookout
from mcdist.engine.progress import Progress, duration
from mcdist.engine.schedule import Pace, Schedule
from mcdist.jobs.tasks.running import place
from mcdist.records.spec import Spec

_PATIENCE_SECONDS, _PATIENCE_BATCHES = 2.0, 5


@dataclass(frozen=True)
class Reporter:
    progress: Progress
    spec: Spec
    pace: Pace
    placement: Placement
    lookout: Lookout
    shard: tuple[int, int] | None

    @property
    def patience(self) -> float:
        """How long a call may go on before it is said to hold the run up."""
        return max(_PATIENCE_SECONDS, _PATIENCE_BATCHES * self.pace.seconds)

    def held_up(self, going_on: bool = False) -> str:
        """Words on a call that is taking long. If the run is `going_on`, it may only be new."""
        remote = self.placement.remote
        calls = filter(None, [self.lookout.call, remote.longest if remote else None])
        call = max(calls, key=lambda call: call.seconds, default=None)
        if call is None or call.seconds < self.patience:
            return ""
        where = place(self.spec, call.cell, range(call.stream, call.stream + 1))
        # A process compiles in its first call, and one worker may take longer than another.
        if going_on and (not self.pace.largest or (remote and call.seconds < 2 * self.pace.setup)):
            return f"compiling or starting for {duration(call.seconds)}, in {where}"
        return f"held up for {duration(call.seconds)} by {where}"

    def show(self, schedule: Schedule, stage: str) -> None:
        if not self.progress.due:
            return
        remote = self.placement.remote
        slots = 1 if remote is None else remote.slots
        words = f"{slots} worker{'s' * (slots != 1)}" if slots else "waiting for workers"
        if held_up := self.held_up(going_on=True):
            words += f", {held_up}"
        elif slots and schedule.running and not self.pace.largest:
            words += ", compiling or starting"
        elif slots and self.pace.known:
            parallel = max(1, min(slots, schedule.breadth))
            words += f", about {duration(schedule.left * self.pace.seconds / parallel)} left"
        total = schedule.total / (self.shard[1] if self.shard else 1)
        self.progress.show(max(0.0, 1 - schedule.left / total), f"{stage}{words}")
