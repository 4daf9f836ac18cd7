"""A job bound to one run's settings: the thing that a worker holds and gives tasks to."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import os
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

from mcdist.jobs.base import Job
from mcdist.jobs.hazards import Watch
from mcdist.jobs.iid import IID
from mcdist.jobs.introspection import describe, fingerprints, reachable
from mcdist.jobs.own_params import OwnParams
from mcdist.jobs.seeding import globals_put_back
from mcdist.jobs.tasks.handover import Handover, Live
from mcdist.jobs.tasks.iid_batches import IIDCell
from mcdist.jobs.tasks.running import Abandon, Halt, RunningTask
from mcdist.records import state_codec
from mcdist.records.hazard_messages import EDITED
from mcdist.records.outputs import Layout
from mcdist.records.spec import Spec
from mcdist.records.work import Outcome, Span, Task, Work
from mcdist.stats.streaming.histogram import Loops
from mcdist.streams.addresses import Streams, derive_seed
from mcdist.streams.fast import SWITCH
from mcdist.streams.loading import load_if_due

_REHEARSED_TRACKS = 8


def cell_seed(spec: Spec, cell: int) -> int:
    """The seed of a cell's streams."""
    key = 0 if spec.common else spec.design.seed_key(cell)
    return derive_seed(spec.seed, 0, key) if key else spec.seed


