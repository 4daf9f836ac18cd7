"""Slice sampling by doubling and shrinking (Neal 2003), along directions learnt in warm-up."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.arguments import function
from mcdist.jobs.compiled import Function
from mcdist.kernels.base import Context, Kernel, Round
from mcdist.kernels.states import continuous, flat, like, shifted
from mcdist.kernels.tuning import best_size, first_axes, spread, start_memory, tune_one

_WIDTH = 5.0  # of the first interval, in standard deviations
_MOST_DOUBLINGS = 60
_MOST_SHRINKS = 500


@dataclass(frozen=True, eq=False)
class Slice(Kernel):
    """Slice sampling that needs no tuning. It never stays put, and suits heavy tails.

    A step updates the state along each of `dim` directions in turn, with about six evaluations
    of `logp` for each. Warm-up chooses the directions as `RandomWalk` chooses its covariance, so
    scale and correlation do not slow it.

    Parameters
    ----------
    logp : callable
        ``logp(x, **params)``: the log density up to a constant, and -inf outside the support.
        The state is a number, an array or a dict of these, of at most 1,000 numbers. With a
        Numba function the loop runs compiled.

    Notes
    -----
    ``sample_stats`` gets `lp` and `evaluations` for each draw, and `slice_width`.

    Examples
    --------
    >>> import mcdist, math
    >>> kernel = mcdist.kernels.Slice(lambda x: -x / 1000 if x > 0 else -math.inf)
    >>> round(float(mcdist.run(mcdist.Chains(kernel, 1.0), 1000, seed=1).draws["x"].mean()), -3)
    1000.0
    """

    logp: Function

    stats = ("lp", "evaluations")

    def __post_init__(self) -> None:
        function("logp", self.logp)

    def start(self, context: Context, x: Any, params: Any) -> tuple[Any, tuple[Any, ...]]:
        x = continuous(x, "Slice", context.is_compiled)
        return x, start_memory(first_axes(flat(x).size, None, "Slice")[np.newaxis])

    def mover(self, context: Context) -> Function:
        logp = context.density(self.logp)

        def height(line: Any, t: float, stats: Any, params: Any) -> float:
            x, point, axis, width = line
            stats[1] += 1
            return logp(like(x, shifted(point, axis, t * width)), params)

        def reachable(
            line: Any, t: float, left: float, right: float, level: float, stats: Any, params: Any
        ) -> bool:
            """Whether doubling from `t` could have found this interval, as reversibility needs."""
            apart = False
            while right - left > 1.1:
                middle = (left + right) / 2
                apart = apart or (middle > 0) != (middle > t)
                left, right = (left, middle) if t < middle else (middle, right)
                if (
                    apart
                    and height(line, left, stats, params) < level
                    and height(line, right, stats, params) < level
                ):
                    return False
            return True

        def along(rng: Any, line: Any, stats: Any, params: Any) -> float:
            """How far to go along the line, in widths. It leaves the log density in `stats`."""
            level, left = stats[0] - rng.standard_exponential(), -rng.random()
            right = left + 1.0
            at_left, at_right = (
                height(line, left, stats, params),
                height(line, right, stats, params),
            )
            for _ in range(_MOST_DOUBLINGS):
                if at_left < level and at_right < level:
                    break
                if rng.random() < 0.5:
                    left -= right - left
                    at_left = height(line, left, stats, params)
                else:
                    right += right - left
                    at_right = height(line, right, stats, params)
            low, high = left, right
            for _ in range(_MOST_SHRINKS):
                t = low + rng.random() * (high - low)
                lp = height(line, t, stats, params)
                if lp >= level and reachable(line, t, left, right, level, stats, params):
                    stats[0] = lp
                    return t
                low, high = (t, high) if t < 0 else (low, t)
            return 0.0

        def move(rng: Any, x: Any, stats: Any, memory: Any, params: Any) -> Any:
            point, axes = flat(x), memory[0][0]
            width, stats[1] = _WIDTH / best_size(len(point)), 0.0
            for i in range(len(point)):
                t = along(rng, (x, point, axes[i], width), stats, params)
                point = shifted(point, axes[i], t * width)
            return like(x, point)

        return move

    def tune(self, context: Context, rng: Any, x: Any, memory: Any, params: Any, now: Round) -> Any:
        return tune_one(self.logp, context, rng, x, memory, params, now)

    def report(self, memory: Any) -> dict[str, Any]:
        axes = memory[0][0]
        return {"slice_width": _WIDTH / best_size(len(axes)) * spread(axes)}
