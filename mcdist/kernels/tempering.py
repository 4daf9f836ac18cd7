"""Parallel tempering with alternating swaps and a tuned ladder (Syed and others, 2022).

Rung k has the log density ``beta[k] * logp + (1 - beta[k]) * pull``. The pull is a very wide
normal around where the chain first settled. Without it, a density with heavy tails would have
no finite mass when hot. It is absent from rung 0, whose draws are the ones recorded.
"""

from __future__ import annotations

import math
import numbers
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from mcdist.arguments import flag, function, whole
from mcdist.errors import InputError
from mcdist.jobs.stepping.compiled import Function, is_compiled
from mcdist.jobs.stepping.observing import Observer
from mcdist.kernels import tempering_ladder, tempering_watch
from mcdist.kernels.base import Kernel, loop_of
from mcdist.kernels.support.context import Context, Round
from mcdist.kernels.support.log_density import (
    check_harmless,
    check_start,
    refuse,
    together,
    unchanged,
)
from mcdist.kernels.support.states import continuous, flat, like, nearby, trial
from mcdist.kernels.tempering_ladder import Ladder, exchange, pulls, replace_cold, scattered
from mcdist.kernels.tempering_watch import look
from mcdist.kernels.walk import walkers
from mcdist.kernels.walk.adaptation import (
    Tuner,
    best_size,
    first_axes,
    spread,
    start_memory,
    unpack,
)
from mcdist.kernels.walk.curvature import survey

_RESPACE_AT = (0.1, 0.2, 0.35, 0.6)
_MOST_NUMBERS = 2**24


