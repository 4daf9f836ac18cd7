"""From what a user passes as `step` to the sampler that moves the chains."""

from __future__ import annotations

import copy
import functools
import inspect
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.errors import InputError, OutputError
from mcdist.jobs.outputs import Arrays, snapshot, stack
from mcdist.jobs.sampler import Sampler, Setting, StepFailure, Stretch

NO_STATE = (
    "The step function returned None. It must return the state, even one that it changed in place."
)


def _is_kernel(obj: Any) -> bool:
    """A kernel offers itself by its methods `sampler`, `group_size` and `functions`."""
    return not isinstance(obj, type) and all(
        callable(getattr(obj, name, None)) for name in ("sampler", "group_size", "functions")
    )


def is_step(obj: Any) -> bool:
    """Whether `obj` is a kernel or could be a step function."""
    return _is_kernel(obj) or (callable(obj) and not isinstance(obj, type))


def is_compiled(fn: Any) -> bool:
    """Whether `fn` is a Numba function, told without importing Numba."""
    return type(fn).__module__.startswith("numba.") and hasattr(fn, "py_func")


def group_size(step: Any, chains: int) -> int:
    """How many of `chains` chains move in lockstep."""
    return step.group_size(chains) if _is_kernel(step) else 1


def accepted(fn: Callable[..., Any], params: Mapping[str, Any]) -> dict[str, Any]:
    """The params that `fn` names, or all of them if it takes ``**kwargs``."""
    if not params:
        return {}
    try:
        slots = inspect.signature(fn.py_func if is_compiled(fn) else fn).parameters.values()  # type: ignore[attr-defined]
    except (TypeError, ValueError):
        return {}
    if any(slot.kind is slot.VAR_KEYWORD for slot in slots):
        return dict(params)
    names = {s.name for s in slots if s.kind in (s.POSITIONAL_OR_KEYWORD, s.KEYWORD_ONLY)}
    return {name: value for name, value in params.items() if name in names}


def with_params(fn: Callable[..., Any], params: Mapping[str, Any]) -> Callable[..., Any]:
    """`fn` with the params that it names filled in."""
    given = accepted(fn, params)
    return functools.partial(fn, **given) if given else fn


def check_params(step: Any, names: Iterable[str], *others: Any) -> None:
    """Refuse a parameter that neither `step` nor any of `others` (init, observe) takes."""
    params = dict.fromkeys(names)
    functions = [*(step.functions() if _is_kernel(step) else [step]), *filter(callable, others)]
    taken = {name for fn in functions for name in accepted(fn, params)}
    if unused := [name for name in params if name not in taken]:
        raise InputError(
            f"None of the job's functions takes the parameter {unused[0]!r}. "
            "Check its spelling, or add it to the arguments of the function that needs it."
        )


def bind(step: Any, setting: Setting) -> Sampler:
    """The sampler for a kernel or a step function. Each function gets the params it names."""
    if _is_kernel(step):
        return step.sampler(setting)
    observe = setting.observe and with_params(setting.observe, setting.params)
    return Stepper(with_params(step, setting.params), observe, setting.warmup, setting.thin)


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
        # Chains may be given one object as their start, and a step may change it in place.
        return copy.deepcopy(positions[0])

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