class Program:
    """Holds a job and its parameters for each cell of the sweep."""

    def __init__(
        self,
        spec: Spec,
        jobs: Sequence[Job],
        params: Sequence[Mapping[str, Any]],
        recording: bool = False,
        stored: bool = False,
    ) -> None:
        self.spec, self.jobs, self.params = spec, jobs, params
        self.recording, self.stored = recording, stored
        self._cells: dict[int, Any] = {}
        self.warm = False  # whether it has done a batch in this process
        self._seconds = 0.0  # of tasks in this process
        self._own = OwnParams(jobs[0], apart=spec.cells if spec.kind == "chains" else 0)
        self._edited: set[str] = set()  # params that an IID job changes, and so gets anew each call

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, (self.spec, self.jobs, self.params, self.recording, self.stored)

    @cached_property
    def reached(self) -> list[Any]:
        return reachable([self.jobs[0], self.params[0], *self.objects.values()])

    @cached_property
    def objects(self) -> dict[tuple[str, str], Any]:
        """The labelled objects of the sweep, by factor and label."""
        return {
            (name, self.spec.design.labels(cell)[name]): params[name]
            for name in self.spec.objects
            for cell, params in enumerate(self.params)
        }

    @cached_property
    def _watch(self) -> Watch:
        return Watch(self.reached, self.spec.seeding != "generator")

    @cached_property
    def code(self) -> str:
        """A hash of the user's code."""
        return fingerprints(self.jobs[0], data=False)["code"]

    @cached_property
    def handover(self) -> Handover:
        types = [item for item in self.reached if isinstance(item, type)]
        known = {
            state_codec.type_name(kind): kind for kind in types if state_codec.is_record_type(kind)
        }
        return Handover(self.stored, known)

    def cell(self, index: int) -> Any:
        params = self._own.of(self.params[index], index)
        if index not in self._cells:
            spec, job = self.spec.at(index), self.jobs[index]
            streams = Streams(cell_seed(self.spec, index), spec.rng, spec.streams)
            if not isinstance(job, IID):
                from mcdist.jobs.chains import Chains
                from mcdist.jobs.tasks.chain_batches import ChainCell

                assert isinstance(job, Chains)
                self._cells[index] = ChainCell(spec, index, job, params, streams, self.handover)
            else:
                self._cells[index] = IIDCell(spec, index, job, params, streams)
                if self._edited:
                    self._cells[index].fresh = lambda: {
                        name: self._own.fresh(value)
                        for name, value in self.params[index].items()
                        if name in self._edited
                    }
        return self._cells[index]

    def portable(self, span: Span) -> Span:
        """The span, with any state that lives in this process made ready to leave it."""
        if not isinstance(span.carry, Live):
            return span
        streams = self.cell(self.spec.track(span.track)[0]).streams
        return dataclasses.replace(span, carry=self.handover.pickled(span.carry, streams))

    def run(
        self, task: Task, halt: Halt | None = None, restarting: Callable[[], None] = lambda: None
    ) -> Outcome:
        """Do a task. This never raises: an error comes back beside the work done before it.

        If an IID job is found to have changed its params, the task is done again, after a call
        of `restarting`.
        """
        load_if_due(self._seconds)
        if self.spec.quantiles and (switch := os.environ.get(SWITCH)) != "0":
            Loops.load(at_once=switch == "1")
        halt, known, iid = halt or Halt(), set(self._edited), self.spec.kind == "iid"
        with globals_put_back() if self.spec.seeding != "generator" else contextlib.nullcontext():
            outcome = self._attempt(task, halt)
            while (edited := self._own.edited(renew=iid)) and iid:
                self._cells.clear()
                if halt.thrown or self._edited.issuperset(edited):
                    return Outcome(abandoned=True) if halt.thrown else outcome
                self._edited.update(edited)
                restarting()
                outcome = self._attempt(task, halt)
        outcome.suspicions += map(EDITED.format, edited)
        outcome.hazards += map(EDITED.format, self._own.late)
        outcome.remarks += [
            f"The job changes its parameter {name!r}, so each call is given a fresh copy of it. "
            "If the job copies it first, this warning goes."
            for name in sorted(self._edited - known)
        ]
        return outcome

    def _attempt(self, task: Task, halt: Halt) -> Outcome:
        running = RunningTask(self.spec, task, halt, self.recording, self.stored)
        outcome, generators = Outcome(), self._watch.states()
        libraries = None if self.warm else _libraries()
        try:
            if task.probe and self.spec.kind == "chains":
                outcome.fingerprint = self._rehearse(running, outcome)
            for i, span in enumerate(task.spans):
                if running.over():
                    outcome.rest += task.spans[i:]
                    break
                if rest := self.cell(self.spec.track(span.track)[0]).run(span, running):
                    outcome.rest.append(rest)
        except Abandon:
            outcome.abandoned = True
        except BaseException as error:
            outcome.error = error
        if not outcome.abandoned:  # or the beacon is left to say what held the run up
            halt.calling(0, -1)
        works = [running.full.finish(), running.short.finish()]
        works += running.full.earlier + running.short.earlier
        outcome.works = [work for work in works if work]
        outcome.hazards = [hazard for work in works for hazard in work.hazards]
        outcome.suspicions = self._watch.since(generators)
        if libraries is not None and libraries != _libraries():
            outcome.suspicions = []  # importing a library may draw, as JAX does
        outcome.batches, outcome.nbytes = running.batches, running.full.nbytes
        outcome.seconds = time.perf_counter() - running.began
        self._seconds += outcome.seconds
        outcome.cold, self.warm = not self.warm, self.warm or running.batches > 0
        if outcome.works:
            outcome.works[0].spend("seconds", outcome.seconds)
            outcome.works[0].hazards = outcome.hazards
            if task.probe and self.spec.kind == "iid":
                outcome.fingerprint = _hash_of(outcome.works[0])
        return outcome

    def _rehearse(self, running: RunningTask, outcome: Outcome) -> str:
        """Take a few steps of chains from across the run, and hash what they give."""
        tracks, digest = self.spec.tracks, hashlib.sha256()
        count = min(tracks, _REHEARSED_TRACKS)
        for track in sorted({i * (tracks - 1) // max(count - 1, 1) for i in range(count)}):
            stretch, text = self.cell(self.spec.track(track)[0]).rehearse(track, running)
            digest.update(text.encode())
            if stretch is not None:
                outcome.rehearsed += describe(stretch.draws)
                draws, stats = Layout.of(stretch.draws, 2), Layout.of(stretch.stats, 2)
                draws.validate()
                self.spec.check_labels(draws)
                outcome.draw_bytes = draws.nbytes + stats.nbytes
        return digest.hexdigest()[:32]


def _libraries() -> set[str]:
    return {name for name in list(sys.modules) if "." not in name} - sys.stdlib_module_names


def _hash_of(work: Work) -> str:
    if work.nodes is None:
        return "failed"
    digest = hashlib.sha256(repr([(v.name, v.shape) for v in work.layout.variables]).encode())
    digest.update(work.nodes.moments.data.tobytes())
    return digest.hexdigest()[:32]
