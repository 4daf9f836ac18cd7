"""The loop of a run: hand out tasks, and enter what comes back in the ledger and the store."""

from __future__ import annotations

import contextlib
import dataclasses
import signal
import sys
import threading
import time

from mcdist.engine.cluster.placement import Placement
from mcdist.engine.cluster.standby import standing_by
from mcdist.engine.preflight import rehearse, trial
from mcdist.engine.process import keep_freed_memory, one_thread
from mcdist.engine.progress import Progress, duration
from mcdist.engine.schedule import ALONE, Pace, Schedule
from mcdist.engine.signals import GRACE, INTERRUPTED, Stopper
from mcdist.engine.stored.resume import Resumer
from mcdist.errors import warn
from mcdist.jobs.tasks.handover import Live, Unportable
from mcdist.jobs.tasks.program import Program
from mcdist.jobs.tasks.running import place
from mcdist.records.ledger import Ledger
from mcdist.records.record import Failure
from mcdist.records.work import Outcome, Task, Work

_HERE_SECONDS = 0.2
_REMOTE_SECONDS = (0.5, 5.0)
# Tasks are long enough that a run asks the scheduler for at most this many a second.
_TASKS_A_SECOND = 100
_MOST_DROPS = 5


class Driver:
    def __init__(
        self,
        program: Program,
        ledger: Ledger,
        placement: Placement,
        stopper: Stopper,
        progress: Progress,
        resumer: Resumer | None,
        shard: tuple[int, int] | None,
    ) -> None:
        self.program, self.spec, self.ledger = program, program.spec, ledger
        self.placement, self.stopper, self.progress = placement, stopper, progress
        self.resumer, self.shard = resumer, shard
        self.pace = Pace()
        self.schedule: Schedule
        self.stage = ""  # words on what the run is working towards
        self._began = time.monotonic()
        self._error: BaseException | None = None
        self._rehearsed = self.spec.kind == "iid"
        self._drops = 0
        self._warned: set[str] = set()

    @property
    def _going(self) -> bool:
        return not (self.stopper.halt.reason or self._error or self.schedule.finished)

    def work(self) -> bool:
        """Do all that the ledger lacks, unless stopped. Returns whether it was all done."""
        self.schedule = schedule = Schedule(self.ledger, self.pace, self.shard)
        placement = self.placement
        if self.resumer and (size := self.resumer.wants_probe(bool(schedule.left))):
            schedule.probe(size)
            self._rehearsed = True
        if (
            placement.at_once
            and not placement.remote
            and schedule.left
            and placement.pack(self.program)
        ):
            if placement.client is None:
                trial(self.program, self.ledger.n, self._room)
            placement.open(schedule.breadth)
        try:
            while self._going:
                if placement.remote is None:
                    self._turn_here()
                else:
                    self._turn_remote()
                self._report()
            self._drain()
        finally:
            if self.resumer:
                self.resumer.writer.flush()
        if self._error is not None:
            raise self._error
        return not schedule.left

    @property
    def _room(self) -> int:
        return self.ledger.n if self.spec.keep and not self.resumer else 0

    def _seconds(self, seconds: float) -> float:
        """A task's length, shortened to fit before the time limit and between writes."""
        if self.resumer:
            seconds = min(seconds, self.resumer.writer.interval / 4)
        return min(seconds, max(0.02, self.stopper.seconds_left / 4))

    def _turn_here(self) -> None:
        schedule, placement = self.schedule, self.placement
        elapsed = time.monotonic() - self._began
        # A stopping rule may go on for far longer than the stage in hand.
        expected = schedule.left + (elapsed / (self.pace.seconds + 1e-9) if self.stage else 0)
        worth = placement.pays(self.pace, int(expected), schedule.breadth)
        if worth and self.stopper.seconds_left > 10 and placement.pack(self.program):
            placement.open(
                schedule.breadth if not self.stage or schedule.serial else placement.cores
            )
            return
        if not self._rehearsed and elapsed > 1 and self.pace.known and not self.ledger.layout.size:
            self._rehearsed = True  # warm-up is long: do not leave a faulty output until after it
            rehearse(self.program, self.ledger.n, self._room)
        if task := schedule.next(self._seconds(_HERE_SECONDS), 1):
            if self.resumer:
                self.resumer.writer.tick(ahead=self.pace.seconds)
            keep_freed_memory(worker=False)
            with contextlib.ExitStack() as stack:
                if placement.may_grow(schedule.breadth):
                    may_compile = "numba" in sys.modules and not self.pace.known
                    stack.enter_context(standing_by(self._spread, may_compile))
                with one_thread:
                    outcome = self.program.run(task, self.stopper.halt)
            self._accept(task, outcome)

    def _spread(self, dismissed: threading.Event) -> None:
        """Start the local cluster and feed it, while the main thread is inside the job."""
        try:
            if self._going and self.placement.pack(self.program):
                self.placement.open(self.schedule.breadth)
                while self._going and self.placement.remote and not dismissed.is_set():
                    self._turn_remote()
        except BaseException as error:
            self._error = error

    def _turn_remote(self, submit: bool = True) -> None:
        from mcdist.engine.cluster.client import Died, Dropped, Lost

        remote, local, schedule = self.placement.remote, self.placement.local, self.schedule
        assert remote is not None
        if local and local.broken:
            why = f"The local cluster did not start: {local.broken}. Try workers=1."
            return self._come_home(RuntimeError(why))
        low, high = _REMOTE_SECONDS
        seconds = min(max(low, (time.monotonic() - self._began) / 8), high)
        seconds = self._seconds(max(seconds, remote.slots / _TASKS_A_SECOND))
        # A second task waits at each worker, unless one batch is so long that it might wait
        # behind a slow one while another worker idles. One task tells an adaptive cluster to grow.
        depth = 1 if self.pace.seconds > 1 or not self.pace.largest else 2
        slots = max(remote.slots, remote.expected, 1)
        try:
            while submit and remote.ready and schedule.running < depth * max(remote.slots, 1):
                if not (task := schedule.next(seconds, slots)):
                    break
                remote.submit(self._portable(task))
            arrival = remote.collect(0.05)
        except Unportable as error:
            return self._come_home(error, task)
        except Lost:
            self.stopper.stop("the Dask scheduler was lost")
            return
        if arrival is None:
            pass
        elif isinstance(arrival[1], Died):
            self._death(arrival[0])
        elif isinstance(arrival[1], Dropped):
            self._drops += 1
            schedule.retry(arrival[0], struck=False)
            if self._drops > _MOST_DROPS * 2 * slots:
                self.stopper.stop(f"the cluster keeps dropping tasks: {arrival[1]}")
        elif isinstance(arrival[1].error, Unportable):
            return self._come_home(arrival[1].error, arrival[0])
        else:
            self._drops = 0
            self._accept(arrival[0], arrival[1])
        if self.resumer:
            self.resumer.writer.tick()

    def _come_home(self, error: Exception, failed: Task | None = None) -> None:
        """Go on in this process, if the cluster that cannot do the work was not asked for."""
        if not self.placement.automatic:
            raise error
        assert self.placement.remote is not None
        for task in filter(None, [failed, *self.placement.remote.tasks]):
            self.schedule.retry(task, struck=False)
        self.placement.stay(error)

    def _portable(self, task: Task) -> Task:
        """The task, with any state that began in this process made ready to leave it."""
        spans = list(task.spans)
        for i, span in enumerate(spans):
            if isinstance(span.carry, Live):
                streams = self.program.cell(self.spec.track(span.track)[0]).streams
                carry = self.program.handover.pickled(span.carry, streams)
                spans[i] = dataclasses.replace(span, carry=carry)
        return dataclasses.replace(task, spans=tuple(spans))

    def _drain(self) -> None:
        """Take in the tasks that end within a moment of a stop."""
        deadline = time.monotonic() + GRACE
        while self.placement.remote and self.schedule.running and time.monotonic() < deadline:
            self._turn_remote(submit=False)

    def _accept(self, task: Task, outcome: Outcome) -> None:
        self.pace.note(outcome)
        for hazard in outcome.hazards:
            if hazard not in self._warned:
                self._warned.add(hazard)
                warn(hazard)
        broken = outcome.error is not None or outcome.abandoned
        if task.probe and self.resumer and not broken and outcome.fingerprint:
            self.resumer.judge(outcome.fingerprint, outcome.seconds)
        if self.resumer:
            self.resumer.check_disk(outcome)
        for work in () if task.spare else outcome.works:
            self.ledger.add(dataclasses.replace(work, blocks=[]) if self.resumer else work)
            if self.resumer:
                self.resumer.writer.add(work)
        self.schedule.done(task, list(task.spans) if broken else outcome.rest)
        if isinstance(outcome.error, KeyboardInterrupt):
            self.stopper.stop(INTERRUPTED)
        elif outcome.error is not None:
            self._error = self._error or outcome.error

    def _death(self, task: Task) -> None:
        """Try again in smaller pieces, until one kills a process while it runs alone."""
        if task.strikes < ALONE:
            self.schedule.retry(task, struck=True)
            return
        status = self.placement.local.last_exit if self.placement.local else 0
        how = (
            f" ({signal.Signals(-status).name})"
            if -status in signal.Signals._value2member_map_
            else ""
        )
        error = f"Its worker process died{how} each time, as from a crash or lack of memory."
        outcome = Outcome(fingerprint="failed")
        for span in task.spans:
            cell, streams = self.spec.track(span.track)
            short = 0
            if self.spec.kind == "iid":
                size = 1 if self.spec.vectorized else self.spec.batch_size
                streams = range(span.start * size, min(span.stop * size, task.n))
                short = task.n if span.stop > task.n // self.spec.batch_size else 0
            failures = [Failure(s, None, cell, f"WorkerDied: {error}", error) for s in streams]
            outcome.works.append(Work(short, failures=failures))
            if not self.program.recording:
                hint = "Pass on_error='record' to go on without it."
                where = place(self.spec, cell, streams)
                outcome = Outcome(error=RuntimeError(f"The run failed in {where}. {error} {hint}"))
        self._accept(task, outcome)

    def _fraction(self) -> float:
        batches = (self.ledger.batches - self.spec.first_batch) * self.spec.tracks
        total = batches / (self.shard[1] if self.shard else 1)
        return max(0.0, 1 - self.schedule.left / total)

    def _report(self) -> None:
        if not self.progress.due:
            return
        remote = self.placement.remote
        slots = 1 if remote is None else remote.slots
        words = f"{slots} worker{'s' * (slots != 1)}" if slots else "waiting for workers"
        if slots and self.pace.known:
            parallel = max(1, min(slots, self.schedule.breadth))
            words += f", about {duration(self.schedule.left * self.pace.seconds / parallel)} left"
        self.progress.show(self._fraction(), f"{self.stage}{words}")
