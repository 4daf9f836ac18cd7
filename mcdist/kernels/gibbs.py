"""Gibbs sampling: each block in turn, given the newest values of the others."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.arguments import choice, function
from mcdist.errors import InputError
from mcdist.jobs.stepping.compiled import Function, generate
from mcdist.kernels.base import Kernel, begin, logp_of
from mcdist.kernels.compose import Composite, as_kernel, refreshing
from mcdist.kernels.support.blocks import access, check_key, fitted, read
from mcdist.kernels.support.context import Context, Round
from mcdist.kernels.support.log_density import check_harmless
from mcdist.kernels.support.states import clone, trial


@dataclass(frozen=True, eq=False)
class Conditional(Kernel):
    """Replaces block `key` by ``draw(rng, state)``."""

    key: Any
    draw: Function

    _in_blocks = False

    def start(self, context: Context, x: Any, params: Any) -> tuple[Any, tuple[Any, ...]]:
        read(x, self.key)
        draw = context.function(self.draw, 2)
        for value in trial(lambda rng, given: draw(rng, given, params), x):
            x = fitted(x, self.key, value)
        return x, ()

    def mover(self, context: Context) -> Function:
        draw, put = context.function(self.draw, 2), access(self.key).put

        def move(rng: Any, x: Any, stats: Any, memory: Any, params: Any) -> Any:
            return put(x, draw(rng, x, params))

        return move


@dataclass(frozen=True)
class _BlockContext(Context):
    """Shows a kernel one block as its state. Its `params` are a pair: the run's, and the state."""

    key: Any = None

    def _outer(self) -> Context:
        return Context(self.params, self.is_compiled)

    def function(self, fn: Function, arguments: int) -> Function:
        given = "".join(f"a{i}, " for i in range(arguments))
        call = self._outer().function(fn, arguments)
        return generate(f"{given}params", [f"return call({given}params[0])"], call=call)

    def _of_state(self, fn: Function) -> Function:
        whole, put = self._outer()._of_state(fn), access(self.key).put
        return lambda value, params: whole(put(params[1], value), params[0])

    def _as_vector(self) -> Function:
        pick = access(self.key).gradient
        return lambda value, gradient, params: pick(params[1], gradient)


class Block(Kernel):
    """Moves block `key` by a kernel whose `logp` takes the whole state."""

    _in_blocks = False

    def __init__(self, key: Any, kernel: Kernel) -> None:
        if not kernel._in_blocks:
            raise InputError(
                f"{type(kernel).__name__} works on the whole state, so it cannot be given block "
                f"{key!r} alone. Put it beside the Gibbs sampler, in a Cycle."
            )
        self.key, self.kernel = key, kernel
        # A log density with the other blocks held still is of no use once they have moved.
        self.stats = tuple("_lp" if name == "lp" else name for name in kernel.stats)

    def _inner(self, context: Context) -> Context:
        return _BlockContext(
            context.params, context.is_compiled, False, self.key, _trusted=context._trusted
        )

    def functions(self) -> list[Function]:
        return self.kernel.functions()

    def _tunes(self) -> bool:
        return self.kernel._tunes()

    def _tunes_before(self, now: Round) -> bool:
        return self.kernel._tunes_before(now)

    def _settled(self, memory: Any) -> Any:
        return self.kernel._settled(memory)

    def _stat_types(self) -> tuple[type, ...]:
        return self.kernel._stat_types()

    def start(self, context: Context, x: Any, params: Any) -> tuple[Any, tuple[Any, ...]]:
        inner = self._inner(context)
        value = self.kernel.start(inner, read(x, self.key), (params, clone(x)))[0]
        x, put = fitted(x, self.key, value), access(self.key).put
        if (logp := logp_of(self.kernel)) is not None:
            whole = context._unchecked(logp)
            others = self.kernel._others(inner, value, (params, x))
            states = [x, *(put(clone(x), other) for other in others)]
            check_harmless("logp", lambda given: whole(given, params), states)
        value, memory, _ = begin(self.kernel, inner, read(x, self.key), (params, x))
        return put(x, value), memory

    def mover(self, context: Context) -> Function:
        inner, (get, put, _) = refreshing(self.kernel, self._inner(context)), access(self.key)

        def move(rng: Any, x: Any, stats: Any, memory: Any, params: Any) -> Any:
            return put(x, inner(rng, get(x), stats, memory, (params, x)))

        return move

    def tune(self, context: Context, rng: Any, x: Any, memory: Any, params: Any, now: Round) -> Any:
        get, put, _ = access(self.key)
        return put(x, self.kernel.tune(self._inner(context), rng, get(x), memory, (params, x), now))

    def report(self, memory: Any) -> dict[str, Any]:
        return self.kernel.report(memory)


