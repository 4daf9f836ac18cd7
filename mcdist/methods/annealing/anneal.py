"""Simulated annealing from many independent starts."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from mcdist.arguments import function, limits, refuse_pairs, whole
from mcdist.errors import InputError
from mcdist.jobs.base import Coords, Dims, Pilot
from mcdist.jobs.iid import IID
from mcdist.jobs.introspection import describe
from mcdist.jobs.method_outputs import check_axes
from mcdist.jobs.params import bound, check_taken
from mcdist.jobs.pilot import successes
from mcdist.jobs.stepping.compiled import Function
from mcdist.kernels.support.states import flat
from mcdist.methods.annealing.annealer import ENERGY, Annealer
from mcdist.methods.annealing.cooling import geometric
from mcdist.records.outputs import Arrays

_PILOT_STARTS = 4
_MOST_STAGES = 2**16
_BETA = (
    "beta must be a tuple (first, last) with 0 < first <= last, a list of inverse temperatures "
    "that are not negative, or a function of the step that gives one"
)


def anneal(
    energy: Function,
    init: Any = None,
    propose: Function | None = None,
    *,
    apply: Function | None = None,
    steps: int = 10_000,
    beta: Any = None,
    low: Any = None,
    high: Any = None,
    bounds: Any = None,
    scale: Any = None,
    observe: Function | None = None,
    dims: Dims | None = None,
    coords: Coords | None = None,
) -> IID:
    """Look for the least `energy` by Metropolis steps that cool, from n independent starts.

    Parameters
    ----------
    energy : callable
        ``energy(x, **params)``: a number, or +inf for a state that is forbidden.
    init : callable or state
        ``init(rng, **params) -> x``, or one state for every start. By default, uniform between
        `low` and `high`.
    propose : callable, optional
        ``propose(rng, x, **params) -> y``, given a copy of the state, which may be anything.
        Without it the state is continuous, and moves by steps that size themselves.
    apply : callable, optional
        With it a move costs O(1): ``propose(rng, x) -> (change, delta)`` leaves `x` alone and
        gives the change in energy, and ``apply(x, change) -> x`` makes a change, in place or not.
    steps : int
        Proposals from each start.
    beta : tuple, list or callable, optional
        The inverse temperature. A tuple ``(first, last)`` is geometric; a list's values each
        get an equal share of the steps; ``beta(step, **params)`` is any schedule. By default it is
        geometric, from the changes in energy that a short pilot sees.
    low, high : float or array, optional
        Without `propose`, limits on the coordinates. By default there are none.
    bounds : (low, high), optional
        Another way to give `low` and `high`.
    scale : float or array, optional
        Without `propose`, the size of the longest usual step. By default half the way from
        `low` to `high`, or else the spread of the starts.
    observe : callable, optional
        ``observe(x, **params)`` turns each start's best state into the numbers that are kept.
    dims, coords
        As for `mcdist.IID`.

    Returns
    -------
    mcdist.IID
        A job for `mcdist.run`, whose n counts starts.

    Notes
    -----
    ``result.draws`` has the best state that each start saw and its ``energy``; `mcdist.optima`
    groups them. If `propose` and `apply`, or else `energy` and any `propose`, are Numba
    functions, the loop runs compiled.

    Examples
    --------
    >>> import mcdist
    >>> job = mcdist.methods.anneal(lambda x: (x**2 - 1) ** 2 + x / 4, low=-2, high=2, steps=500)
    >>> found = mcdist.optima(mcdist.run(job, 10, seed=1))
    >>> round(float(found["x"][0]), 2)
    -1.03
    """
    function("energy", energy)
    for name, fn in (("propose", propose), ("apply", apply), ("observe", observe)):
        if fn is not None:
            function(name, fn)
    if apply and not propose:
        raise InputError("apply needs propose, which says what change to make.")
    bounds = limits(bounds, low, high, (-np.inf, np.inf))
    if propose and (bounds is not None or scale is not None):
        raise InputError(
            "low, high, bounds and scale are for anneal's own steps. With propose, return +inf "
            "from energy for a state that is forbidden."
        )
    bounds = None if bounds is None else _bounds(bounds)
    if init is None and (bounds is None or not np.isfinite(bounds).all()):
        raise InputError("anneal needs init, or finite bounds, low and high, for its starts.")
    if scale is not None and not (np.isfinite(scale := _numbers(scale)) & (scale > 0)).all():
        raise InputError("scale must be a positive number, or an array of them.")
    steps = whole("steps", steps, 1, 10**12)
    betas = beta if beta is None or callable(beta) else _schedule(beta, steps)
    annealer = Annealer(energy, init, propose, apply, observe, bounds, steps, betas, scale)
    return _Anneal(annealer, vectorized=False, keep=True, dims=dims, coords=coords)


def _numbers(values: Any) -> np.ndarray:
    try:
        return np.array(values, float)
    except (TypeError, ValueError):
        return np.array(np.nan)


def _bounds(bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    refuse_pairs(bounds)
    try:
        low, high = np.broadcast_arrays(*map(_numbers, bounds))
    except (TypeError, ValueError):
        low = high = np.array(np.nan)
    if not (low < high).all():
        raise InputError(
            "The bounds (low, high) must be two numbers or arrays, with each low below its high, "
            f"not {bounds!r:.100}."
        )
    return low.copy(), high.copy()


def _schedule(beta: Any, steps: int) -> np.ndarray:
    betas = _numbers(beta)
    if type(beta) is tuple and betas.shape == (2,):
        if 0 < betas[0] <= betas[1] < np.inf:
            return geometric(betas[0], betas[1], steps)
    elif betas.ndim < 2 and betas.size and (betas >= 0).all():
        if betas.size > min(steps, 10**6):
            raise InputError(
                f"beta has {betas.size:,} values, but may have at most one for each of the "
                f"{steps:,} steps, and 1,000,000 in all."
            )
        return betas.ravel()
    raise InputError(f"{_BETA}; it is {beta!r:.100}.")


class _Anneal(IID):
    _fn: Annealer
    _radius: float

    def _check(self, params: Mapping[str, Any]) -> None:
        fn = self._fn
        usages = [
            (fn.energy, "energy(x, **params)", 1),
            (fn.init, "init(rng, **params)", 1),
            (fn.propose, "propose(rng, x, **params)", 2),
            (fn.apply, "apply(x, change, **params)", 2),
            (fn.observe, "observe(x, **params)", 1),
            (fn.betas, "beta(step, **params)", 1),
        ]
        check_taken(params, [given for given, _, _ in usages])
        for given, usage, leading in usages:
            if callable(given):
                bound(given, usage, leading, params)

    def _prepare(self, params: Mapping[str, Any], pilot: Pilot) -> _Anneal:
        """Measure what was not given: the length of a step, the schedule, an optimum's radius."""
        job, fn = copy.copy(self), self._fn
        if fn.propose is None and fn.scale is None:
            fn = dataclasses.replace(fn, scale=_scale(fn, params, pilot))
        walks = list(successes(lambda i: fn.survey(pilot(i), params), _PILOT_STARTS))
        rises, strides = ([size for walk in walks for size in walk[k]] for k in (0, 1))
        if callable(fn.betas):
            stages, beta = min(fn.steps, _MOST_STAGES), bound(fn.betas, "beta(step)", 1, params)
            betas = _schedule([beta(i * fn.steps // stages) for i in range(stages)], fn.steps)
        elif fn.betas is None:
            # Continuous steps shrink as it cools, so there is far more to resolve.
            rise, span = _typical(rises, 1.0), 1e3 if fn.propose else 1e6
            betas = geometric(1 / rise, span / rise, fn.steps)
        else:
            betas = fn.betas
        job._fn = dataclasses.replace(fn, betas=betas)
        radius = _typical(strides, 0.0) / (2 if fn.propose else 20)
        job._radius = 0.0 if fn.observe else radius
        return job

    def _estimator(self) -> dict[str, Any]:
        fn = self._fn
        schedule = {"beta": [float(fn.betas[0]), float(fn.betas[-1])], "betas": describe(fn.betas)}
        return {"kind": "anneal", "steps": fn.steps, "radius": self._radius, **schedule}

    def _tally(self, outputs: Arrays) -> tuple[Arrays, dict[str, int]]:
        check_axes(self, outputs)
        return {ENERGY: outputs[ENERGY]}, {}


def _scale(fn: Annealer, params: Mapping[str, Any], pilot: Pilot) -> np.ndarray:
    starts = list(successes(lambda i: fn.start(pilot(_PILOT_STARTS + i), params), 16))
    starts = starts or [fn.start(pilot(_PILOT_STARTS), params)]  # which raises its error
    (low, high), points = fn.limits(starts[0]), np.array([flat(x) for x in starts])
    spread = np.ptp(points, axis=0) / 2
    spread = np.where(spread > 0, spread, np.maximum(np.abs(points[0]), 1.0))
    return np.where(np.isfinite(high - low), (high - low) / 2, spread)


def _typical(sizes: list[float], otherwise: float) -> float:
    """The median of those that are positive and finite, to two figures."""
    usable = [size for size in sizes if 0 < size < np.inf]
    return float(f"{np.median(usable):.1e}") if usable else otherwise
