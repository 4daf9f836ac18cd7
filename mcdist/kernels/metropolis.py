"""Metropolis-Hastings on any state, with the user's own proposal."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

from mcdist.arguments import flag, function
from mcdist.errors import InputError, OutputError
from mcdist.jobs.stepping.compiled import Function, widen
from mcdist.kernels.base import Kernel
from mcdist.kernels.support.context import Context
from mcdist.kernels.support.log_density import check_harmless, number
from mcdist.kernels.support.states import clone, trial

_NO_RATIO = (
    "The log Hastings ratio is NaN or +inf. The log density of the proposal made must be finite, "
    "and that of the way back finite or -inf."
)


@dataclass(frozen=True, eq=False)
class MetropolisHastings(Kernel):
    """Metropolis-Hastings with your own proposal, on any state: a permutation, spins, a graph.

    Parameters
    ----------
    logp : callable
        ``logp(x, **params)``: the log density up to a constant, and -inf outside the support.
    propose : callable
        ``propose(rng, x, **params) -> y``. It is given a copy of the state, which it may change
        and return. `LocalMetropolis` spares both the copy and the whole of `logp`.
    logq : callable, optional
        ``logq(y, x, **params)``: the log density of proposing `y` from `x`, for a proposal that
        is not symmetric.
    symmetric : bool, optional
        False means that `propose` returns ``(y, log q(x | y) - log q(y | x))``, in place of
        `logq`. With neither, the proposal is taken to be symmetric.

    Notes
    -----
    ``sample_stats`` gets `lp` and `acceptance_rate`. If every function is a Numba function, the
    loop runs compiled.

    Examples
    --------
    >>> import mcdist, numpy as np
    >>> def propose(rng, x):
    ...     step = rng.normal()
    ...     return x * np.exp(step), step
    >>> kernel = mcdist.kernels.MetropolisHastings(lambda x: -x, propose, symmetric=False)
    >>> x = mcdist.run(mcdist.Chains(kernel, 1.0), 5000, seed=1).draws["x"]
    >>> round(float(x.mean()))
    1
    """

    logp: Function
    propose: Function
    _: KW_ONLY
    logq: Function | None = None
    symmetric: bool | None = None

    stats = ("lp", "acceptance_rate")

    def __post_init__(self) -> None:
        function("logp", self.logp)
        function("propose", self.propose)
        if self.symmetric is not None:
            flag("symmetric", self.symmetric)
        if self.logq is not None:
            function("logq", self.logq)
            if self.symmetric:
                raise InputError("A symmetric proposal needs no logq. Give one or the other.")

    def _gives_ratio(self) -> bool:
        return self.logq is None and self.symmetric is not None and not self.symmetric

    def start(self, context: Context, x: Any, params: Any) -> tuple[Any, tuple[Any, ...]]:
        propose = context.function(self.propose, 2)
        for y in trial(lambda rng, given: propose(rng, given, params), x):
            is_pair = type(y) is tuple and len(y) == 2
            if self._gives_ratio() and not is_pair:
                raise OutputError(
                    "With symmetric=False, propose must return a pair: the proposal, and "
                    "log q(x | y) - log q(y | x)."
                )
            if y is None:
                raise OutputError("propose returned None. It must return the proposed state.")
            if self._gives_ratio():
                y = y[0]
            elif is_pair and not isinstance(x, tuple):
                raise OutputError(
                    "propose returned a pair, but the state is not one. If the second is the log "
                    "Hastings ratio, pass symmetric=False."
                )
            x = widen(x, y)
        if self.logq is not None:
            logq = context.function(self.logq, 2)
            pairs = [[y, x] for y in self._others(context, x, params)]
            check_harmless("logq", lambda pair: logq(pair[0], pair[1], params), pairs)
        return x, ()

    def _others(self, context: Context, x: Any, params: Any) -> list[Any]:
        propose = self._proposer(context)
        return trial(lambda rng, given: propose(rng, given, params)[0], x)

    def _proposer(self, context: Context) -> Function:
        """``(rng, x, params) -> (y, log Hastings ratio)``, whichever way it was given."""
        propose = context.function(self.propose, 2)
        if self._gives_ratio():
            return propose
        return lambda rng, x, params: (propose(rng, x, params), 0.0)

    def mover(self, context: Context) -> Function:
        logp, propose = context.density(self.logp), self._proposer(context)
        logq = context.function(self.logq, 2) if self.logq else _flat
        has_q = self.logq is not None

        def move(rng: Any, x: Any, stats: Any, memory: Any, params: Any) -> Any:
            y, given = propose(rng, clone(x), params)
            lp, threshold = logp(y, params), -rng.standard_exponential()
            stats[1] = 0.0
            if lp == -math.inf:  # logq need not make sense outside the support
                return x
            ratio = number(given)
            if has_q:
                ratio = number(logq(x, y, params)) - number(logq(y, x, params))
            if not ratio < math.inf:
                raise InputError(_NO_RATIO)
            if lp - stats[0] + ratio > threshold:
                stats[0], stats[1] = lp, 1.0
                return clone(y)  # `propose` may write its next proposal into the same array
            return x

        return move


def _flat(y: Any, x: Any, params: Any) -> float:
    return 0.0
