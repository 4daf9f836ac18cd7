"""The No-U-Turn sampler as a kernel."""

from __future__ import annotations

import math
import numbers
from typing import Any, Literal

import numpy as np

from mcdist.arguments import function, whole
from mcdist.errors import InputError, OutputError
from mcdist.jobs.stepping.compiled import Function
from mcdist.kernels.base import Kernel
from mcdist.kernels.nuts import adaptation
from mcdist.kernels.nuts.adaptation import (
    DEPTH,
    DIVERGENCES,
    HEIGHT,
    LP,
    MAX_DEPTH,
    RANK,
    SATURATED,
    STEP,
    Memory,
    learn,
)
from mcdist.kernels.nuts.bounds import constrain, limits, pull_back, unconstrain
from mcdist.kernels.nuts.trajectory import transition
from mcdist.kernels.nuts.vectors import copy, equal
from mcdist.kernels.support.context import Context, Round
from mcdist.kernels.support.gradients import ValueOf, check_gradient
from mcdist.kernels.support.log_density import check_harmless, check_start, number, unchanged
from mcdist.kernels.support.states import brief, continuous, flat, like, nearby

_OUTSIDE = (
    "Another kernel moved the chain onto or beyond NUTS's low or high. "
    "Make its logp -inf there, so that all the kernels have one target."
)


def check_options(target_accept: Any, max_depth: Any) -> tuple[float, int]:
    if not isinstance(target_accept, numbers.Real) or not 0 < float(target_accept) < 1:
        raise InputError(f"target_accept must be between 0 and 1, not {target_accept!r}.")
    return float(target_accept), whole("max_depth", max_depth, 1, 30)


class NUTS(Kernel):
    """The No-U-Turn sampler: Hamiltonian Monte Carlo that needs a gradient and no tuning.

    Warm-up learns the step size, the scale of each number and the strongest correlations, from
    the draws and their gradients. A few hundred steps are usually enough.

    Parameters
    ----------
    logp : callable
        ``logp(x, **params)``: the log density up to a constant. The state is a number, an array
        or a dict of these. If `logp` and `grad` are Numba functions, the loop runs compiled.
    grad : callable or True
        ``grad(x, **params)``: the gradient of `logp`, in the form of the state. True means that
        `logp` returns the pair ``(value, gradient)``. It is compared with differences of `logp`
        near each start. In a block of `Gibbs` it takes the whole state, and gives the gradient
        of the block or of the whole state.
    low, high : number, array or dict, optional
        Bounds on the state, in its form, with None for a number that has none. `logp` and `grad`
        see only states strictly inside, and need no Jacobian.
    target_accept : float
        The mean acceptance rate for which the step size is set. Raise it to cure divergences.
    max_depth : int
        A trajectory doubles at most this often, so a step takes under ``2**max_depth`` gradients.

    Notes
    -----
    For each draw, ``sample_stats`` gets `lp`, `acceptance_rate`, `diverging`, `energy`,
    `tree_depth`, `n_steps`, `step_size` and `reached_max_treedepth`. For each chain it gets the
    counts `divergences` and `saturated`, which are there even with ``keep=False``. A trajectory
    diverges if its energy rises by 1,000, or if it meets a density that is not finite.

    Examples
    --------
    >>> import mcdist, math
    >>> kernel = NUTS(lambda x: 2 * math.log(x) - x, lambda x: 2 / x - 1, low=0)
    >>> result = mcdist.run(mcdist.Chains(kernel, 1.0, warmup=200), 500, seed=1)
    >>> round(float(result.draws["x"].mean()))
    3
    """

    stats = (
        *("lp", "acceptance_rate", "diverging", "energy"),
        *("tree_depth", "n_steps", "step_size", "reached_max_treedepth"),
    )

    def __init__(
        self,
        logp: Function,
        grad: Function | Literal[True],
        *,
        low: Any = None,
        high: Any = None,
        target_accept: float = 0.8,
        max_depth: int = 10,
    ) -> None:
        function("logp", logp)
        if grad is not True and not callable(grad):
            raise InputError(
                "grad must be a function, or True if logp returns its value and its gradient, "
                f"not {grad!r}. Slice and RandomWalk need no gradient."
            )
        self.logp: Any = ValueOf(logp) if grad is True else logp
        self.grad, self.low, self.high = grad, low, high
        self.target_accept, self.max_depth = check_options(target_accept, max_depth)

    def __repr__(self) -> str:
        return f"NUTS(target_accept={self.target_accept}, max_depth={self.max_depth})"

    def functions(self) -> list[Function]:
        return [self.logp.pair] if self.grad is True else [self.logp, self.grad]

    def _stat_types(self) -> tuple[type, ...]:
        return float, float, bool, float, int, int, float, bool

    @property
    def _bounded(self) -> bool:
        return self.low is not None or self.high is not None

    def start(self, context: Context, x: Any, params: Any) -> tuple[Any, tuple[Any, ...]]:
        x = continuous(x, "NUTS", context.is_compiled)
        bounds = limits(self.low, self.high, x)
        if self.grad is True and not context._trusted:
            pair = context._unchecked(self.logp.pair)(x, params)
            if not isinstance(pair, tuple) or len(pair) != 2:
                raise OutputError(
                    f"With grad=True, logp must return a pair (value, gradient), not {brief(pair)}."
                )
        both = context._with_gradient(self.logp, self.grad)
        lp, gradient = unchanged("logp or grad", lambda given: both(given, params), x)
        check_start(lp, x)
        slope = np.array(gradient, float)
        if not np.isfinite(slope).all():
            raise InputError(
                f"The gradient at the start {brief(x)} is {brief(slope)}. "
                "Start every chain where it is finite."
            )
        with np.errstate(all="ignore"):
            if not context._trusted:
                check_harmless("logp or grad", lambda given: both(given, params), nearby(x))
                self._check_gradient(context, x, bounds, params)
            if self._bounded:
                pull_back(flat(x), bounds, slope)
        return x, adaptation.first_memory(bounds, slope, self.target_accept, self.max_depth)

    def _check_gradient(self, context: Context, x: Any, bounds: np.ndarray, params: Any) -> None:
        """Try two points near the start, since a round start can hide a fault or sit on a kink."""
        both, logp = context._with_gradient(self.logp, self.grad), context._unchecked(self.logp)
        free, point = np.empty((2, bounds.shape[1]))
        unconstrain(flat(x), bounds, free)
        offset = 0.1 + 0.2 * (np.arange(1, len(free) + 1) * 0.618034 % 1)
        for side in (1, -1):
            for shrink in (1, 1e-2, 1e-4, 1e-8):
                if constrain(free + side * shrink * offset, bounds, point) == -math.inf:
                    continue
                try:
                    lp, gradient = both(near := like(x, point.copy()), params)
                except (ArithmeticError, ValueError):
                    continue
                if math.isfinite(lp) and np.isfinite(gradient).all():
                    slope = np.array(gradient, float)
                    check_gradient(lambda state: number(logp(state, params)), near, slope, bounds)
                    break

    def mover(self, context: Context) -> Function:
        both = context._with_gradient(self.logp, self.grad)
        evaluate, place = (_inside(both), constrain) if self._bounded else (_anywhere(both), _same)
        move = _mover(evaluate, place, context.alone)
        return move if context.is_compiled else np.errstate(all="ignore")(move)

    def _tunes_before(self, now: Round) -> bool:
        return adaptation.is_due(now)

    def tune(self, context: Context, rng: Any, x: Any, memory: Any, params: Any, now: Round) -> Any:
        adaptation.tune(Memory(*memory), now)
        return x

    def _suit(self, memory: Any, destinations: list[Any]) -> None:
        for center, slopes in destinations:
            adaptation.limit_step(Memory(*memory), center, slopes)

    def _settled(self, memory: Any) -> Any:
        return adaptation.settled(Memory(*memory))

    def report(self, memory: Any) -> dict[str, Any]:
        return {"divergences": int(memory[0][DIVERGENCES]), "saturated": int(memory[0][SATURATED])}


