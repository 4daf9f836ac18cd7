"""Sequential Monte Carlo: sequential importance sampling with resampling."""

from __future__ import annotations

import copy
import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any

from mcdist.arguments import choice, function, whole
from mcdist.errors import InputError, OutputError
from mcdist.jobs.base import Coords, Dims, Pilot
from mcdist.jobs.iid import IID
from mcdist.jobs.method_outputs import check_axes
from mcdist.jobs.params import bound, check_taken
from mcdist.jobs.pilot import successes
from mcdist.jobs.stepping.compiled import Function
from mcdist.methods.particles.filter import FIGURES, Swarm
from mcdist.records.kinds import LOG_Z, WEIGHT, helper
from mcdist.records.outputs import Arrays
from mcdist.stats.resampling import SCHEMES
from mcdist.stats.weights import scaled, times

_MOST_TIMES = 100_000
_TRIES = 5


def smc(
    init: Function,
    step: Function,
    steps: int,
    *,
    particles: int = 1000,
    observe: Function | None = None,
    stop: Function | None = None,
    resample: str = "systematic",
    threshold: float = 0.5,
    times: Any = None,
    keep: bool = False,
    dims: Dims | None = None,
    coords: Coords | None = None,
) -> IID:
    """Weighted particles that move together, in n independent replicates.

    Parameters
    ----------
    init : callable
        ``init(rng, n, **params)`` gives n equally weighted particles along axis 0: an array, or
        a dict or tuple of arrays.
    step : callable
        ``step(rng, x, t, **params) -> (x, log_weight)`` moves the particles, for t from 0 to
        `steps` - 1, and gives what to add to each log weight. It may work in place.
    steps : int
        How many steps there are, or with `stop` the most there may be.
    particles : int
        In each replicate. `run`'s n counts replicates, of which 30 or more give good errors.
    observe : callable, optional
        ``observe(x, **params)`` gives what to average, for each particle. By default, `x`.
    stop : callable, optional
        ``stop(x, t, **params)`` says which particles have finished after step t. They keep their
        states and weights, and are not given to `step` again.
    resample : {"systematic", "stratified", "residual", "multinomial"}
        How the parents of the next particles are drawn.
    threshold : float
        Resample when the effective sample size falls below this share of the particles.
        0 is never, and 1 is whenever the weights differ.
    times : "all", "last" or list of int, optional
        After which steps to average; the last is always among them. "all" unless there is a
        `stop`. At most 100,000.
    keep : bool
        Keep each replicate's own figures in ``result.draws``.
    dims, coords : dict, optional
        Names and labels for the axes of what is observed of one particle.

    Returns
    -------
    mcdist.IID
        A job for `mcdist.run`, whose n counts replicates.

    Notes
    -----
    The summary has a row for each mean at each time, and ``log_z``, the log of the normalising
    constant after the last step. Replicates are pooled in proportion to their own constants.
    `mcdist.curves` gives these along `time`, with the effective sample size along `step`.

    Examples
    --------
    >>> import mcdist, numpy as np
    >>> def step(rng, x, t):
    ...     up = rng.random(len(x)) < 0.5
    ...     return x + 2 * up - 1, np.log(np.where(up, 0.6, 0.4) / 0.5)
    >>> job = mcdist.methods.smc(lambda rng, n: np.zeros(n), step, 10, times="last")
    >>> round(mcdist.run(job, 100, seed=1).summary().loc["x", "mean"])
    2
    """
    function("init", init)
    function("step", step)
    for name, fn in (("observe", observe), ("stop", stop)):
        if fn is not None:
            function(name, fn)
    steps, particles = whole("steps", steps, 1, 10**9), whole("particles", particles, 1, 10**9)
    choice("resample", resample, SCHEMES)
    if not isinstance(threshold, numbers.Real) or not 0 <= float(threshold) <= 1:
        raise InputError(f"threshold must be a share of the particles, 0 to 1, not {threshold!r}.")
    when = _times(("last" if stop else "all") if times is None else times, steps)
    swarm = Swarm(init, step, observe, stop, steps, particles, resample, float(threshold), when)
    return _SMC(swarm, vectorized=False, keep=keep, dims=dims, coords=coords)