class Gibbs(Composite):
    """A Gibbs sampler from your conditionals. Each update sees the newest values of the others.

    Parameters
    ----------
    updates : dict or list
        ``{block: update}``, or a list of such pairs. A block is a key of a dict, a field of a
        named tuple, or an index, slice or tuple of indices along an array's first axis. An
        update is ``draw(rng, state, **params)``, which returns the block's new value, or a
        kernel such as ``Slice(logp)``, whose `logp` takes the whole state. A list may also hold
        functions that change the state themselves and return all of it.
    weights : list or dict, optional
        With these, a step is one update, chosen at random in proportion to its weight.
    order : {"fixed", "random"}, optional
        By default a step is every update in the order given. "random" means equal weights.
    logp : callable, optional
        The joint log density, only to record it as `lp` in ``sample_stats``.

    Notes
    -----
    A block's kernel puts its figures in ``sample_stats`` with the block's name as a suffix. If
    every function is a Numba function the loop runs compiled, best on a named tuple or an array.

    Examples
    --------
    >>> import mcdist
    >>> kernel = Gibbs({
    ...     "a": lambda rng, s: rng.normal(0.8 * s["b"], 0.6),
    ...     "b": lambda rng, s: rng.normal(0.8 * s["a"], 0.6),
    ... })
    >>> draws = mcdist.run(mcdist.Chains(kernel, {"a": 0, "b": 0}), 5000, seed=1).draws
    >>> round(float((draws["a"] * draws["b"]).mean()), 1)
    0.8
    """

    def __init__(
        self,
        updates: Mapping[Any, Any] | Sequence[Any],
        weights: Mapping[Any, float] | Sequence[float] | None = None,
        *,
        order: str | None = None,
        logp: Function | None = None,
    ) -> None:
        if not isinstance(updates, Mapping | list | tuple):
            raise InputError("Gibbs takes a dict {block: update}, or a list of updates.")
        if logp is not None:
            function("logp", logp)
        entries = list(updates.items() if isinstance(updates, Mapping) else updates)
        keys = [entry[0] if isinstance(entry, tuple) else k for k, entry in enumerate(entries)]
        if order is not None and choice("order", order, ["fixed", "random"]) == "fixed":
            if weights is not None:
                raise InputError("weights are for a random order. Leave out one or the other.")
        elif order is not None and weights is None:
            weights = np.ones(len(entries)).tolist()
        if isinstance(weights, Mapping):
            if list(weights) != keys and set(weights) != set(keys):
                raise InputError(f"weights must name the blocks {keys}, not {list(weights)}.")
            weights = [weights[key] for key in keys]
        labels = [key if isinstance(key, str) else str(k) for k, key in enumerate(keys)]
        unique = len(set(labels)) == len(labels)
        super().__init__(list(map(_part, entries)), weights, labels if unique else None, logp)


def _part(entry: Any) -> Kernel:
    if not isinstance(entry, tuple):
        return as_kernel(entry)
    if len(entry) != 2:
        raise InputError(f"An update is a pair (block, function or kernel), not {entry!r}.")
    key, update = check_key(entry[0]), entry[1]
    if isinstance(update, Kernel):
        return Block(key, update)
    function(f"The update of block {key!r}", update)
    return Conditional(key, update)
