"""One start of simulated annealing, and the pilot that measures a problem's scales."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.errors import InputError, OutputError
from mcdist.jobs.method_outputs import values_of
from mcdist.jobs.params import accepted, with_params
from mcdist.jobs.stepping import compiled
from mcdist.kernels.support.states import brief, clone, continuous, flat, like, same, trial
from mcdist.methods.annealing import cooling
from mcdist.records.outputs import Arrays

ENERGY = "energy"
_PILOT_STEPS = 32


def as_energy(value: Any) -> float:
    if isinstance(value, float):
        return value
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "biuf":
        raise OutputError(f"energy must return one real number for the state, not {brief(value)}.")
    return float(array.item())


@compiled.compiled_form(as_energy)
def _as_energy(value: Any) -> compiled.Function:
    from numba import types

    return (
        (lambda value: float(value.item()))
        if isinstance(value, types.Array)
        else lambda value: float(value)
    )


def _measured(energy: compiled.Function) -> compiled.Function:
    return lambda x, params: as_energy(energy(x, params))


@dataclass(frozen=True, eq=False)
class Annealer:
    """Called with a generator, it cools one start and returns the best state that it saw."""

    energy: Any
    init: Any
    propose: Any
    apply: Any
    observe: Any
    bounds: Any
    steps: int
    betas: Any = None
    scale: Any = None

    @property
    def __name__(self) -> str:
        return getattr(self.energy, "__name__", ENERGY)

    @property
    def movers(self) -> list[Any]:
        """The functions that the loop calls."""
        return [self.propose, self.apply] if self.apply else [self.energy, self.propose]

    @property
    def is_compiled(self) -> bool:
        return all(compiled.is_compiled(fn) for fn in self.movers if fn is not None)

    def start(self, rng: np.random.Generator, params: Mapping[str, Any]) -> Any:
        if self.init is None:
            return rng.uniform(*self.bounds)
        x = clone(with_params(self.init, params)(rng) if callable(self.init) else self.init)
        if x is None:
            raise OutputError("init returned None. It must return the start.")
        if self.propose is None:
            x = continuous(x, "Without propose, anneal", self.is_compiled)
            low, high = self.limits(x)
            if not ((low <= flat(x)) & (flat(x) <= high)).all():
                raise InputError(f"The start {brief(x)} lies outside bounds.")
        return x

    def limits(self, x: Any) -> np.ndarray:
        """The least and the greatest value of each coordinate."""
        ends = (-np.inf, np.inf) if self.bounds is None else self.bounds
        return np.array([_spread("bounds", end, x) for end in ends])

    def energy_of(self, x: Any, params: Mapping[str, Any]) -> float:
        given = compiled.to_numba(clone(x)) if compiled.is_compiled(self.energy) else clone(x)
        value = as_energy(with_params(self.energy, params)(given))
        # Only the loop over whole states hands `energy` a state that it goes on to use.
        if self.propose and not self.apply and not same(x, compiled.from_numba(given)):
            raise OutputError("energy changed the state in place. Work on a copy.")
        if not value > -math.inf:
            raise InputError(f"At {brief(x)}, {cooling.NOT_AN_ENERGY}")
        return value

    def __call__(self, rng: np.random.Generator, /, **params: Any) -> Arrays:
        x = self.start(rng, params)
        if self.is_compiled and self.propose and not self.apply:
            for y in trial(lambda rng, x: self.attempt(rng, x, params), x):
                x = compiled.widen(x, y)
        first = self.energy_of(x, params)
        if self.apply and first == math.inf:
            raise InputError(
                f"The start {brief(x)} has infinite energy, so no change can lower it."
            )
        best, last, tracked, moved = self.cool(rng, x, first, params)
        if self.apply:
            true = self.energy_of(last, params)
            if not abs(true - tracked) <= 1e-6 * (moved + abs(first)):
                raise OutputError(
                    f"The changes that propose gave lead from an energy of {first:.10g} to "
                    f"{tracked:.10g}, but the last state's is {true:.10g}. Each must be the new "
                    "energy less the old, for just the change that apply makes."
                )
        least = self.energy_of(best, params)
        seen = with_params(self.observe, params)(best) if self.observe else best
        try:
            return {ENERGY: np.array(least), **values_of("A start", seen, None, (ENERGY, "starts"))}
        except OutputError as error:
            hint = "" if self.observe else " Pass observe, to turn the best state into numbers."
            raise OutputError(f"{error}{hint}") from None

    def cool(self, rng: Any, x: Any, now: float, params: Mapping[str, Any]) -> tuple[Any, ...]:
        used = {k: v for fn in self.movers if fn for k, v in accepted(fn, params).items()}

        def given(fn: Any, leading: int) -> compiled.Function:
            return compiled.caller(fn, leading, list(used), accepted(fn, used))

        extra = np.zeros((0, 0))
        if self.apply:
            loop = cooling.local_changes(given(self.propose, 2), given(self.apply, 2))
        elif self.propose:
            loop = cooling.whole_states(_measured(given(self.energy, 1)), given(self.propose, 2))
        else:
            loop = cooling.coordinates(_measured(given(self.energy, 1)))
            extra = np.vstack([self.limits(x), _spread("scale", self.scale, x)])
        rest = now, self.betas, self.steps, extra, tuple(used.values())
        if not self.is_compiled:
            return loop(rng, x, *rest)
        try:
            return compiled.from_numba(compiled.jit(loop)(rng, compiled.to_numba(x), *rest))
        except Exception as error:
            if compiled.is_compile_error(error):
                raise compiled.compile_error(error) from None
            raise

    def attempt(self, rng: np.random.Generator, x: Any, params: Mapping[str, Any]) -> Any:
        """A state that is one proposal away from `x`, which stays as it is."""
        if self.propose is None:
            there, (low, high) = flat(x).copy(), self.limits(x)
            i = rng.integers(len(there))
            there[i] += _spread("scale", self.scale, x)[i] * rng.uniform(-1, 1)
            return like(x, np.clip(there, low, high))
        y = compiled.to_numba(clone(x)) if compiled.is_compiled(self.propose) else clone(x)
        proposed = with_params(self.propose, params)(rng, y)
        if self.apply:
            if not isinstance(proposed, tuple) or len(proposed) != 2:
                raise OutputError(
                    "With apply, propose must return a pair: the change, and the change in energy."
                )
            if not same(x, compiled.from_numba(y)):
                raise OutputError("propose changed the state in place. Leave that to apply.")
            change, delta = proposed
            proposed = with_params(self.apply, params)(y, change) if delta < math.inf else y
        elif type(proposed) is tuple and not isinstance(x, tuple):
            raise OutputError(
                "propose returned a tuple, but the state is not one. If it gives a change and the "
                "change in energy, pass apply too."
            )
        if proposed is None:
            name = "apply" if self.apply else "propose"
            raise OutputError(f"{name} returned None. It must return the state.")
        return compiled.from_numba(proposed)

    def survey(self, rng: np.random.Generator, params: Mapping[str, Any]) -> tuple[list, list]:
        """The sizes of some changes in energy and in the state, on a walk that never climbs."""
        x, rises, strides = self.start(rng, params), [], []
        now = self.energy_of(x, params)
        for _ in range(_PILOT_STEPS):
            y = self.attempt(rng, x, params)
            new = self.energy_of(y, params)
            rises.append(abs(new - now))
            strides.append(_stride(x, y))
            if new <= now:
                x, now = y, new
        return rises, strides


def _spread(name: str, value: Any, x: Any) -> np.ndarray:
    """A number, or one for each coordinate of the state `x`, as a vector."""
    size, array = flat(x).size, np.asarray(value, float)
    try:
        if array.shape != (size,) and not isinstance(x, dict):
            array = np.broadcast_to(array, np.shape(x))
        return np.broadcast_to(array.ravel(), size)
    except ValueError:
        raise InputError(
            f"{name} has shape {array.shape}, but the state has {size} coordinates."
        ) from None


def _stride(x: Any, y: Any) -> float:
    """The greatest change in any coordinate; NaN unless the states are of continuous numbers."""
    try:
        a, b = (
            np.concatenate([np.ravel(part) for part in s.values()])
            if type(s) is dict
            else np.ravel(s)
            for s in (x, y)
        )
        is_continuous = b.dtype.kind == "f" and (b != b.round()).any()
        return float(np.abs(b - a).max()) if is_continuous else math.nan
    except (TypeError, ValueError):
        return math.nan