def _times(times: Any, steps: int) -> tuple[int, ...] | None:
    """The steps after which to average, or None for just the last, with no axis of time."""
    if isinstance(times, str):
        if choice("times", times, ("all", "last")) == "last":
            return None
        times = range(steps)
    if not hasattr(times, "__len__") or len(times) > _MOST_TIMES:
        raise InputError(
            f"times must be 'last', or a list of at most {_MOST_TIMES:,} steps, such as "
            f"range(0, {steps}, {-(-steps // 1000)})."
        )
    return tuple(sorted({steps - 1, *(whole("Each of times", t, 0, steps - 1) for t in times)}))


class _SMC(IID):
    _fn: Swarm
    _events: list[str]

    def _check(self, params: Mapping[str, Any]) -> None:
        fn = self._fn
        check_taken(params, [fn.init, fn.step, fn.observe, fn.stop])
        if clash := {"time", "step"} & set(params):
            raise InputError(f"smc has a dimension called {min(clash)!r}. Rename that parameter.")

    def _prepare(self, params: Mapping[str, Any], pilot: Pilot) -> _SMC:
        """Give the functions their params, and take one step to learn what is observed."""
        job, fn = copy.copy(self), self._fn
        job._fn = fn = dataclasses.replace(
            fn,
            init=bound(fn.init, "init(rng, n, **params)", 2, params),
            step=bound(fn.step, "step(rng, x, t, **params)", 3, params),
            observe=fn.observe and bound(fn.observe, "observe(x, **params)", 1, params),
            stop=fn.stop and bound(fn.stop, "stop(x, t, **params)", 2, params),
        )
        seen = _first_step(fn, pilot)
        check_axes(self, seen)
        lead = [] if fn.times is None else ["time"]
        job._dims = {LOG_Z: lead, "ess": ["step"], "resampled": ["step"]}
        for name, value in seen.items():
            axes = self._dims.get(name, [f"{name}_dim_{i}" for i in range(value.ndim - 1)])
            if clash := {"time", "step"} & {name, *axes}:
                raise OutputError(f"smc has a dimension called {min(clash)!r}. Rename yours.")
            job._dims[name] = [*lead, *axes]
        job._coords = self._coords | {"step": list(range(0, fn.steps, fn.stride))}
        job._coords |= {"time": list(fn.times)} if fn.times else {}
        job._events = [name for name, value in seen.items() if value.dtype == bool]
        return job

    def _estimator(self) -> dict[str, Any]:
        fn = self._fn
        settings = {name: getattr(fn, name) for name in ("particles", "resample", "threshold")}
        return {"kind": "smc", "steps": fn.steps, "events": self._events, **settings}

    def _tally(self, outputs: Arrays) -> tuple[Arrays, dict[str, Any]]:
        weight, exponent = scaled(outputs[LOG_Z])
        columns, exponents = {WEIGHT: weight}, {WEIGHT: exponent.ravel()}
        for name, values in outputs.items():
            if name == "unstopped":
                columns[helper("figure", name)] = times(
                    weight.reshape(len(values), -1)[:, -1], values
                )
                exponents[helper("figure", name)] = exponent.ravel()[-1]
            elif name not in FIGURES:
                columns[name] = times(weight, values)
                exponents[name] = exponent.repeat(values.size // weight.size)
            elif name != LOG_Z:
                columns[helper("figure", name)] = values
        return columns, exponents


def _first_step(swarm: Swarm, pilot: Pilot) -> Arrays:
    """What is observed after one step. A step that fails only now and then gets more tries."""
    for seen in successes(lambda i: swarm.glimpse(pilot(i)), _TRIES - 1):
        return seen
    return swarm.glimpse(pilot(_TRIES))
