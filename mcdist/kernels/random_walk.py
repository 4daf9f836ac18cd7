"""Random-walk Metropolis that tunes itself."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from mcdist.arguments import flag, function
from mcdist.errors import InputError
from mcdist.jobs.stepping.compiled import Function
from mcdist.jobs.stepping.observing import Observer
from mcdist.jobs.stepping.sampler import Sampler, Setting
from mcdist.kernels.base import Kernel
from mcdist.kernels.support.context import Context, Round
from mcdist.kernels.support.states import continuous, flat, like, nudged
from mcdist.kernels.walk.adaptation import first_axes, spread, start_memory, tune_one
from mcdist.kernels.walk.sampler import WalkSampler
from mcdist.kernels.walk.walkers import Single

_LARGEST_GROUP = 128


@dataclass(frozen=True, eq=False)
class RandomWalk(Kernel):
    """Metropolis whose steps have a size and a full covariance learnt in warm-up.

    The state is a number, an array or a dict of these, of at most 1,000 numbers. Each chain tunes
    itself from its own stream, and stops when warm-up ends. The default 1,000 steps of warm-up
    take 5,000 to 15,000 evaluations of `logp` up to 10 dimensions, and more beyond.

    Parameters
    ----------
    logp : callable
        ``logp(x, **params)``: the log density up to a constant, and -inf outside the support.
        With a Numba function the loop runs compiled.
    vectorized : bool
        `logp` takes many states along a first axis, shaped (chains, dim), and returns one
        number for each. Chains then move in lockstep, in groups, each on its own stream, and the
        walk cannot take turns with other kernels.
    scale : float or array, optional
        The standard deviation of a step, one for each coordinate, or a covariance matrix. It is
        only a first guess, unless `adapt` is off or there is no warm-up.
    adapt : bool
        Tune in warm-up. Without it, steps are normal with exactly the `scale` given.

    Notes
    -----
    ``sample_stats`` gets `lp` and `acceptance_rate` for each draw, and `proposal_sd`.

    Examples
    --------
    >>> import mcdist
    >>> def logp(x):
    ...     return -0.5 * ((x[0] - 3e6) / 1e5) ** 2 - 0.5 * (x[1] / 1e-6) ** 2
    >>> job = mcdist.Chains(mcdist.kernels.RandomWalk(logp), lambda rng: rng.normal(size=2))
    >>> x = mcdist.run(job, 2000, seed=1).draws["x"]
    >>> round(float(x[..., 0].mean()), -5)
    3000000.0
    """

    logp: Function
    vectorized: bool = False
    _: KW_ONLY
    scale: Any = None
    adapt: bool = True

    stats = ("lp", "acceptance_rate")

    def __post_init__(self) -> None:
        function("logp", self.logp)
        flag("vectorized", self.vectorized)
        if not flag("adapt", self.adapt) and self.scale is None:
            raise InputError("With adapt=False, give scale: the standard deviation of a step.")
        if self.scale is not None:
            _check_scale(self.scale)

    def _group_size(self, chains: int) -> int:
        # A larger group is quicker, and more groups keep more workers busy: grow both alike.
        if not self.vectorized:
            return 1
        groups = 2 ** int(math.log2(max(1, chains // 16)) / 2)
        return -(-chains // max(groups, -(-chains // _LARGEST_GROUP)))

    def _sampler(self, setting: Setting) -> Sampler:
        context = self._context(setting.params)
        logp, params = context._unchecked(self.logp), tuple(context.params.values())
        loop = None if self.vectorized else Single.loop_of(logp, context.is_compiled)
        return WalkSampler(
            logp, loop, params, self.scale, self.adapt, setting, Observer.of(setting)
        )

    # What follows serves when the walk is one kernel among others.

    def start(self, context: Context, x: Any, params: Any) -> tuple[Any, tuple[Any, ...]]:
        if self.vectorized:
            raise InputError("A RandomWalk among other kernels needs a logp of one state.")
        x = continuous(x, "RandomWalk", context.is_compiled)
        return x, start_memory(first_axes(flat(x).size, self.scale, "RandomWalk")[np.newaxis])

    def mover(self, context: Context) -> Function:
        logp = context.density(self.logp)

        def move(rng: Any, x: Any, stats: Any, memory: Any, params: Any) -> Any:
            y = like(x, nudged(rng, flat(x), memory[0][0]))
            lp = logp(y, params)
            stats[1] = 0.0
            if lp - stats[0] > -rng.standard_exponential():
                x, stats[0], stats[1] = y, lp, 1.0
            return x

        return move

    def tune(self, context: Context, rng: Any, x: Any, memory: Any, params: Any, now: Round) -> Any:
        return tune_one(self.logp, context, rng, x, memory, params, now) if self.adapt else x

    def report(self, memory: Any) -> dict[str, Any]:
        return {"proposal_sd": spread(memory[0][0])}


def _check_scale(scale: Any) -> None:
    try:
        array = np.asarray(scale, float)
        if array.ndim == 2 and array.shape[0] == array.shape[1]:
            np.linalg.cholesky(array)
            usable = np.allclose(array, array.T, rtol=1e-8, atol=0) and np.isfinite(array).all()
        else:
            usable = bool(array.size and ((array > 0) & np.isfinite(array)).all())
    except (TypeError, ValueError):
        usable = False
    if not usable:
        raise InputError(
            "scale must be a positive standard deviation, an array of them, or a symmetric, "
            f"positive definite covariance matrix, not {scale!r}."
        )
