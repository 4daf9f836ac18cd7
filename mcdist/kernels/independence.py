"""Metropolis-Hastings whose proposal ignores the state."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.arguments import function
from mcdist.errors import InputError
from mcdist.jobs.stepping.compiled import Function, widen
from mcdist.kernels.base import Kernel
from mcdist.kernels.support.context import Context
from mcdist.kernels.support.log_density import check_harmless, number
from mcdist.kernels.support.states import clone, trial

_UNCOVERED = (
    "logq is not finite at a state where logp is. The proposal must cover all of the target, "
    "and the start."
)


@dataclass(frozen=True, eq=False)
class Independence(Kernel):
    """Metropolis-Hastings with proposals from one fixed distribution.

    The chain sticks wherever the proposal's tails are lighter than the target's. The weight of a
    proposal is the ratio of the two densities, and `check` fails if weights have a heavy tail.

    Parameters
    ----------
    logp : callable
        ``logp(x, **params)``: the log density up to a constant, and -inf outside the support.
    propose : callable or frozen SciPy distribution
        ``propose(rng, **params) -> y``. A distribution is drawn from with the chain's generator.
    logq : callable, optional
        ``logq(y, **params)``: the proposal's log density up to a constant. A distribution has
        its own.

    Notes
    -----
    ``sample_stats`` gets `lp` and `acceptance_rate`, and if the kernel runs alone, each chain's 64
    `largest_log_weights`. If every function is a Numba function, the loop runs compiled.

    Examples
    --------
    >>> import mcdist
    >>> kernel = mcdist.kernels.Independence(
    ...     lambda x: -x * x / 2, lambda rng: rng.laplace(), lambda y: -abs(y)
    ... )
    >>> round(float(mcdist.run(mcdist.Chains(kernel, 0.0), 2000, seed=1).draws["x"].std()))
    1
    """

    logp: Function
    propose: Any
    logq: Function | None = None

    stats = ("lp", "acceptance_rate")
    _extremes = ("largest_log_weights",)

    def __post_init__(self) -> None:
        function("logp", self.logp)
        if not hasattr(self.propose, "rvs"):
            function("propose", self.propose)
            if self.logq is None:
                raise InputError("Give logq, the log density of what propose draws.")
        if self.logq is not None:
            function("logq", self.logq)

    def functions(self) -> list[Function]:
        if not hasattr(self.propose, "rvs"):
            return [self.logp, self.propose, self.logq]  # type: ignore[list-item]
        law = self.propose
        density = law.logpmf if hasattr(law, "logpmf") else law.logpdf
        return [
            self.logp,
            lambda rng: _one_draw(law, rng),
            self.logq or (lambda y: density(y).sum()),
        ]

    def start(self, context: Context, x: Any, params: Any) -> tuple[Any, tuple[Any, ...]]:
        logq, others = context.function(self.functions()[2], 1), self._others(context, x, params)
        for y in others:
            if hasattr(self.propose, "rvs") and np.size(y) != np.size(x):
                raise InputError(
                    f"The proposal draws states of shape {np.shape(y)}, but the start has shape "
                    f"{np.shape(x)}. Give the distribution a parameter for each coordinate."
                )
            x = widen(x, y)
        check_harmless("logq", lambda y: logq(y, params), others)
        return x, ()

    def _others(self, context: Context, x: Any, params: Any) -> list[Any]:
        propose = context.function(self.functions()[1], 1)
        return trial(lambda rng, _: propose(rng, params), x)

    def mover(self, context: Context) -> Function:
        logp = context.density(self.logp)
        propose, logq = (context.function(fn, 1) for fn in self.functions()[1:])

        def move(rng: Any, x: Any, stats: Any, memory: Any, params: Any) -> Any:
            y = propose(rng, params)
            lp, threshold = logp(y, params), -rng.standard_exponential()
            stats[1] = 0.0
            if lp == -math.inf:
                if len(stats) > 2:
                    stats[2] = lp
                return x
            here, there = number(logq(x, params)), number(logq(y, params))
            ratio = here - there
            if len(stats) > 2:
                stats[2] = lp - there
            if not math.isfinite(ratio):
                raise InputError(_UNCOVERED)
            if lp - stats[0] + ratio > threshold:
                stats[0], stats[1] = lp, 1.0
                return clone(y)
            return x

        return move


def _one_draw(law: Any, rng: np.random.Generator) -> Any:
    y = law.rvs(random_state=rng)
    # These two put an axis before a single draw.
    extra = type(law).__name__ in ("dirichlet_frozen", "multinomial_frozen") and y.ndim == 2
    return y[0] if extra else y
