"""The shape that every kernel has."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from mcdist.jobs.params import accepted
from mcdist.jobs.stepping import compiled
from mcdist.jobs.stepping.compiled import Function
from mcdist.jobs.stepping.sampler import Sampler, Setting
from mcdist.kernels.support.context import Context, Round
from mcdist.kernels.support.sampler import KernelSampler
from mcdist.kernels.support.states import nearby


class Kernel:
    """The base of a Markov kernel. A new one defines `mover`, and the rest as it needs.

    A kernel holds the user's functions and settings as attributes, and never changes. All that a
    chain learns lives in its `memory`.

    Attributes
    ----------
    stats : tuple of str
        The names of the figures that a move writes into its array `stats`, which go to
        ``result.sample_stats``. A name that contains ``_rate`` is averaged over the steps from
        one draw to the next, and one that starts with ``_`` is not recorded. If the first is
        ``"lp"`` and the kernel has an attribute `logp`, a move finds the log density of `x`
        there, and must leave that of the new state.

    Examples
    --------
    >>> import mcdist
    >>> class Box(mcdist.kernels.Kernel):
    ...     stats = ("lp",)
    ...     def __init__(self, logp):
    ...         self.logp = logp
    ...     def mover(self, context):
    ...         logp = context.density(self.logp)
    ...         def move(rng, x, stats, memory, params):
    ...             y = x + rng.uniform(-3, 3)
    ...             lp = logp(y, params)
    ...             if lp - stats[0] > -rng.standard_exponential():
    ...                 x, stats[0] = y, lp
    ...             return x
    ...         return move
    >>> job = mcdist.Chains(Box(lambda x: -x * x / 2), 0.0)
    >>> list(mcdist.run(job, 100, seed=1).sample_stats)
    ['lp']
    """

    stats: tuple[str, ...] = ()
    # Figures of which each chain's largest are reported. A move writes them after its `stats`,
    # where there is room only if the kernel runs alone and warm-up is over.
    _extremes: tuple[str, ...] = ()
    _in_blocks = True  # it can move one block of a Gibbs sampler's state

    def mover(self, context: Context) -> Function:
        """The function ``move(rng, x, stats, memory, params) -> x``, which takes one step."""
        raise NotImplementedError(f"{type(self).__name__} must define mover(self, context).")

    def start(self, context: Context, x: Any, params: Any) -> tuple[Any, tuple[Any, ...]]:
        """A chain's first state, checked, and its memory: a tuple of arrays for `move`."""
        return x, ()

    def tune(
        self,
        context: Context,
        rng: np.random.Generator,
        x: Any,
        memory: Any,
        params: Any,
        now: Round,
    ) -> Any:
        """Adapt `memory` in place before a round of warm-up, and return the state. Not compiled."""
        return x

    def _destinations(self, memory: Any) -> list[tuple[np.ndarray, np.ndarray]]:
        """Places to which this kernel may throw a chain: a flat centre, and rows whose products
        sum to the curvature there."""
        return []

    def _suit(self, memory: Any, destinations: list[tuple[np.ndarray, np.ndarray]]) -> None:
        """At the end of warm-up, make the tuning safe wherever other kernels may throw a chain."""

    def _tunes(self) -> bool:
        """Whether `tune` does anything."""
        return type(self).tune is not Kernel.tune

    def _tunes_before(self, now: Round) -> bool:
        """Whether `tune` does anything before this round. A pause costs compiled code its speed."""
        return self._tunes()

    def _settled(self, memory: Any) -> Any:
        """The memory to keep once warm-up is over, which may have smaller arrays."""
        return memory

    def _stat_types(self) -> tuple[type, ...]:
        """The type of each of `stats`. A bool is true if it was at any step since the last draw."""
        return (float,) * len(self.stats)

    def report(self, memory: Any) -> dict[str, Any]:
        """Figures for the whole chain, such as its tuning, for ``result.sample_stats``."""
        return {}

    def functions(self) -> list[Function]:
        """The user's functions. If all are Numba functions, the kernel runs compiled."""
        return [value for value in vars(self).values() if callable(value)]

    def _others(self, context: Context, x: Any, params: Any) -> list[Any]:
        """Some states such as a move from `x` would give to `logp`."""
        return nearby(x)

    def _group_size(self, chains: int) -> int:
        """How many of `chains` chains move in lockstep."""
        return 1

    def _sampler(self, setting: Setting) -> Sampler:
        """What moves the chains of a job."""
        return KernelSampler.of(self, setting)

    def _context(self, params: Mapping[str, Any]) -> Context:
        """The context in which this kernel runs alone, holding the params that it uses."""
        functions = self.functions()
        used = {name for fn in functions for name in accepted(fn, params)}
        is_compiled = bool(functions) and all(map(compiled.is_compiled, functions))
        return Context({name: params[name] for name in params if name in used}, is_compiled)