def _anywhere(both: Function) -> Function:
    def evaluate(at: Any, slope: Any, given: Any) -> tuple[float, float]:
        x, _, params = given
        lp, gradient = both(like(x, at.copy()), params)  # logp may hold on to its argument
        copy(slope, gradient)
        return lp, lp

    return evaluate


def _inside(both: Function) -> Function:
    def evaluate(at: Any, slope: Any, given: Any) -> tuple[float, float]:
        x, bounds, params = given
        point = np.empty(len(at))
        jacobian = constrain(at, bounds, point)
        if jacobian == -math.inf:
            return jacobian, jacobian
        lp, gradient = both(like(x, point), params)
        copy(slope, gradient)
        pull_back(point, bounds, slope)
        return lp + jacobian, lp

    return evaluate


def _same(at: Any, bounds: Any, point: Any) -> None:
    copy(point, at)


def _mover(evaluate: Function, place: Function, alone: bool) -> Function:
    step = transition(evaluate)

    def move(rng: Any, x: Any, stats: Any, memory: Any, params: Any) -> Any:
        dials, scale, axes, factors, bounds, known, history = memory
        point, at, slope, given = known[0], known[1], known[2], (x, bounds, params)
        if not (alone and equal(point, flat(x))):
            copy(point, flat(x))
            if not unconstrain(point, bounds, at):
                raise InputError(_OUTSIDE)
            dials[HEIGHT], dials[LP] = evaluate(at, slope, given)
        rank, learning = int(dials[RANK]), dials[DEPTH] > 0
        before, size = (dials[HEIGHT], dials[LP]), dials[STEP]
        metric = (scale, axes[:rank], factors[:rank])
        deepest = int(dials[DEPTH] if learning else dials[MAX_DEPTH])
        after, accepted, diverged, energy, depth, leaves, saturated = step(
            rng, at, slope, before, metric, size, deepest, given
        )
        dials[HEIGHT], dials[LP] = after
        dials[DIVERGENCES] += diverged
        dials[SATURATED] += saturated
        stats[0], stats[1], stats[2], stats[3] = after[1], accepted, diverged, energy
        stats[4], stats[5], stats[6], stats[7] = depth, leaves, size, saturated
        if learning:
            learn(dials, history, at, slope, accepted)
        place(at, bounds, point)
        return like(x, point.copy())

    return move
