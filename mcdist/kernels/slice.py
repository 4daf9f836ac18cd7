"""Slice sampling by stepping out and shrinking (Neal 2003), along directions learnt in warm-up.

Where a slice is more than 8 cells long, stepping out begins again on a grid 8 times coarser.
That copes with heavy tails as Neal's doubling does. But doubling now and then lands a thousand
widths outside the slice, where a user's density overflows.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.arguments import function
from mcdist.jobs.stepping.compiled import Function
from mcdist.kernels.base import Kernel
from mcdist.kernels.support.context import Context, Round
from mcdist.kernels.support.states import continuous, flat, like, shifted
from mcdist.kernels.walk.adaptation import best_size, first_axes, spread, start_memory, tune_one

_WIDTH = 4.0  # of a cell of the finest grid, in standard deviations
_CELLS = 8
_GRIDS = 18
_MOST_SHRINKS = 500


@dataclass(frozen=True, eq=False)
class Slice(Kernel):
    """Slice sampling that needs no tuning. It never stays put, and suits heavy tails.

    A step updates the state along each of `dim` directions in turn, with about five evaluations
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

        def run(line: Any, t: float, offset: float, cell: float, stats: Any, params: Any) -> Any:
            """The nearest grid points outside the slice on each side of `t`, if they are close."""
            x, point, axis, level = line
            low = (math.floor(t / cell + offset) - offset) * cell
            high, cells, leftwards = low + cell, 1, True
            while cells <= _CELLS:
                stats[1] += 1
                if logp(like(x, shifted(point, axis, low if leftwards else high)), params) >= level:
                    low, high = (low - cell, high) if leftwards else (low, high + cell)
                    cells += 1
                elif leftwards:
                    leftwards = False
                else:
                    return True, low, high
            return False, 0.0, 0.0

        def move(rng: Any, x: Any, stats: Any, memory: Any, params: Any) -> Any:
            point, axes, offsets = flat(x), memory[0][0], np.empty(_GRIDS)
            width, stats[1] = _WIDTH / best_size(len(point)), 0.0
            for i in range(len(point)):
                level = stats[0] - rng.standard_exponential()
                line, grids, found = (x, point, axes[i], level), 0, False
                low = high = 0.0
                while not found and grids < _GRIDS:
                    offsets[grids] = offset = rng.random()
                    found, low, high = run(line, 0.0, offset, width * _CELLS**grids, stats, params)
                    grids += 1
                for _ in range(_MOST_SHRINKS if found else 0):
                    t = low + rng.random() * (high - low)
                    proposal = shifted(point, axes[i], t)
                    lp = logp(like(x, proposal), params)
                    stats[1] += 1
                    fits = lp >= level
                    for k in range(grids - 1):
                        # To be reversible, the finer grids must fail from there as from here.
                        cell = width * _CELLS**k
                        fits = fits and not run(line, t, offsets[k], cell, stats, params)[0]
                    if fits:
                        point, stats[0] = proposal, lp
                        break
                    low, high = (t, high) if t < 0 else (low, t)
            return like(x, point)

        return move

    def tune(self, context: Context, rng: Any, x: Any, memory: Any, params: Any, now: Round) -> Any:
        return tune_one(self.logp, context, rng, x, memory, params, now)

    def report(self, memory: Any) -> dict[str, Any]:
        axes = memory[0][0]
        return {"slice_width": _WIDTH / best_size(len(axes)) * spread(axes)}
