"""Metropolis-Hastings from the change in log density alone, so that a local move costs O(1)."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

from mcdist.arguments import function, whole
from mcdist.errors import InputError, OutputError
from mcdist.jobs.stepping.compiled import Function
from mcdist.kernels.base import Kernel
from mcdist.kernels.support.context import Context
from mcdist.kernels.support.log_density import unchanged
from mcdist.kernels.support.states import trial

_NO_DELTA = "propose gave a change in log density of NaN. Give -inf for a move that is forbidden."


@dataclass(frozen=True, eq=False)
class LocalMetropolis(Kernel):
    """Metropolis-Hastings that never copies the state or evaluates its whole density.

    Parameters
    ----------
    propose : callable
        ``propose(rng, x, **params) -> (change, delta)``, leaving `x` as it is. `change` says what
        would be done, such as the site to flip. `delta` is the change in log density, plus
        ``log q(x | y) - log q(y | x)`` if the proposal is not symmetric.
    apply : callable
        ``apply(x, change, **params) -> x``, called if the move is accepted. It may work in place.
    moves : int
        Proposals in one step, such as the number of sites.

    Notes
    -----
    ``sample_stats`` gets `acceptance_rate`. If both are Numba functions, the loop runs compiled.

    Examples
    --------
    >>> import mcdist, numpy as np
    >>> def propose(rng, spins):
    ...     i = rng.integers(10)
    ...     return i, -spins[i] * (spins[i - 1] + spins[(i + 1) % 10])
    >>> def flip(spins, i):
    ...     spins[i] *= -1
    ...     return spins
    >>> kernel = mcdist.kernels.LocalMetropolis(propose, flip, moves=10)
    >>> job = mcdist.Chains(kernel, np.ones(10, int), warmup=50, observe=np.mean)
    >>> mcdist.run(job, 100, seed=1).draws["x"].shape
    (4, 100)
    """

    propose: Function
    apply: Function
    _: KW_ONLY
    moves: int = 1

    stats = ("acceptance_rate",)
    _in_blocks = False

    def __post_init__(self) -> None:
        function("propose", self.propose)
        function("apply", self.apply)
        whole("moves", self.moves)

    def start(self, context: Context, x: Any, params: Any) -> tuple[Any, tuple[Any, ...]]:
        propose, apply = context.function(self.propose, 2), context.function(self.apply, 2)

        def attempt(rng: Any, given: Any) -> None:
            pair = unchanged("propose", lambda state: propose(rng, state, params), given)
            if not isinstance(pair, tuple) or len(pair) != 2:
                raise OutputError("propose must return a pair: the change, and its delta.")
            if pair[1] > -math.inf and apply(given, pair[0], params) is None:
                raise OutputError("apply returned None. It must return the state.")

        trial(attempt, x)
        return x, ()

    def mover(self, context: Context) -> Function:
        propose, apply = context.function(self.propose, 2), context.function(self.apply, 2)
        moves = int(self.moves)

        def move(rng: Any, x: Any, stats: Any, memory: Any, params: Any) -> Any:
            accepted = 0
            for _ in range(moves):
                change, delta = propose(rng, x, params)
                if delta >= 0 or delta > -rng.standard_exponential():
                    x = apply(x, change, params)
                    accepted += 1
                elif delta != delta:
                    raise InputError(_NO_DELTA)
            stats[0] = accepted / moves
            return x

        return move
