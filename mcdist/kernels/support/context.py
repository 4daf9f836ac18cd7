"""What a kernel is told: the run's params, and the round of warm-up."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.jobs.params import accepted
from mcdist.jobs.stepping import compiled
from mcdist.jobs.stepping.compiled import Function
from mcdist.kernels.support.gradients import ValueOf, as_vector
from mcdist.kernels.support.log_density import checked, number
from mcdist.kernels.support.states import flat

_ROUNDS = 100
_LONGEST_ROUND = 4096


@dataclass(frozen=True)
class Round:
    """One of the nearly equal parts of warm-up. `Kernel.tune` is given it, as `now`, beforehand.

    There are 100 rounds, fewer if there are fewer steps and more if a round would pass 4,096.
    The constructor is not public.

    Attributes
    ----------
    index : int
        Which round this is, counted from 0.
    count : int
        How many rounds there are.
    warmup : int
        The steps in all of them.

    Examples
    --------
    >>> import mcdist
    >>> class Watched(mcdist.kernels.Kernel):
    ...     def mover(self, context):
    ...         return lambda rng, x, stats, memory, params: rng.normal()
    ...     def tune(self, context, rng, x, memory, params, now):
    ...         if now.begins_at(0.25):
    ...             seen.add((now.index, now.first, now.steps))
    ...         return x
    >>> seen = set()
    >>> result = mcdist.run(mcdist.Chains(Watched(), 0.0, warmup=1000), 10, seed=1, workers=1)
    >>> seen
    {(25, 250, 10)}
    """

    index: int
    count: int
    warmup: int

    @property
    def first(self) -> int:
        """The step at which the round begins."""
        return self.index * self.warmup // self.count

    @property
    def steps(self) -> int:
        """How many steps the round has."""
        return (self.index + 1) * self.warmup // self.count - self.first

    @property
    def begin(self) -> float:
        """The share of warm-up that is over when the round begins."""
        return self.index / self.count

    @property
    def end(self) -> float:
        """The share of warm-up that is over when the round ends."""
        return (self.index + 1) / self.count

    def begins_at(self, share: float) -> bool:
        """Whether this is the first round to begin at or after `share` of warm-up."""
        return (self.index - 1) / self.count < share <= self.begin

    def ends_at(self, share: float) -> bool:
        """Whether this is the first round to end at or after `share` of warm-up."""
        return self.begin < share <= self.end


def rounds(warmup: int, done: int, steps: int) -> Iterator[Round]:
    """The rounds whose first step is among the `steps` steps after `done`."""
    count = max(min(warmup, _ROUNDS), -(-warmup // _LONGEST_ROUND))
    if count:
        for index in range(-(-done * count // warmup), -(-(done + steps) * count // warmup)):
            yield Round(index, count, warmup)


@dataclass(frozen=True)
class Context:
    """Makes the user's functions callable from a kernel, with the run's params filled in.

    The methods of a `Kernel` are given one. Its constructor is not public.

    Attributes
    ----------
    params : mapping
        The run's params that the kernel's functions name. A move gets their values as a tuple.
    is_compiled : bool
        Whether the move will be compiled by Numba.
    alone : bool
        Whether no other kernel moves the chain.

    Examples
    --------
    >>> import mcdist
    >>> class Repeat(mcdist.kernels.Kernel):
    ...     def __init__(self, update):
    ...         self.update = update
    ...     def mover(self, context):
    ...         update = context.function(self.update, 2)
    ...         return lambda rng, x, stats, memory, params: update(rng, x, params)
    >>> job = mcdist.Chains(Repeat(lambda rng, x, mean: rng.normal(mean)), 0.0, warmup=0)
    >>> round(float(mcdist.run(job, 100, seed=1, params={"mean": 5.0}).draws["x"].mean()))
    5
    """

    params: Mapping[str, Any]
    is_compiled: bool
    alone: bool = True
    _trusted: bool = dataclasses.field(default=False, kw_only=True)

    def function(self, fn: Function, arguments: int) -> Function:
        """`fn` as a function of its first `arguments` arguments, and then a move's `params`."""
        return compiled.caller(fn, arguments, list(self.params), accepted(fn, self.params))

    def _unchecked(self, logp: Function) -> Function:
        """`logp` as ``density(x, params)``, returning whatever `logp` does."""
        if isinstance(logp, ValueOf):
            pair = self._unchecked(logp.pair)
            return lambda x, params: pair(x, params)[0]
        return self._of_state(logp)

    def _of_state(self, fn: Function) -> Function:
        """A function of the chain's whole state, as ``call(x, params)``."""
        return self.function(fn, 1)

    def _as_vector(self) -> Function:
        """``vector(x, gradient, params)``: what the user's gradient gave at `x`, made flat."""
        return lambda x, gradient, params: as_vector(x, gradient)

    def _with_gradient(self, logp: Any, grad: Any) -> Function:
        """``both(x, params)``: the log density, unchecked, and its gradient as a vector."""
        vector = self._as_vector()
        if isinstance(logp, ValueOf):
            pair = self._unchecked(logp.pair)

            def together(x: Any, params: Any) -> Any:
                value, gradient = pair(x, params)
                return number(value), vector(x, gradient, params)

            return together
        density, slope = self._unchecked(logp), self._unchecked(grad)

        def in_turn(x: Any, params: Any) -> Any:
            value = number(density(x, params))
            if not math.isfinite(value):  # outside the support, a gradient may raise an error
                return value, np.zeros(len(flat(x)))
            return value, vector(x, slope(x, params), params)

        return in_turn

    def density(self, logp: Function) -> Function:
        """`logp` as ``density(x, params)``, which raises an error at NaN, +inf or an array."""
        return checked(self._unchecked(logp))

    def _shared(self) -> Context:
        """The context of a kernel that takes turns with others."""
        return dataclasses.replace(self, alone=False)

    def _trusting(self) -> Context:
        """The context in which a start skips its costly checks of the user's functions."""
        return dataclasses.replace(self, _trusted=True)
