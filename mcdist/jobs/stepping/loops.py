"""The loops that take a chain's steps and record its draws, in Python or compiled.

A move is ``move(rng, x, stats, memory, params) -> x``. It writes the step's figures into the
array `stats`, keeps what else it needs in the tuple `memory`, and hands `params` on.
"""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcdist.errors import OutputError
from mcdist.jobs.stepping import compiled
from mcdist.jobs.stepping.compiled import Function
from mcdist.jobs.stepping.looking import refuse_edits
from mcdist.jobs.stepping.observing import Observer, join, keep_row
from mcdist.jobs.stepping.sampler import StepFailure
from mcdist.records.outputs import Arrays, snapshot, stack

NO_STATE = (
    "The step function returned None. It must return the state, even one that it changed in place."
)
_BUFFER_BYTES = 2**24
_STEPS_A_CALL = 2**20  # compiled code cannot be interrupted, so it returns now and then


@contextlib.contextmanager
def at_step(step: Sequence[int] | np.ndarray) -> Iterator[None]:
    """Say that an exception came at ``step[0]``, which the code inside keeps up to date."""
    try:
        yield
    except (OutputError, StepFailure):
        raise
    except Exception as error:
        if compiled.is_compile_error(error):
            raise compiled.compile_error(error) from None
        raise StepFailure(int(step[0])) from error


@dataclass(frozen=True)
class Loop:
    """Repeats a move in Python. A figure marked in `averaged` is a mean over a draw's steps."""

    move: Function
    params: tuple[Any, ...]
    observer: Observer
    thin: int
    averaged: np.ndarray

    def advance(
        self, rng: np.random.Generator, x: Any, stats: np.ndarray, memory: Any, at: int, steps: int
    ) -> Any:
        """The state after `steps` steps, the first of which is step `at`."""
        move, params, step = self.move, self.params, [at]
        with at_step(step):
            for step[0] in range(at, at + steps):
                x = move(rng, x, stats, memory, params)
        return x

    def record(
        self, rng: np.random.Generator, x: Any, stats: np.ndarray, memory: Any, at: int, draws: int
    ) -> tuple[Any, Arrays, np.ndarray, float]:
        """The last state, the draws, their figures (draw, figure) and the seconds in `observe`."""
        move, params, observe, thin = self.move, self.params, self.observer.harmless, self.thin
        figures, totals = np.empty((2, draws, stats.size))
        totals[:] = 0.0
        step, rows, seconds, clock = [at], [], 0.0, time.perf_counter
        with at_step(step):
            for draw in range(draws):
                for step[0] in range(at + draw * thin, at + (draw + 1) * thin):
                    x = move(rng, x, stats, memory, params)
                    if thin > 1:
                        totals[draw] += stats
                figures[draw] = stats
                if observe is None:
                    rows.append(snapshot(x))
                else:
                    began = clock()
                    output = observe(x)
                    seconds += clock() - began
                    rows.append(snapshot(output))
        if thin > 1:
            figures = np.where(self.averaged, totals / thin, figures)
        return x, stack(rows), figures, seconds


def _recorder(move: Function, watch: Function) -> Function:
    """The one compiled loop. `watch` is given the state after every `thin` steps."""

    def loop(
        rng: Any,
        x: Any,
        stats: Any,
        memory: Any,
        params: Any,
        thin: int,
        step: Any,
        figures: Any,
        averaged: Any,
        room: int,
        buffers: Any,
        watch_params: Any,
    ) -> Any:
        for draw in range(len(figures)):
            for _ in range(thin):
                step[0] += 1
                x = move(rng, x, stats, memory, params)
                for j in range(len(stats)):
                    figures[draw, j] = stats[j] + (figures[draw, j] if averaged[j] else 0.0)
            if draw >= room or not watch(x, buffers, draw, watch_params):
                return x, draw
        return x, len(figures)

    return compiled.jit(loop)


