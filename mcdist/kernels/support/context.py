"""What a kernel is told: the run's params, and the round of warm-up."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from mcdist.jobs.params import accepted
from mcdist.jobs.stepping import compiled
from mcdist.jobs.stepping.compiled import Function
from mcdist.kernels.support.log_density import checked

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

    Examples
    --------
    >>> context = Context({"scale": 2.0}, is_compiled=False)
    >>> context.function(lambda x, scale: scale * x, 1)(3.0, (2.0,))
    6.0
    """

    params: Mapping[str, Any]
    is_compiled: bool
    alone: bool = True

    def function(self, fn: Function, arguments: int) -> Function:
        """`fn` as a function of its first `arguments` arguments, and then `params`."""
        return compiled.caller(fn, arguments, list(self.params), accepted(fn, self.params))

    def _unchecked(self, logp: Function) -> Function:
        """`logp` as ``density(x, params)``, returning whatever `logp` does."""
        return self.function(logp, 1)

    def density(self, logp: Function) -> Function:
        """`logp` as ``density(x, params)``, which raises an error at NaN, +inf or an array."""
        return checked(self._unchecked(logp))

    def _shared(self) -> Context:
        """The context of a kernel that takes turns with others."""
        return dataclasses.replace(self, alone=False)
