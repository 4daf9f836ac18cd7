"""A quick try of a job before a cluster is started for it, so that plain faults show at once."""

from __future__ import annotations

import os
import signal
import sys
import time
import warnings

from mcdist.engine.process import one_thread
from mcdist.jobs.tasks.program import Program
from mcdist.records.kept_draws import check_room
from mcdist.records.work import Span, Task

_PATIENCE = 0.2
_FAULT = 98


def rehearse(program: Program, n: int, room: int) -> None:
    """Raise what a few steps of the chains show to be wrong with their outputs.

    `room` is how many draws a chain must fit in memory.
    """
    with one_thread:
        outcome = program.run(Task((), n, probe=True))
    if outcome.error is not None:
        raise outcome.error
    check_room(program.spec, room, outcome.draw_bytes)


def _attempt(program: Program, n: int, room: int) -> None:
    spec = program.spec
    with one_thread:
        outcome = program.run(Task((Span(0, spec.first_batch, spec.first_batch + 1),), n))
    if outcome.error is not None:
        raise outcome.error
    if spec.kind == "chains":
        rehearse(program, n, room)
    for work in outcome.works if spec.kind == "iid" else ():
        if work.layout.variables:
            spec.check_labels(work.layout)
        for block in work.blocks:
            check_room(spec, room, sum(a.nbytes for a in block.draws.values()) // block.count)


def trial(program: Program, n: int, room: int) -> None:
    """Raise the error that the job's first batch would, if it comes quickly.

    The batch is tried in a forked copy of this process, which can be dropped if it is slow and
    does no harm if it crashes. Only if it raises there is it done here, to raise again.
    """
    if sys.platform != "linux":  # elsewhere, system libraries do not survive a fork
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of threads: a copy that deadlocks is merely dropped
        try:
            child = os.fork()
        except OSError:
            return
        if child == 0:
            try:
                sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: SIM115
                for descriptor in (1, 2):
                    os.dup2(sys.stdout.fileno(), descriptor)
                signal.signal(signal.SIGALRM, signal.SIG_DFL)
                signal.alarm(2)
                _attempt(program, n, room)
            except Exception:
                os._exit(_FAULT)
            finally:
                os._exit(0)
    deadline = time.monotonic() + _PATIENCE
    try:
        while not (ended := os.waitpid(child, os.WNOHANG))[0]:
            if time.monotonic() > deadline:
                os.kill(child, signal.SIGKILL)
            time.sleep(0.002)
    except ChildProcessError:  # something else in this process collects children
        return
    if os.waitstatus_to_exitcode(ended[1]) == _FAULT:
        _attempt(program, n, room)
