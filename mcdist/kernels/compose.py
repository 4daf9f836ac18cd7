"""Kernels made of kernels: one after another, or one chosen at random."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.errors import InputError, OutputError
from mcdist.jobs.base import Job
from mcdist.jobs.stepping.compiled import Function, generate, widen
from mcdist.jobs.stepping.loops import NO_STATE
from mcdist.jobs.stepping.step_functions import as_move
from mcdist.kernels.base import Kernel, begin, logp_of
from mcdist.kernels.support.context import Context, Round
from mcdist.kernels.support.states import trial


@dataclass(frozen=True, eq=False)
class Step(Kernel):
    """A plain ``step(rng, state, **params) -> state`` as a kernel."""

    step: Function

    _in_blocks = False

    def start(self, context: Context, x: Any, params: Any) -> tuple[Any, tuple[Any, ...]]:
        step = context.function(self.step, 2)
        for y in trial(lambda rng, given: step(rng, given, params), x):
            if y is None:
                raise OutputError(NO_STATE)
            if isinstance(y, int | float | np.generic) and not isinstance(
                x, int | float | np.generic
            ):
                raise OutputError(
                    "A function in a list of updates must return the whole state, but one "
                    "returned a number. To draw one part, name it: Gibbs({0: draw_first, ...})."
                )
            x = widen(x, y)
        return x, ()

    def mover(self, context: Context) -> Function:
        return as_move(context.function(self.step, 2))


def as_kernel(step: Any) -> Kernel:
    if isinstance(step, Kernel):
        return step
    if isinstance(step, Job):
        raise InputError(
            "A job is not a kernel, so it cannot take turns with one. A job from mcdist.models has "
            "its own sampler; to combine kernels, write the log density as a function."
        )
    if not callable(step) or isinstance(step, type):
        raise InputError(
            f"Each part must be a kernel or a function step(rng, state), not {step!r}."
        )
    return Step(step)


def refreshing(kernel: Kernel, context: Context) -> Function:
    """The move of a kernel that cannot trust the log density left by its last move."""
    move, logp = kernel.mover(context), logp_of(kernel)
    if logp is None:
        return move
    density = context.density(logp)

    def refreshed(rng: Any, x: Any, stats: Any, memory: Any, params: Any) -> Any:
        stats[0] = density(x, params)
        return move(rng, x, stats, memory, params)

    return refreshed


def _chooser(moves: list[Function], spans: list[tuple[int, int]], is_compiled: bool) -> Function:
    """``(k, rng, x, stats, memory, params) -> x``: the k-th move, on its own stats and memory."""
    if is_compiled:
        lines = []
        for k, (a, b) in enumerate(spans):
            lines += [
                f"if k == {k}:",
                f"    return move{k}(rng, x, stats[{a}:{b}], memory[{k}], p)",
            ]
        names = {f"move{k}": move for k, move in enumerate(moves)}
        return generate("k, rng, x, stats, memory, p", [*lines, "return x"], **names)
    cuts = [slice(a, b) for a, b in spans]
    return lambda k, rng, x, stats, memory, p: moves[k](rng, x, stats[cuts[k]], memory[k], p)


class Composite(Kernel):
    """Takes its `parts` in order, or one a step with the given `weights`.

    Their figures get the part's label as a suffix. If all parts have the same `logp`, they hand
    its value on, and it is recorded.
    """

    def __init__(
        self,
        parts: Sequence[Kernel],
        weights: Any = None,
        labels: Sequence[str] | None = None,
        logp: Function | None = None,
    ) -> None:
        if not parts:
            raise InputError(f"{type(self).__name__} needs at least one part.")
        self._parts = tuple(parts)
        self._labels = tuple(labels or map(str, range(len(parts))))
        self._weights = None if weights is None else _shares(weights, len(parts))
        first = logp_of(parts[0])
        self._hands_on = first is not None and all(logp_of(part) is first for part in parts)
        self.logp = first if self._hands_on else logp
        self._in_blocks = all(part._in_blocks for part in parts)
        self.stats = ("lp",) * (self.logp is not None) + tuple(
            f"{'_' * (name == 'lp')}{name}_{label}"
            for part, label in zip(self._parts, self._labels, strict=True)
            for name in part.stats
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(type(part).__name__ for part in self._parts)})"

    def functions(self) -> list[Function]:
        own = [] if self.logp is None or self._hands_on else [self.logp]
        return own + [fn for part in self._parts for fn in part.functions()]

    def _tunes(self) -> bool:
        return any(part._tunes() for part in self._parts)

    def _tunes_before(self, now: Round) -> bool:
        return any(part._tunes_before(now) for part in self._parts)

    def _settled(self, memory: Any) -> Any:
        return tuple(part._settled(own) for part, own in zip(self._parts, memory, strict=True))

    def _stat_types(self) -> tuple[type, ...]:
        kinds = [kind for part in self._parts for kind in part._stat_types()]
        return (float,) * (self.logp is not None) + tuple(kinds)

    def start(self, context: Context, x: Any, params: Any) -> tuple[Any, tuple[Any, ...]]:
        memories = []
        for part in self._parts:
            x, memory, _ = begin(part, context._shared(), x, params)
            memories.append(memory)
        return x, tuple(memories)

    def _others(self, context: Context, x: Any, params: Any) -> list[Any]:
        return self._parts[0]._others(context._shared(), x, params) if self._hands_on else []

    def mover(self, context: Context) -> Function:
        inner, hands_on, count = context._shared(), self._hands_on, len(self._parts)
        moves = [p.mover(inner) if hands_on else refreshing(p, inner) for p in self._parts]
        ends = np.cumsum([self.logp is not None, *(len(part.stats) for part in self._parts)])
        spans = [(int(ends[k]), int(ends[k + 1])) for k in range(count)]
        choose = _chooser(moves, spans, context.is_compiled)
        density = context.density(self.logp) if self.logp else _no_density
        records = self.logp is not None and not hands_on
        in_order = self._weights is None
        edges = np.zeros(0) if self._weights is None else np.cumsum(self._weights)[:-1]

        def move(rng: Any, x: Any, stats: Any, memory: Any, params: Any) -> Any:
            first = 0 if in_order else _bisect(edges, rng.random())
            for k in range(first, count if in_order else first + 1):
                if hands_on:
                    stats[ends[k]] = stats[0]
                x = choose(k, rng, x, stats, memory, params)
                if hands_on:
                    stats[0] = stats[ends[k]]
            if records:
                stats[0] = density(x, params)
            return x

        return move

    def tune(self, context: Context, rng: Any, x: Any, memory: Any, params: Any, now: Round) -> Any:
        for k, part in enumerate(self._parts):
            if self._weights is None or self._weights[k] > 0:
                x = part.tune(context._shared(), rng, x, memory[k], params, now)
        if now.end == 1:
            self._suit(memory, self._destinations(memory))
        return x

    def _destinations(self, memory: Any) -> list[Any]:
        pairs = zip(self._parts, memory, strict=True)
        return [place for part, own in pairs for place in part._destinations(own)]

    def _suit(self, memory: Any, destinations: list[Any]) -> None:
        for part, own in zip(self._parts, memory, strict=True):
            part._suit(own, destinations)

    def report(self, memory: Any) -> dict[str, Any]:
        return {
            f"{name}_{label}": value
            for part, label, own in zip(self._parts, self._labels, memory, strict=True)
            for name, value in part.report(own).items()
        }


def _no_density(x: Any, params: Any) -> float:
    return 0.0


def _bisect(edges: np.ndarray, u: float) -> int:
    """How many of the rising `edges` are at most `u`."""
    low, high = 0, len(edges)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if edges[middle] <= u else (low, middle)
    return low


def _shares(weights: Any, count: int) -> np.ndarray:
    try:
        array = np.asarray(weights, float)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.shape != (count,) or not (np.isfinite(array).all() and array.min() >= 0 < array.max()):
        raise InputError(
            f"weights must be {count} numbers, one for each part, none negative and not all "
            f"zero, not {weights!r}."
        )
    return array / array.sum()


def _kernels(kernels: Any, name: str) -> list[Kernel]:
    if not isinstance(kernels, list | tuple):
        raise InputError(f"{name} takes a list of kernels, as in {name}([first, second]).")
    return [as_kernel(kernel) for kernel in kernels]


class Cycle(Composite):
    """One step of each kernel in turn. All must leave the same distribution invariant.

    Parameters
    ----------
    kernels : list
        Kernels, or functions ``step(rng, state, **params) -> state``. The figures of the k-th
        go to ``sample_stats`` with the suffix ``_k``.

    Examples
    --------
    >>> import mcdist
    >>> from mcdist.kernels import MetropolisHastings, RandomWalk
    >>> def logp(x):
    ...     return -0.5 * (abs(x) - 20) ** 2
    >>> mirror = MetropolisHastings(logp, lambda rng, x: x * rng.choice([-1, 1]))
    >>> result = mcdist.run(mcdist.Chains(Cycle([RandomWalk(logp), mirror]), 20.0), 500, seed=1)
    >>> round(float((result.draws["x"] > 0).mean()), 1)
    0.5
    """

    def __init__(self, kernels: Sequence[Any]) -> None:
        super().__init__(_kernels(kernels, "Cycle"))


class Mixture(Composite):
    """One step of a kernel chosen at random. All must leave the same distribution invariant.

    Parameters
    ----------
    kernels : list
        Kernels, or functions ``step(rng, state, **params) -> state``. The figures of the k-th
        go to ``sample_stats`` with the suffix ``_k``, and are those of its latest step.
    weights : list of float, optional
        In proportion to how often each is chosen. They are equal by default.

    Examples
    --------
    >>> import mcdist
    >>> from mcdist.kernels import RandomWalk
    >>> def logp(x):
    ...     return -abs(x)
    >>> kernel = Mixture([RandomWalk(logp), RandomWalk(logp, scale=50, adapt=False)], [9, 1])
    >>> "acceptance_rate_1" in mcdist.run(mcdist.Chains(kernel, 0.0), 100, seed=1).sample_stats
    True
    """

    def __init__(self, kernels: Sequence[Any], weights: Sequence[float] | None = None) -> None:
        parts = _kernels(kernels, "Mixture")
        super().__init__(parts, np.ones(len(parts)) if weights is None else weights)
