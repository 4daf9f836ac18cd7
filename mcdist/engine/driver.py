"""The loop of a run: hand out tasks, and enter what comes back in the ledger and the store."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import sys
import threading
import time
from typing import TYPE_CHECKING

from mcdist.engine.cluster.placement import Placement
from mcdist.engine.cluster.standby import standing_by
from mcdist.engine.deaths import Deaths
from mcdist.engine.echo import Echo
from mcdist.engine.forks import forks_start_plain
from mcdist.engine.lookout import Lookout
from mcdist.engine.process import keep_freed_memory
from mcdist.engine.progress import Progress
from mcdist.engine.repeat.hazard_watch import HazardWatch
from mcdist.engine.repeat.repeater import Repeater
from mcdist.engine.reporter import Reporter
from mcdist.engine.runner.beacon import Death
from mcdist.engine.runner.descendants import Started
from mcdist.engine.runner.listening import perform
from mcdist.engine.schedule import Pace, Schedule, remote_seconds
from mcdist.engine.signals import GRACE, INTERRUPTED, Stopper
from mcdist.errors import warn
from mcdist.jobs.tasks.handover import Immovable, Unportable
from mcdist.jobs.tasks.program import Program
from mcdist.records.kept_draws import check_room
from mcdist.records.ledger import Ledger
from mcdist.records.work import Outcome, Task

if TYPE_CHECKING:
    from mcdist.engine.stored.resume import Resumer

_HERE_SECONDS = 0.2
_MOST_DROPS = 5


class Driver:
    """While entered, it watches over the job's calls in this process, and what they start."""

    def __init__(
        self,
        program: Program,
        ledger: Ledger,
        placement: Placement,
        stopper: Stopper,
        progress: Progress,
        resumer: Resumer | None,
        shard: tuple[int, int] | None,
        timeout: float = math.inf,
    ) -> None:
        self.program, self.spec, self.ledger = program, program.spec, ledger
        self.placement, self.stopper = placement, stopper
        self.resumer, self.shard = resumer, shard
        self.pace = Pace()
        self.schedule: Schedule
        self.stage = ""  # words on what the run is working towards
        self._began = time.monotonic()
        self._error: BaseException | None = None
        self._rehearsed = self.spec.kind == "iid"
        self._drops = 0
        self._whole = self._in_task = False
        self.echo = Echo(self.spec)
        self._deaths = Deaths(self.spec, timeout, program.recording)
        self._repeater = Repeater(program, self.pace, stopper.halt)
        self._hazards = HazardWatch(self._repeater, ledger, resumer)
        self._lookout, self._started = Lookout(stopper.halt, self._report_long_call), Started()
        self._reporter = Reporter(progress, self.spec, self.pace, placement, self._lookout, shard)
        stopper.halt.abandoning = self._started.end  # before the job loses sight of them

    def __enter__(self) -> Driver:
        self._lookout.start()
        forks_start_plain()
        return self

    def __exit__(self, raised: object, *_: object) -> None:
        self._lookout.stop()
        self._started.end(held_too=bool(raised or self.stopper.halt.reason))
        self.echo.close()

    def finish(self, done: bool) -> dict[str, str]:
        """Settle what is still open, and return the notes that the result should have."""
        if error := self.ledger.misordered(last=done and not self.shard):
            raise error
        self._hazards.give_up(stored=done)
        held_up = "" if done else self._reporter.held_up()
        notes = {"untested": self._hazards.untested, "held_up": held_up}
        notes["timings"] = ", ".join(sorted(self._repeater.timings))
        return {name: words for name, words in notes.items() if words}

    @property
    def _elapsed(self) -> float:
        return time.monotonic() - self._began

    @property
    def _going(self) -> bool:
        return not (self.stopper.halt.reason or self._error or self.schedule.finished)

    def work(self) -> bool:
        """Do all that the ledger lacks, unless stopped. Returns whether it was all done."""
        self.schedule = schedule = Schedule(self.ledger, self.pace, self.shard)
        placement, schedule.whole = self.placement, self._whole
        if self.resumer and (size := self.resumer.identity.wants_probe(bool(schedule.left))):
            schedule.probe(size)
            self._rehearsed = True
        if (
            placement.at_once
            and not placement.remote
            and schedule.left
            and placement.pack(self.program)
        ):
            placement.open(schedule.breadth)
        try:
            while self._going:
                self._rehearse()
                if placement.remote is None:
                    self._turn_here()
                else:
                    self._turn_remote()
                self._report()
                self.echo.tick(self._elapsed)
                if self._going and self._hazards.due(self._elapsed):
                    self._test(last=False)
            self._drain()
            if not (schedule.left or self._error or self.stopper.halt.reason):
                self._test(last=True)
        finally:
            if self.resumer:
                self.resumer.writer.flush()
        if self._error is not None:
            raise self._error
        return not schedule.left

    def _test(self, last: bool) -> None:
        self._started.watch()
        self._hazards.test(self._elapsed, last)
        if not self.program.warm:
            self._started.end()

    def _rehearse(self) -> None:
        """If warm-up is long, try a few draws now, so that a faulty output does not wait for it."""
        if not self._rehearsed and self._elapsed > 1 and self.pace.known:
            self._rehearsed = True
            if not self.ledger.layout.size:
                self.schedule.first.append(Task((), self.ledger.n, probe=True, spare=True))

    @property
    def _room(self) -> int:
        return sum(self.ledger.goals) if self.spec.keep and not self.resumer else 0

    def _seconds(self, seconds: float) -> float:
        """A task's length, shortened to fit before the time limit and between writes."""
        if self.resumer:
            seconds = min(seconds, self.resumer.writer.interval / 4)
        return min(seconds, max(0.02, self.stopper.seconds_left / 4))

    def _turn_here(self) -> None:
        schedule, placement = self.schedule, self.placement
        elapsed = self._elapsed
        # A stopping rule may go on for far longer than the stage in hand.
        expected = schedule.left + (elapsed / (self.pace.seconds + 1e-9) if self.stage else 0)
        worth = placement.pays(self.pace, int(expected), schedule.breadth)
        if worth and self.stopper.seconds_left > 10 and placement.pack(self.program):
            placement.open(
                schedule.breadth if not self.stage or schedule.serial else placement.cores
            )
            return
        if task := schedule.next(self._seconds(_HERE_SECONDS), 1):
            if self.resumer:
                self.resumer.writer.tick(ahead=self.pace.seconds)
            keep_freed_memory(worker=False)
            self._repeater.witnesses.before(task)
            self._started.watch()
            with contextlib.ExitStack() as stack:
                if placement.may_grow(schedule.breadth):
                    may_compile = "numba" in sys.modules and not self.pace.known
                    stack.enter_context(standing_by(self._spread, may_compile))
                self._in_task = True
                outcome = perform(self.program, task, self.stopper.halt)
                self._in_task = False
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
        from mcdist.engine.cluster.client import Dropped, Lost

        remote, local, schedule = self.placement.remote, self.placement.local, self.schedule
        assert remote is not None
        if local and local.broken:
            why = f"The local cluster did not start: {local.broken}. Try workers=1."
            return self._come_home(RuntimeError(why))
        seconds = self._seconds(remote_seconds(self._elapsed, remote.slots))
        slots, present = max(remote.slots, remote.expected, 1), max(remote.slots, 1)
        longest = None if self.pace.seconds else remote.longest
        each = longest.seconds if longest else self.pace.seconds
        remote.wanted = schedule.slots_wanted(remote.slots, each)
        # Tasks cost less when sent together, so the outcomes that are waiting go first.
        due = not remote.behind or schedule.room(present) > present // 10
        try:
            while submit and remote.ready and due and schedule.room(present) > 0:
                if not (task := schedule.next(seconds, slots)):
                    break
                spans = tuple(map(self.program.portable, task.spans))
                task = dataclasses.replace(task, spans=spans)
                remote.submit(task, self._deaths.timeout_of(task), self._reporter.patience)
            arrival = remote.collect(0.05)
        except Unportable as error:
            return self._come_home(error, task)
        except Lost:
            self.stopper.stop("the Dask scheduler was lost")
            return
        task, answer = arrival or (None, None)
        if task is None:
            pass
        elif isinstance(answer, Outcome):
            self._drops = self._deaths.unexplained = 0
            self._arrived(task, answer)
        elif isinstance(answer, Dropped) or not submit:  # a stop's own signal may kill a runner
            self._drops += 1
            schedule.retry(task, struck=False)
            if self._drops > _MOST_DROPS * 2 * slots:
                self.stopper.stop(f"the cluster keeps dropping tasks: {answer}")
        else:
            self._death(task, answer, slots)
        if self.resumer:
            self.resumer.writer.tick()

    def _arrived(self, task: Task, outcome: Outcome) -> None:
        """Accept a worker's outcome, unless it shows that the work cannot be moved as it was."""
        error = outcome.error
        failed = error is not None or any(work.failures for work in outcome.works)
        suspect = failed and any(getattr(span.carry, "foreign", False) for span in task.spans)
        if isinstance(error, Immovable) and not self.placement.optional:
            self._run_whole(task, "cannot be serialised (pickled) to move between workers")
        elif isinstance(error, Unportable):
            self._come_home(error, task)
        elif suspect and not task.doomed:
            self._run_whole(task, "may not have survived being pickled, since a step then failed")
        else:
            self._accept(task, outcome)

    def _run_whole(self, task: Task, why: str) -> None:
        if not self._whole:
            warn(
                f"A chain's state {why}. So each chain starts again and runs to its end in one "
                "process, and a run that is stopped loses the chains in hand."
            )
        self._whole = self.schedule.whole = True
        self.schedule.done(task, list(task.spans))

    def _come_home(self, error: Exception, failed: Task | None = None) -> None:
        """Go on in this process, if the cluster that cannot do the work was not asked for."""
        if not self.placement.optional:
            raise error
        assert self.placement.remote is not None
        for task in filter(None, [failed, *self.placement.remote.tasks]):
            self.schedule.retry(task, struck=False)
        self.placement.stay(error)

    def _drain(self) -> None:
        """Take in the tasks that end within a moment of a stop."""
        deadline = time.monotonic() + GRACE
        while self.placement.remote and self.schedule.running and time.monotonic() < deadline:
            self._turn_remote(submit=False)

    def _accept(self, task: Task, outcome: Outcome) -> None:
        if not outcome.abandoned:
            self.pace.note(outcome)
        self._hazards.note(task, outcome)
        if not task.spare:
            self.echo.note(outcome)
            self.echo.record(task, outcome, self.ledger.warnings.room)
        broken = outcome.error is not None or outcome.abandoned
        if task.probe and not task.spans and task.spare:
            check_room(self.spec, self._room, outcome.draw_bytes)
        elif task.probe and self.resumer and not broken and outcome.fingerprint:
            self.resumer.identity.judge(outcome)
        if self.resumer:
            self.resumer.check_disk(outcome)
        for work in () if task.spare else outcome.works:
            self.ledger.add(dataclasses.replace(work, blocks=[]) if self.resumer else work)
            if self.resumer:
                self.resumer.writer.add(work)
        self._error = self._error or self.ledger.misordered(last=False)
        self.schedule.done(task, list(task.spans) if broken else outcome.rest)
        if isinstance(outcome.error, KeyboardInterrupt):
            self.stopper.stop(INTERRUPTED)
        elif outcome.error is not None:
            self._error = self._error or outcome.error

    def _death(self, task: Task, death: Death | None, slots: int) -> None:
        if death is None:
            status = self.placement.local.last_exit if self.placement.local else 0
            taken_back = self._deaths.of_worker(task, status, self.schedule)
        else:
            taken_back = self._deaths.of_runner(task, death, self.schedule, slots)
        if not taken_back:
            self._accept(task, Outcome(fingerprint="" if task.spare else "failed"))

    def _report(self) -> None:
        self._reporter.show(self.schedule, self.stage)

    def _report_long_call(self) -> None:
        # A model may compile before any call of it begins.
        if self._reporter.held_up() or (self._in_task and not self.pace.largest):
            self._report()
