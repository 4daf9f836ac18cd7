"""From what a user passes as `step` to the sampler that moves the chains."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.errors import OutputError
from mcdist.jobs.params import accepted, check_taken, with_params
from mcdist.jobs.stepping import compiled
from mcdist.jobs.stepping.loops import NO_STATE, CompiledLoop, at_step
from mcdist.jobs.stepping.observing import Observer
from mcdist.jobs.stepping.sampler import Sampler, Setting, StepFailure, Stretch
from mcdist.records.outputs import Arrays, snapshot, stack


def is_kernel(obj: Any) -> bool:
    """A kernel offers itself by its methods `_sampler`, `_group_size` and `functions`."""
    return not isinstance(obj, type) and all(
        callable(getattr(obj, name, None)) for name in ("_sampler", "_group_size", "functions")
    )


def is_step(obj: Any) -> bool:
    """Whether `obj` is a kernel or could be a step function."""
    return is_kernel(obj) or (callable(obj) and not isinstance(obj, type))


def group_size(step: Any, chains: int) -> int:
    """How many of `chains` chains move in lockstep."""
    return step._group_size(chains) if is_kernel(step) else 1


def check_params(step: Any, names: Iterable[str], *others: Any) -> None:
    """Refuse a parameter that neither `step` nor any of `others` (init, observe) takes."""
    functions = step.functions() if is_kernel(step) else [step]
    check_taken(dict.fromkeys(names), [*functions, *others])


def bind(step: Any, setting: Setting) -> Sampler:
    """The sampler for a kernel or a step function. Each function gets the params it names."""
    if is_kernel(step):
        return step._sampler(setting)
    observer, call = Observer.of(setting), with_params(step, setting.params)
    if not compiled.is_compiled(step):
        return Stepper(call, observer.harmless, setting.warmup, setting.thin)
    taken = accepted(step, setting.params)
    move = compiled.canonical(as_move(compiled.caller(step, 2, list(taken), taken)))
    loop = CompiledLoop(move, tuple(taken.values()), observer, setting.thin, np.zeros(0, bool))
    return CompiledStepper(call, loop, setting.warmup)


def as_move(step: Callable[..., Any]) -> Callable[..., Any]:
    """The move of ``step(rng, x, params)``, which has no figures and no memory."""

    def move(rng: Any, x: Any, stats: Any, memory: Any, params: Any) -> Any:
        return step(rng, x, params)

    return move


def one_chain(arrays: Arrays) -> Arrays:
    """Arrays shaped (draw, ...), with an axis for their one chain in front."""
    return {name: array[np.newaxis] for name, array in arrays.items()}


@dataclass(frozen=True)
class Stepper:
    """Moves one chain by a Python function. The group's state is the user's own."""

    step: Callable[..., Any]
    observe: Callable[..., Any] | None
    warmup: int
    thin: int

    def start(self, rngs: Sequence[np.random.Generator], positions: Sequence[Any]) -> Any:
        return positions[0]

    def warm(self, rngs: Sequence[np.random.Generator], state: Any, done: int, steps: int) -> Any:
        step, rng, at = self.step, rngs[0], done
        try:
            for at in range(done, done + steps):  # noqa: B007
                state = step(rng, state)
                if state is None:
                    raise OutputError(NO_STATE)
        except OutputError:
            raise
        except Exception as error:
            raise StepFailure(at) from error
        return state

    def sample(
        self, rngs: Sequence[np.random.Generator], state: Any, done: int, draws: int
    ) -> tuple[Any, Stretch]:
        step, observe, rng, thin = self.step, self.observe, rngs[0], self.thin
        at = first = self.warmup + done * thin
        due, rows, seconds, clock = first + thin - 1, [], 0.0, time.perf_counter
        try:
            for at in range(first, first + draws * thin):
                state = step(rng, state)
                if state is None:
                    raise OutputError(NO_STATE)
                if at == due:
                    due += thin
                    if observe is None:
                        rows.append(snapshot(state))
                    else:
                        began = clock()
                        output = observe(state)
                        seconds += clock() - began
                        rows.append(snapshot(output))
        except OutputError:
            raise
        except Exception as error:
            raise StepFailure(at) from error
        return state, Stretch(one_chain(stack(rows)), {}, seconds)

    def report(self, state: Any) -> Arrays:
        return {}


@dataclass(frozen=True)
class CompiledStepper:
    """Moves one chain by a Numba function, in a compiled loop."""

    step: Callable[..., Any]
    loop: CompiledLoop
    warmup: int

    def start(self, rngs: Sequence[np.random.Generator], positions: Sequence[Any]) -> Any:
        # A trial step on a copy shows what a step makes of the start: a compiled loop needs one
        # type throughout, and a start of 0 or of whole numbers is common.
        start = positions[0]
        with at_step([0]):
            try:
                trial = self.step(np.random.default_rng(0), compiled.to_numba(copy.deepcopy(start)))
            except Exception as error:
                if isinstance(error, OutputError) or compiled.is_compile_error(error):
                    raise
                return start  # the chain's own steps will raise it, if it is theirs to raise
        if trial is None:
            raise OutputError(NO_STATE)
        return compiled.widen(start, trial)

    def warm(self, rngs: Sequence[np.random.Generator], state: Any, done: int, steps: int) -> Any:
        return self.loop.advance(rngs[0], state, np.zeros(0), (), done, steps)

    def sample(
        self, rngs: Sequence[np.random.Generator], state: Any, done: int, draws: int
    ) -> tuple[Any, Stretch]:
        at = self.warmup + done * self.loop.thin
        state, arrays, _, seconds = self.loop.record(rngs[0], state, np.zeros(0), (), at, draws)
        return state, Stretch(one_chain(arrays), {}, seconds)

    def report(self, state: Any) -> Arrays:
        return {}
