"""The sampler that takes any kernel's moves one at a time."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcdist.errors import InputError
from mcdist.jobs.stepping import compiled
from mcdist.jobs.stepping.loops import CompiledLoop, Loop, at_step
from mcdist.jobs.stepping.observing import Observer
from mcdist.jobs.stepping.sampler import Setting, StepFailure, Stretch
from mcdist.jobs.stepping.step_functions import one_chain
from mcdist.kernels.support.context import Context, Round
from mcdist.kernels.support.protocol import KernelLike, begin, logp_of
from mcdist.records.outputs import Arrays, as_array

Rngs = Sequence[np.random.Generator]


def loop_of(
    kernel: KernelLike, context: Context, params: Any, observer: Observer, thin: int, spare: int = 0
) -> Loop:
    """The loop that repeats a kernel's move, compiled if all of the user's functions are."""
    move = kernel.mover(context)
    figures = zip(kernel.stats, kernel._stat_types(), strict=True)
    averaged = np.array(["_rate" in name or kind is bool for name, kind in figures], bool)
    averaged = np.append(averaged, np.zeros(spare, bool))
    if context.is_compiled:
        return CompiledLoop(compiled.canonical(move), params, observer, thin, averaged)
    return Loop(move, params, observer, thin, averaged)


@contextlib.contextmanager
def between_steps(step: int) -> Iterator[None]:
    """Blame `step` for what goes wrong in a start or in tuning, which take steps of their own."""
    try:
        with at_step([step]):
            yield
    except StepFailure as failure:
        if step == 0 and isinstance(failure.__cause__, InputError):
            raise failure.__cause__ from None
        raise StepFailure(step, failure.member) from failure.__cause__


@dataclass(frozen=True)
class KernelSampler:
    """Moves one chain. Its state is a tuple: the position, the figures and the kernel's memory."""

    kernel: KernelLike
    context: Context
    loop: Loop
    warmup: int

    @classmethod
    def of(cls, kernel: KernelLike, setting: Setting) -> KernelSampler:
        context = kernel._context(setting.params)
        params = tuple(context.params.values())
        observer, spare = Observer.of(setting), len(kernel._extremes)
        loop = loop_of(kernel, context, params, observer, setting.thin, spare)
        return cls(kernel, context, loop, setting.warmup)

    def _inside(self, x: Any) -> Any:
        return compiled.to_numba(x) if self.context.is_compiled else x

    def start(self, rngs: Rngs, positions: Sequence[Any]) -> Any:
        return self._begin(self.context, positions[0])

    def _begin(self, context: Context, x: Any) -> Any:
        with between_steps(0):
            x, memory, lp = begin(self.kernel, context, self._inside(x), self.loop.params)
        stats = np.zeros(len(self.kernel.stats))
        stats[:1] = lp
        return compiled.from_numba(x), stats, memory

    def _refresh(self, x: Any, stats: np.ndarray) -> None:
        if (logp := logp_of(self.kernel)) is not None:
            stats[0] = self.context.density(logp)(x, self.loop.params)

    def warm(self, rngs: Rngs, state: Any, done: int, steps: int) -> Any:
        (x, stats, memory), end = state, done + steps
        for now in Round.starting(self.warmup, done, steps) if self.kernel._tunes() else ():
            if not self.kernel._tunes_before(now):
                continue
            x = self.loop.advance(rngs[0], x, stats, memory, done, now.first - done)
            done = now.first
            with between_steps(done):
                x = self.kernel.tune(
                    self.context, rngs[0], self._inside(x), memory, self.loop.params, now
                )
                self._refresh(x, stats)
        x = self.loop.advance(rngs[0], x, stats, memory, done, end - done)
        return x, stats, self.kernel._settled(memory) if end == self.warmup else memory

    def sample(self, rngs: Rngs, state: Any, done: int, draws: int) -> tuple[Any, Stretch]:
        (x, stats, memory), at = state, self.warmup + done * self.loop.thin
        size, extremes = len(stats), self.kernel._extremes
        stats = np.append(stats, np.zeros(len(extremes)))
        x, arrays, figures, seconds = self.loop.record(rngs[0], x, stats, memory, at, draws)
        columns = zip(self.kernel.stats, self.kernel._stat_types(), figures.T[:size], strict=True)
        shown = {name: column.astype(kind) for name, kind, column in columns if name[0] != "_"}
        spare = one_chain(dict(zip(extremes, figures.T[size:], strict=True)))
        stretch = Stretch(one_chain(arrays), one_chain(shown), seconds, spare)
        return (x, stats[:size].copy(), memory), stretch

    def report(self, state: Any) -> Arrays:
        figures = self.kernel.report(state[2])
        return one_chain({name: as_array(name, value).copy() for name, value in figures.items()})

    def position(self, state: Any) -> Any:
        """Where the chain stands."""
        return state[0]

    def place(self, state: Any, x: Any) -> Any:
        """The state with the chain put at `x`, and its memory kept."""
        x, stats, _ = self._begin(replace(self.context, first=False), x)
        return x, stats, state[2]