@dataclass(frozen=True, eq=False)
class Tempering(Kernel):
    """Parallel tempering, for a density whose modes are too far apart for other kernels.

    Each chain carries a ladder of copies at rising temperatures. A step moves every copy once
    and offers swaps between neighbours, and the cold copy is recorded. Warm-up spaces the ladder
    so that all swaps are equally likely, and tunes a random walk for each rung.

    Parameters
    ----------
    logp : callable
        ``logp(x, **params)``: the log density up to a constant. It is evaluated far from the
        modes, so work in logarithms throughout (``np.logaddexp``). With a Numba function the
        loop runs compiled.
    hottest : float
        The highest temperature. Modes are found up to about its square root apart, in their own
        standard deviations: 100 by default.
    rungs : int, optional
        How many temperatures, at most 256: by default ``2 + log(hottest) * sqrt(dim / 2)``.
    vectorized : bool
        `logp` takes all the rungs at once, shaped (rungs, dim), and returns one number for each.
    propose : callable, optional
        A symmetric ``propose(rng, x, **params) -> y`` in place of the random walk, for a state
        that is a whole number or an array of them. It may change `x`.

    Notes
    -----
    ``sample_stats`` gets `lp` and `acceptance_rate` of the cold copy, and for each chain
    `temperature`, `swap_rate` and `round_trips`: how often, after warm-up, a copy came back to the
    coldest rung from the hottest. The weights of modes rest on about that many observations,
    or far fewer for a mode of much smaller volume than the others, which can be missed.
    If a chain leaves the mode of its start in warm-up, `start_share` is the share of its draws
    that are back there, and `start_weight` is roughly what that share should be.

    Examples
    --------
    >>> import mcdist
    >>> def logp(x):
    ...     return max(-0.5 * (x + 15) ** 2, -0.5 * (x - 15) ** 2)
    >>> job = mcdist.Chains(Tempering(logp, hottest=400), 15.0, chains=1, warmup=100)
    >>> bool(0.3 < (mcdist.run(job, 3000, seed=1).draws["x"] < 0).mean() < 0.7)
    True
    """

    logp: Function
    _: KW_ONLY
    hottest: float = 1e4
    rungs: int | None = None
    vectorized: bool = False
    propose: Function | None = None

    # "lp" is not first, because the ladder keeps it: a vectorized logp cannot take one state.
    stats = ("acceptance_rate", "lp")
    _in_blocks = False

    def __post_init__(self) -> None:
        function("logp", self.logp)
        if flag("vectorized", self.vectorized) and is_compiled(self.logp):
            raise InputError("A Numba logp is quickest on one state. Leave out vectorized=True.")
        if not (isinstance(self.hottest, numbers.Real) and 1 < self.hottest <= 1e100):
            raise InputError(f"hottest must be a temperature above 1, not {self.hottest!r}.")
        if self.rungs is not None:
            whole("rungs", self.rungs, 2, 256)
        if self.propose is not None:
            function("propose", self.propose)

    def _heights(self, context: Context) -> Function:
        """``(x, points, params)``: the log density of each row of `points`, checked."""
        rows, logp = together(context._unchecked(self.logp)), context.density(self.logp)

        def at_once(x: Any, points: Any, params: Any) -> np.ndarray:
            values = rows(x, points, params)
            if not values.max() < math.inf:
                bad = int(np.argmin(values < math.inf))
                refuse(values[bad], like(x, points[bad]))
            return values

        def in_turn(x: Any, points: Any, params: Any) -> np.ndarray:
            values = np.empty(len(points))
            for k in range(len(points)):
                values[k] = logp(like(x, points[k]), params)
            return values

        return at_once if self.vectorized else in_turn

    def start(self, context: Context, x: Any, params: Any) -> tuple[Any, tuple[Any, ...]]:
        if self.propose is None:
            x = continuous(x, "Tempering", context.is_compiled)
        else:
            x = tempering_ladder.discrete(x, context.function(self.propose, 2), params)
        dim, heights = flat(x).size, self._heights(context)
        count = int(self.rungs or min(256, 2 + math.log(self.hottest) * math.sqrt(dim / 2)) + 0.5)
        count = max(count, 2)
        walking = dim if self.propose is None else 1
        if count * walking**2 > _MOST_NUMBERS // 6:
            raise InputError(
                f"Tempering would learn {count} covariances of {dim} x {dim}, which is too much. "
                "Give fewer rungs, or your own propose."
            )
        points = np.tile(flat(x), (count, 1))
        lps = unchanged("logp", lambda given: heights(x, given, params), points)
        check_start(lps[0], x)
        others = nearby(points)
        if self.propose is not None:
            scatter = tempering_ladder.each(context.function(self.propose, 2))
            others = trial(lambda rng, given: scatter(rng, x, given, None, params), points)
        check_harmless("logp", lambda given: heights(x, given, params), others)
        rungs = tempering_ladder.new(points, lps, float(self.hottest))
        axes = first_axes(walking, None, "Tempering") / np.sqrt(rungs.betas)[:, None, None]
        return x, (*start_memory(axes), *rungs)

    def mover(self, context: Context) -> Function:
        heights = self._heights(context)
        scatter = (
            scattered
            if self.propose is None
            else tempering_ladder.each(context.function(self.propose, 2))
        )

        def move(rng: Any, x: Any, stats: Any, memory: Any, params: Any) -> Any:
            rungs = Ladder(*memory[2:])
            if replace_cold(rungs.points, flat(x)):
                rungs.lps[0] = heights(x, rungs.points[:1], params)[0]
            proposals = scatter(rng, x, rungs.points, memory[0], params)
            lps = heights(x, proposals, params)
            old, new = pulls(rungs.points, rungs.anchor), pulls(proposals, rungs.anchor)
            stats[0] = exchange(rng, rungs, proposals, lps, old, new)
            stats[1] = rungs.lps[0]
            look(memory[1], rungs, memory[0].shape[1])
            return like(x, rungs.points[0].copy())

        return move

    def tune(self, context: Context, rng: Any, x: Any, memory: Any, params: Any, now: Round) -> Any:
        rungs = Ladder(*memory[2:])
        if any(now.begins_at(share) for share in _RESPACE_AT):
            tempering_ladder.respace(rungs, memory[0])
        if self.propose is None:
            rungs.points[0] = flat(x)
            self._tune_walks(context, rng, x, memory, params, now)
            x = like(x, rungs.points[0].copy())
        # Every copy starts in one mode, and each must go up the ladder and back to forget it.
        extra = math.ceil(3 * now.steps * min(1, 1000 / now.warmup))
        loop = loop_of(self, context, params, Observer(None), 1)
        x = loop.advance(rng, x, np.zeros(len(self.stats)), memory, 0, extra)
        if now.end == 1:
            tempering_ladder.forget(rungs, now.steps)
            if self.propose is None:
                with np.errstate(all="ignore"):
                    heights = self._probes(context, x, params)[1]
                    tempering_watch.begin(heights, memory, self.hottest)
        return x

    def _probes(self, context: Context, x: Any, params: Any) -> tuple[Any, Function]:
        """A walker for the cold copy, and the log density of rows, with -inf for NaN."""
        logp = context._unchecked(self.logp)
        if self.vectorized:
            rows = together(logp)
            cold: Any = walkers.Lockstep(lambda points: rows(x, points, params), x)

            def heights(points: np.ndarray) -> np.ndarray:
                return cold.probe(points[:, np.newaxis])[:, 0]
        else:
            cold = walkers.Single(walkers.Single.loop_of(logp, context.is_compiled), x, params)

            def heights(points: np.ndarray) -> np.ndarray:
                return cold.probe(points[np.newaxis])[0]

        return cold, heights

    def _tune_walks(
        self, context: Context, rng: Any, x: Any, memory: Any, params: Any, now: Round
    ) -> None:
        rungs, (axes, lessons) = Ladder(*memory[2:]), unpack(memory)
        cold, heights = self._probes(context, x, params)

        def tempered(points: np.ndarray) -> np.ndarray:
            return rungs.betas * heights(points) + (1 - rungs.betas) * pulls(points, rungs.anchor)

        with np.errstate(all="ignore"):
            if now.index == 0:
                first, size = rungs.points[:1], best_size(axes.shape[1])
                point, _, shape = survey(cold, first, heights(first), axes[:1], np.ones(1, bool))
                rungs.points[:], axes[:] = point, size * shape / np.sqrt(rungs.betas)[:, None, None]
                rungs.anchor[:] = point[0], 0.1 / math.sqrt(self.hottest) / spread(shape[0])
            walker = walkers.Lockstep(tempered, x)
            tuner = Tuner(walker, [rng] * len(axes), axes, lessons, local=True)
            rungs.points[:] = tuner.take(now, rungs.points, tempered(rungs.points))[0]
            rungs.lps[:] = heights(rungs.points)

    def report(self, memory: Any) -> dict[str, Any]:
        return tempering_ladder.report(Ladder(*memory[2:])) | tempering_watch.report(memory)