def _watch_nothing(x: Any, buffers: Any, draw: int, params: Any) -> bool:
    return False


def _watcher(look: Function, names: tuple[str, ...]) -> Function:
    def watch(x: Any, buffers: Any, draw: int, params: Any) -> bool:
        return keep(look(x, params), buffers, draw)

    keep = keep_row(names)
    return watch


@dataclass(frozen=True)
class CompiledLoop(Loop):
    """Repeats a move in compiled code, which also records the draws where it can."""

    _loops: dict[Any, Function] = field(default_factory=dict, repr=False, compare=False)

    def _compiled(self, names: tuple[str, ...] | None) -> Function:
        """The loop that records the outputs `names`, or nothing."""
        if names not in self._loops:
            watch = _watch_nothing if names is None else _watcher(self.observer.look, names)
            self._loops[names] = _recorder(self.move, watch)
        return self._loops[names]

    def _steps(self, rng: Any, x: Any, stats: Any, memory: Any, step: Any, count: int) -> Any:
        """The state after `count` steps, and their figures."""
        figures = np.zeros((1, stats.size))
        loop = self._compiled(None)
        for done in range(0, count, _STEPS_A_CALL):
            steps = min(_STEPS_A_CALL, count - done)
            x, _ = loop(
                rng, x, stats, memory, self.params, steps, step, figures, self.averaged, 0, (), ()
            )
        return x, figures

    def advance(
        self, rng: np.random.Generator, x: Any, stats: np.ndarray, memory: Any, at: int, steps: int
    ) -> Any:
        step = np.array([at - 1])
        with at_step(step):
            x, _ = self._steps(rng, compiled.to_numba(x), stats, memory, step, steps)
        return compiled.from_numba(x)

    def record(
        self, rng: np.random.Generator, x: Any, stats: np.ndarray, memory: Any, at: int, draws: int
    ) -> tuple[Any, Arrays, np.ndarray, float]:
        observer, thin = self.observer, self.thin
        step, figures = np.array([at - 1]), np.zeros((draws, stats.size))
        parts, seconds, done = [], 0.0, 0
        with at_step(step):
            x, figures[:1] = self._steps(rng, compiled.to_numba(x), stats, memory, step, thin)
            # Each turn begins with a state that is due to be recorded. Python records it, which
            # checks the output and shows the compiled loop what shapes to expect.
            while done < draws:
                began = time.perf_counter()
                row = observer.row(x)
                seconds += time.perf_counter() - began
                parts.append(row)
                done += 1
                if done == draws:
                    break
                seen = observer.compiled_view(x, row)
                if seen is None:
                    x, figures[done : done + 1] = self._steps(rng, x, stats, memory, step, thin)
                    continue
                size = sum(array.nbytes for array in seen.values()) or 1
                room = min(draws - done - 1, _BUFFER_BYTES // size, _STEPS_A_CALL // thin)
                buffers = tuple(np.empty((room, *a.shape[1:]), a.dtype) for a in seen.values())
                if observer.function and not observer.in_python and tuple(seen) not in self._loops:
                    refuse_edits(observer.function, x)  # the compiled loop makes no copies
                loop = self._compiled(tuple(seen))
                x, kept = loop(
                    *(rng, x, stats, memory, self.params, thin, step),
                    *(figures[done : done + room + 1], self.averaged, room, buffers),
                    observer.params,
                )
                arrays = {name: buffer[:kept] for name, buffer in zip(seen, buffers, strict=True)}
                if kept and observer.in_python:
                    steps = at + (done + 1 + np.arange(kept)) * thin - 1
                    arrays, spent = observer.rows(arrays["x"], steps)
                    seconds += spent
                if kept:
                    parts.append(arrays)
                done += kept
        figures[:, self.averaged] /= thin
        if observer.function is None:
            seconds = 0.0
        elif not observer.in_python:
            seconds = math.nan
        return compiled.from_numba(x), join(parts), figures, seconds
