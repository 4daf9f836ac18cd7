"""What a kernel is, and how any kernel is run one move at a time."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.errors import InputError
from mcdist.jobs.params import accepted
from mcdist.jobs.stepping import compiled
from mcdist.jobs.stepping.compiled import Function
from mcdist.jobs.stepping.loops import CompiledLoop, Loop, at_step
from mcdist.jobs.stepping.observing import Observer
from mcdist.jobs.stepping.sampler import Sampler, Setting, StepFailure, Stretch
from mcdist.jobs.stepping.step_functions import one_chain
from mcdist.kernels.support.context import Context, Round, rounds
from mcdist.kernels.support.log_density import check_harmless, check_start, number, unchanged
from mcdist.kernels.support.states import nearby
from mcdist.records.outputs import Arrays, as_array

Rngs = Sequence[np.random.Generator]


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
        """The function ``move(rng, x, stats, memory, params) -> x``, which takes one step.

        `x` is the state, `stats` an array with a place for each of the kernel's `stats`, `memory`
        what `start` made, and `params` a value to hand on to the functions that `context` makes.
        """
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
        """Adapt `memory` in place before the round `now` of warm-up, and return the state.

        It runs in Python even if the move is compiled.
        """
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


def logp_of(kernel: Kernel) -> Function | None:
    """The log density that a kernel keeps in ``stats[0]``, if it keeps one."""
    return getattr(kernel, "logp", None) if kernel.stats[:1] == ("lp",) else None


def begin(kernel: Kernel, context: Context, x: Any, params: Any) -> tuple[Any, Any, float]:
    """`Kernel.start`, and the log density of the start, which must be finite. It is 0 if none."""
    x, memory = kernel.start(context, x, params)
    if (logp := logp_of(kernel)) is None:
        return x, memory, 0.0
    density = context._unchecked(logp)
    lp = number(unchanged("logp", lambda given: density(given, params), x))
    check_start(lp, x)
    check_harmless("logp", lambda given: density(given, params), kernel._others(context, x, params))
    return x, memory, lp


def loop_of(
    kernel: Kernel, context: Context, params: Any, observer: Observer, thin: int, spare: int = 0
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
def _between_steps(step: int) -> Iterator[None]:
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

    kernel: Kernel
    context: Context
    loop: Loop
    warmup: int

    @classmethod
    def of(cls, kernel: Kernel, setting: Setting) -> KernelSampler:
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
        with _between_steps(0):
            x, memory, lp = begin(self.kernel, context, self._inside(x), self.loop.params)
        stats = np.zeros(len(self.kernel.stats))
        stats[:1] = lp
        return compiled.from_numba(x), stats, memory

    def _refresh(self, x: Any, stats: np.ndarray) -> None:
        if (logp := logp_of(self.kernel)) is not None:
            stats[0] = self.context.density(logp)(x, self.loop.params)

    def warm(self, rngs: Rngs, state: Any, done: int, steps: int) -> Any:
        (x, stats, memory), end = state, done + steps
        for now in rounds(self.warmup, done, steps) if self.kernel._tunes() else ():
            if not self.kernel._tunes_before(now):
                continue
            x = self.loop.advance(rngs[0], x, stats, memory, done, now.first - done)
            done = now.first
            with _between_steps(done):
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
        x, stats, _ = self._begin(self.context._trusting(), x)
        return x, stats, state[2]
