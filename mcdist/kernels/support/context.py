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
    """Round `index` of the `count` nearly equal ones that make up `warmup` steps.

    There are 100 rounds, fewer if there are fewer steps and more if a round would pass 4,096.
    `Kernel.tune` is given one before each round.

    Examples
    --------
    >>> now = Round(index=25, count=100, warmup=1000)
    >>> now.first, now.steps, now.begin
    (250, 10, 0.25)
    """

    index: int
    count: int
    warmup: int

    @classmethod
    def starting(cls, warmup: int, done: int, steps: int) -> Iterator[Round]:
        """The rounds whose first step is among the `steps` steps after `done`."""
        count = max(min(warmup, _ROUNDS), -(-warmup // _LONGEST_ROUND))
        if count:
            for index in range(-(-done * count // warmup), -(-(done + steps) * count // warmup)):
                yield cls(index, count, warmup)

    @property
    def first(self) -> int:
        """The step at which the round begins."""
        return self.index * self.warmup // self.count

    @property
    def steps(self) -> int:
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


@dataclass(frozen=True)
class Context:
    """Makes the user's functions callable from a kernel, with the run's params filled in.

    The methods of a `Kernel` are given one.

    Attributes
    ----------
    params : mapping
        The run's params that the kernel's functions name. A move gets their values as a tuple.
    is_compiled : bool
        Whether the move will be compiled by Numba.
    alone : bool
        Whether no other kernel moves the chain.
    first : bool
        False when `check_invariance` starts a chain again, so that costly checks can be skipped.

    Examples
    --------
    >>> context = Context({"scale": 2.0}, is_compiled=False)
    >>> context.function(lambda x, scale: scale * x, 1)(3.0, (2.0,))
    6.0
    """

    params: Mapping[str, Any]
    is_compiled: bool
    alone: bool = True
    first: bool = dataclasses.field(default=True, kw_only=True)

    def function(self, fn: Function, arguments: int) -> Function:
        """`fn` as a function of its first `arguments` arguments, and then `params`."""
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
