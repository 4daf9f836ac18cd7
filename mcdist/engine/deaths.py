"""What to do when the process that held a task dies, or is ended for taking too long."""

from __future__ import annotations

import dataclasses
import signal

from mcdist.engine.runner.beacon import Death
from mcdist.engine.schedule import ALONE, Schedule
from mcdist.jobs.tasks.running import REHEARSED_STEPS, WorkerDied, place
from mcdist.records.spec import Spec
from mcdist.records.work import Span, Task

_MOST_UNEXPLAINED = 6


class Deaths:
    """Tries the work again until one call is to blame. That call then fails like any other.

    It is marked as *doomed* in its task, and raises there without running the user's code.
    """

    def __init__(self, spec: Spec, timeout: float, recording: bool) -> None:
        self.spec, self.timeout, self.recording = spec, timeout, recording
        self.unexplained = 0  # runners in a row that died outside the user's functions

    def timeout_of(self, task: Task) -> float:
        """A rehearsal takes its steps in one call, however few of them make a batch."""
        steps = self.spec.batch_size * self.spec.thin
        return self.timeout * (1 if task.spans else max(1, 2 * REHEARSED_STEPS / steps))

    def of_runner(self, task: Task, death: Death, schedule: Schedule, slots: int) -> bool:
        """Take the task back. Returns False if it is a rehearsal, which is given up instead."""
        call = death.call
        if death.blameless or call is None:
            self.unexplained += not death.blameless
            if self.unexplained > _MOST_UNEXPLAINED * slots:
                raise RuntimeError(
                    f"The processes that run the job keep dying{_how(death.status)} outside its "
                    "functions, as when a library crashes on import or memory is short. Any "
                    "message is in the workers' output. Try workers=1."
                )
            schedule.retry(task, struck=False)
            return True
        if not task.spans:
            return False
        serial = self.spec.kind == "chains"
        track = self.spec.track_of(call.cell, call.stream) if serial else call.cell
        task = schedule.isolate(task, track, None if serial else self.spec.batch_of(call.stream))
        error: Exception | None = None
        if death.late and call.batches == 1:
            error = TimeoutError(f"It took longer than the timeout of {self.timeout:g} s.")
        # SIGKILL may be for memory that other tasks took, so it must also come when none runs.
        elif not death.late and task.strikes >= (ALONE if death.status in (0, -9) else 1):
            error = _died(death.status)
        if error is not None:
            streams = self.spec.track(track)[1] if serial else range(call.stream, call.stream + 1)
            task = self._doom(task, call.cell, streams, error)
        else:
            task = dataclasses.replace(task, strikes=task.strikes + 1)
        schedule.first.appendleft(task)
        return True

    def of_worker(self, task: Task, status: int, schedule: Schedule) -> bool:
        """The same for a Dask worker, whose death tells nothing of which call it was in."""
        if task.strikes < ALONE:
            schedule.retry(task, struck=True)
            return True
        for span in task.spans:
            task = self._doom(task, *self._streams(span, task.n), _died(status))
        if task.spans:
            schedule.retry(task, struck=False)
        return bool(task.spans)

    def _streams(self, span: Span, n: int) -> tuple[int, range]:
        cell, chains = self.spec.track(span.track)
        size = 1 if self.spec.vectorized else self.spec.batch_size
        batches = range(span.start * size, min(span.stop * size, n))
        return cell, batches if self.spec.kind == "iid" else chains

    def _doom(self, task: Task, cell: int, streams: range, error: Exception) -> Task:
        if not self.recording:
            kind = TimeoutError if isinstance(error, TimeoutError) else RuntimeError
            raise kind(
                f"The run failed in {place(self.spec, cell, streams)}. {error} "
                "Pass on_error='record' to go on without it."
            )
        doomed = task.doomed | {(cell, stream): error for stream in streams}
        return dataclasses.replace(task, doomed=doomed, strikes=min(task.strikes, 1))


def _died(status: int) -> WorkerDied:
    return WorkerDied(
        f"Its worker process died{_how(status)} each time, as from a crash or lack of memory."
    )


def _how(status: int) -> str:
    if -status in signal.Signals._value2member_map_:
        return f" ({signal.Signals(-status).name})"
    return f" (exit status {status})" if status else ""
