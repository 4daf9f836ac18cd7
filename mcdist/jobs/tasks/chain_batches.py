"""Moving a group of chains through batches, and handing its state on."""

from __future__ import annotations

import dataclasses
import hashlib
import time
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from mcdist.errors import OutputError
from mcdist.jobs import hazards
from mcdist.jobs.chains import Chains
from mcdist.jobs.introspection import describe, reachable
from mcdist.jobs.seeding import seed_globals
from mcdist.jobs.stepping.sampler import Sampler, Setting, StepFailure, Stretch
from mcdist.jobs.tasks.gathered import gather
from mcdist.jobs.tasks.handover import Handover, Live
from mcdist.jobs.tasks.running import REHEARSED_STEPS, RunningTask
from mcdist.records.foreign_state import NotImported
from mcdist.records.outputs import Layout
from mcdist.records.spec import Spec
from mcdist.records.work import Mark, Span
from mcdist.streams.addresses import Streams

# One call of the sampler aims at this many seconds, and at no more than this many bytes of draws.
_CALL_SECONDS = 0.04
_CALL_BYTES = 2**20


class ChainCell:
    """One cell of a run of chains."""

    def __init__(
        self,
        spec: Spec,
        cell: int,
        job: Chains,
        params: Mapping[str, Any],
        streams: Streams,
        handover: Handover,
    ) -> None:
        self.spec, self.cell, self.job, self.params = spec, cell, job, params
        self.streams, self.handover = streams, handover
        self.setting = Setting(params, job._observe, spec.warmup, spec.thin, spec.batch_size)
        self._strides = {True: 1, False: 1}  # batches a call, in warm-up and after
        self._watched = False

    @cached_property
    def sampler(self) -> Sampler:
        return self.job._sampler(self.setting)

    def run(self, span: Span, running: RunningTask) -> Span | None:
        """Work through `span`, and return what is left of it."""
        chains, at, tally = self.spec.track(span.track)[1], span.start, running.full
        whole_stop = min(span.stop, running.whole_batches)
        sampler, live = self.sampler, None
        if span.carry is not None:
            live = self._unpack(span, chains, running)
        try:
            if doom := running.doomed.get((self.cell, chains[0])):
                raise doom.with_traceback(None)
            live = live or self._begin(sampler, chains, running)
            while at < whole_stop:
                at = self._advance(span.track, live, at, whole_stop, running)
                if running.over():
                    break
            if at > span.start or span.carry is None:
                running.halt.calling(self.cell, -1)
                carry = None if running.whole else self.handover.pack(live, self.streams)
                tally.work.marks.append(Mark(span.track, at, carry, self._report(live)))
            if whole_stop == at < span.stop and (at == span.start or not running.over()):
                tally = running.short
                self._sample(span.track, live, at, 1, running.n % self.spec.batch_size, running)
                tally.work.marks.append(Mark(span.track, at + 1, None, self._report(live)))
                at, running.batches = at + 1, running.batches + 1
        except StepFailure as failure:
            error, member, step = failure.__cause__, failure.member, failure.step
        except BaseException as other:
            error, member, step = other, None, None
        else:
            return Span(span.track, at, span.stop) if at < span.stop else None
        assert error is not None
        blamed = chains if member is None or running.recording else chains[member : member + 1]
        running.fail(tally, error, self.cell, blamed, step)
        running.batches += 1
        return None

    def _unpack(self, span: Span, chains: range, running: RunningTask) -> Live:
        try:
            return self.handover.unpack(span.carry, self.streams, chains)
        except NotImported:  # the job imports the state's library only once it is called
            self.rehearse(span.track, running)
            return self.handover.unpack(span.carry, self.streams, chains)

    def _begin(self, sampler: Sampler, chains: range, running: RunningTask) -> Live:
        rngs = [self.streams(chain) for chain in chains]
        self._calling(chains, None, 1, running)
        with running.halt:
            starts = [self.job._start(c, r, self.params) for c, r in zip(chains, rngs, strict=True)]
            live = Live(sampler.start(rngs, starts), rngs)
        if not self._watched:
            self._watched = True
            given = self.job._starts[chains[0]] if self.job._starts else self.job._init
            original = starts[0] if callable(given) else given
            held = reachable(original, code=False)
            running.full.work.hazards += hazards.in_state(held, self.handover.stored)
        return live

    def _calling(self, chains: range, at: int | None, batches: int, running: RunningTask) -> None:
        """Prepare for the user's code to start the chains, or to move them from batch `at`."""
        running.halt.calling(self.cell, chains[0], batches)
        if self.spec.seeding == "global":
            batch = 0 if at is None else 1 + at - self.spec.first_batch
            seed_globals(self.streams.seed, chains[0], *divmod(batch, 2**32))

    def _report(self, live: Live) -> dict[str, np.ndarray]:
        figures = self.sampler.report(live.state) | live.gathered
        return {name: np.array(value) for name, value in figures.items()}

    def _advance(self, track: int, live: Live, at: int, stop: int, running: RunningTask) -> int:
        """Make one call of the sampler, and return the batch that it reached."""
        spec, warming, began = self.spec, at < 0, time.perf_counter()
        batches = min(self._strides[warming], (min(stop, 0) if warming else stop) - at)
        batches = 1 if running.stepwise or spec.seeding == "global" else batches
        room = 2**14
        if warming:
            self._calling(spec.track(track)[1], at, batches, running)
            done = (at - spec.first_batch) * self.setting.batch_steps
            steps = min(batches * self.setting.batch_steps, spec.warmup - done)
            with running.halt:
                live.state = self.sampler.warm(live.rngs, live.state, done, steps)
            running.full.work.spend("warmup_seconds", time.perf_counter() - began)
        else:
            self._sample(track, live, at, batches, batches * spec.batch_size, running)
            room = _CALL_BYTES // (8 * running.full.work.layout.size * spec.batch_size * spec.group)
        affordable = int(batches * _CALL_SECONDS / (time.perf_counter() - began + 1e-9))
        self._strides[warming] = max(1, min(affordable, room, 8 * self._strides[warming]))
        running.batches += batches
        return at + batches

    def _sample(
        self, track: int, live: Live, at: int, batches: int, draws: int, running: RunningTask
    ) -> None:
        spec = self.spec
        tally = running.full if at < running.whole_batches else running.short
        first = at * spec.batch_size
        self._calling(spec.track(track)[1], at, batches, running)
        with running.halt:
            live.state, stretch = self.sampler.sample(live.rngs, live.state, first, draws)
        if not stretch.draws:
            Layout().validate()
        tally.add(self.cell * spec.chains + spec.track(track)[1][0], at, batches, stretch.draws)
        live.gathered = gather(live.gathered, stretch, spec.keep)
        tally.work.spend("observe_seconds", stretch.observe_seconds)
        if spec.keep:
            tally.keep(track, first, stretch.draws, stretch.stats)

    def rehearse(self, track: int, running: RunningTask) -> tuple[Stretch | None, str]:
        """A few steps and draws with almost no warm-up, and a hash of all that they gave.

        The run may never meet these states, so only a fault in the outputs is an error.
        """
        steps = REHEARSED_STEPS // 4
        warmup = min(self.spec.warmup, steps)
        setting = dataclasses.replace(self.setting, warmup=warmup, thin=1, batch_size=steps)
        sampler = self.job._sampler(setting)
        try:
            live = self._begin(sampler, self.spec.track(track)[1], running)
            with running.halt:
                state = sampler.warm(live.rngs, live.state, 0, warmup) if warmup else live.state
                state, stretch = sampler.sample(live.rngs, state, 0, 3 * steps)
        except OutputError:
            raise
        except Exception as error:
            return None, type(error.__cause__ or error).__name__
        if self.handover.stored:  # refuses, at the very start, a state that a store cannot keep
            self.handover.pack(Live(state, live.rngs), self.streams)
        numbers = [stretch.draws, stretch.stats, state, [rng.random() for rng in live.rngs]]
        return stretch, hashlib.sha256(describe([numbers, self.job._starts]).encode()).hexdigest()
