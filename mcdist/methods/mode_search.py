"""A search for the modes of a density, by climbs from many independent starts."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcdist.analysis.modes.log_density import Caller, fitted, heights_of
from mcdist.arguments import function
from mcdist.errors import InputError
from mcdist.jobs.base import Pilot
from mcdist.jobs.iid import IID
from mcdist.jobs.method_outputs import values_of
from mcdist.jobs.model import Density, ModelJob
from mcdist.jobs.params import bound, check_taken, with_params
from mcdist.jobs.pilot import successes
from mcdist.jobs.stepping.compiled import Function
from mcdist.kernels.support.gradients import as_vector
from mcdist.kernels.support.states import brief, continuous, flat, like
from mcdist.records.kinds import CLIMB
from mcdist.records.outputs import Arrays, named
from mcdist.stats.modes.climb import LogDensity, Peak, Slope, climb

_PILOT_STARTS = 16
_TRIES = 100  # for a start inside the support
_MOST_NUMBERS = 1000
_MODEL_STEP = 0.01  # a first step among unconstrained points


def find_modes(logp: Any, init: Function | None = None, *, grad: Any = None) -> IID:
    """Look for the modes of a density: replicate i climbs from a start drawn on stream i.

    Pass the result to `mcdist.missing_mass` as `search`, which weighs the modes. With
    ``until=Precision(atol=0.01)``, `run` goes on until the 95% upper bound on the chance that
    one more start finds a new optimum is under 0.01.

    Parameters
    ----------
    logp : callable, or a job from `mcdist.models`
        ``logp(x, **params)``: the log density up to a constant, and -inf or NaN outside the
        support. It may be plain, vectorized along a first axis, or compiled by Numba.
    init : callable
        ``init(rng, **params)`` draws a start: a number, an array or a dict of these, with at
        most 1,000 numbers. Scatter the starts wherever a mode might be, as a prior does. One that
        is outside the support is drawn again. For a model it gives a dict of the free variables.
        Without it, a model's starts are those of its chains, which cover only a small region.
    grad : callable or True, optional
        ``grad(x, **params)`` gives the gradient in the form of `x`. True means that `logp`
        returns the value and the gradient. By default it comes from finite differences.

    Returns
    -------
    mcdist.IID
        A job for `mcdist.run`, whose n counts climbs.

    Notes
    -----
    ``result.draws`` has where each climb ended, its ``lp`` and its ``climb_evaluations``.
    `mcdist.optima` groups the climbs, and the summary has the row ``unseen``.

    A model is climbed on the unconstrained scale on which its chains move. Where a variable is
    bounded, an optimum is therefore not the maximum a posteriori estimate.

    Examples
    --------
    >>> import mcdist
    >>> job = mcdist.methods.find_modes(lambda x: -((x**2 - 4) ** 2), lambda rng: rng.normal())
    >>> found = mcdist.optima(mcdist.run(job, 20, seed=1))
    >>> sorted(found["x"].values.round(3).tolist())
    [-2.0, 2.0]
    """
    if isinstance(logp, ModelJob):
        if grad is not None:
            raise InputError("A model brings its own gradient. Leave out grad.")
        if init is not None:
            function("init", init)
        return _ModelSearch(_ModelClimber(logp, init), vectorized=False, keep=True)
    function("logp", logp)
    if not callable(init):
        raise InputError(
            "find_modes needs init, a function init(rng) that draws a start. Climbs from one "
            "fixed start would all end at one optimum."
        )
    if grad is not None and not isinstance(grad, bool):
        function("grad", grad)
    return _Search(_Climber(logp, init, grad or None), vectorized=False, keep=True)


def _check_size(size: int) -> None:
    if size > _MOST_NUMBERS:
        raise InputError(f"A start has {size:,} numbers, and find_modes takes {_MOST_NUMBERS:,}.")


def _no_start(last: Any) -> InputError:
    return InputError(
        f"logp is not finite at any of {_TRIES} starts in a row, such as {brief(last)}. "
        "Draw starts inside the support, and work in logarithms throughout."
    )


def _climbed(
    logp: LogDensity, slope: Slope | None, start: np.ndarray, scale: Any, rng: np.random.Generator
) -> tuple[Peak, Arrays]:
    """A climb, and the figures that are kept of it."""
    evaluations = 0

    def counted(fn: Function) -> Function:
        def call(points: np.ndarray) -> Any:
            nonlocal evaluations
            evaluations += len(np.atleast_2d(points))
            return fn(points)

        return call

    with np.errstate(all="ignore"):
        scale = np.broadcast_to(scale, start.shape)
        peak = climb(counted(logp), slope and counted(slope), start, scale, rng)
    figures = {
        CLIMB.lp: peak.lp,
        CLIMB.width: peak.width,
        CLIMB.flat: peak.flat,
        CLIMB.converged: peak.converged,
        CLIMB.evaluations: evaluations,
    }
    return peak, {name: np.asarray(value) for name, value in figures.items()}


def _point_of(given: Any, density: Density) -> np.ndarray:
    """The unconstrained point of the variables that `init` gave."""
    try:
        points = density.unconstrain({name: np.asarray(given[name])[None] for name in density.free})
        return points.reshape(density.size)
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"For this model, init must return a dict of {list(density.free)}, each in its own "
            f"shape, not {brief(given)}."
        ) from error


@dataclass(frozen=True, eq=False)
class _ModelClimber:
    """Climbs among a model's unconstrained points, and records its own variables."""

    job: ModelJob
    init: Function | None

    def start(self, rng: np.random.Generator, density: Density, params: Mapping[str, Any]) -> Any:
        if self.init is None:
            return density.start(rng)
        for _ in range(_TRIES):
            given = with_params(self.init, params)(rng)
            start = _point_of(given, density)
            if np.isfinite(start).all() and np.isfinite(density.logp(start[None])[0]):
                return start
        raise _no_start(given)

    def __call__(self, rng: np.random.Generator, /, **params: Any) -> Arrays:
        density = self.job._density(params)
        start, logp = self.start(rng, density, params), heights_of(density)
        peak, figures = _climbed(logp, density.logp_and_grad, start, _MODEL_STEP, rng)
        variables = {name: rows[0] for name, rows in density.constrain(peak.point[None]).items()}
        outputs = values_of("The model", variables, None, tuple(CLIMB))
        return outputs | figures | {CLIMB.point: peak.point}


@dataclass(frozen=True, eq=False)
class _Climber:
    logp: Function
    init: Function
    grad: Any
    vectorized: bool = False
    scale: Any = 1.0  # of a first step

    def start(self, rng: np.random.Generator, params: Mapping[str, Any]) -> Any:
        return continuous(with_params(self.init, params)(rng), "find_modes")

    def caller(self, x: Any, params: Mapping[str, Any]) -> Caller:
        """`logp` of states like `x`, as a function of their numbers in rows."""
        logp = with_params(self.logp, params)
        value = (lambda x: logp(x)[0]) if self.grad is True else logp
        layout = {name: (np.shape(part), np.dtype(float)) for name, part in named(x).items()}
        return Caller(value, layout, "dict" if isinstance(x, dict) else "alone", self.vectorized)

    def slope(self, x: Any, params: Mapping[str, Any]) -> Slope | None:
        if self.grad is None:
            return None
        logp = with_params(self.logp, params)
        grad = None if self.grad is True else with_params(self.grad, params)
        caller = self.caller(x, params)

        def both(point: np.ndarray) -> tuple[float, np.ndarray]:
            if grad is None:
                try:
                    lp, gradient = logp(like(x, point.copy()))
                except (ArithmeticError, ValueError):
                    return -np.inf, point
            elif np.isfinite(lp := caller(point[None])[0]):
                gradient = grad(like(x, point.copy()))
            if not np.isfinite(lp):
                return -np.inf, point
            return float(lp), as_vector(x, gradient)

        return both

    def __call__(self, rng: np.random.Generator, /, **params: Any) -> Arrays:
        x = self.start(rng, params)
        caller = self.caller(x, params)
        for _ in range(_TRIES):
            if caller(flat(x)[None])[0] > -np.inf:
                break
            x = self.start(rng, params)
        else:
            raise _no_start(x)
        peak, figures = _climbed(caller, self.slope(x, params), flat(x), self.scale, rng)
        return values_of("init", like(x, peak.point), None, tuple(CLIMB)) | figures


class _Climbs(IID):
    def _estimator(self) -> dict[str, Any]:
        return {"kind": "find_modes"}

    def _tally(self, outputs: Arrays) -> tuple[Arrays, dict[str, int]]:
        return {name: outputs[name] for name in (CLIMB.lp, CLIMB.evaluations)}, {}


class _ModelSearch(_Climbs):
    _fn: _ModelClimber

    def _check(self, params: Mapping[str, Any]) -> None:
        self._fn.job._check(params)
        if self._fn.init is not None:
            bound(self._fn.init, "init(rng, **params)", 1, params)

    def _prepare(self, params: Mapping[str, Any], pilot: Pilot) -> _ModelSearch:
        """Settle the model as a run of its chains would, and take its names for the axes."""
        job, model = copy.copy(self), self._fn.job._prepare(params, pilot)
        assert isinstance(model, ModelJob)
        _check_size(model._density(params).size)
        job._fn, job._dims, job._coords = replace(self._fn, job=model), model._dims, model._coords
        return job


class _Search(_Climbs):
    _fn: _Climber

    def _check(self, params: Mapping[str, Any]) -> None:
        fn = self._fn
        check_taken(params, [fn.logp, fn.init, fn.grad])
        for given, usage in ((fn.logp, "logp(x"), (fn.init, "init(rng"), (fn.grad, "grad(x")):
            if callable(given):
                bound(given, f"{usage}, **params)", 1, params)

    def _prepare(self, params: Mapping[str, Any], pilot: Pilot) -> _Search:
        """Measure the spread of the starts, and find out whether `logp` takes many at once."""
        job, fn = copy.copy(self), self._fn
        starts = list(successes(lambda i: fn.start(pilot(i), params), _PILOT_STARTS))
        starts = starts or [fn.start(pilot(0), params)]  # which raises its error
        rows = np.array([flat(x) for x in starts])
        _check_size(rows.shape[1])
        if len(rows) > 1 and not np.ptp(rows, axis=0).any():
            raise InputError("init gives the same start every time. Draw it from rng.")
        caller = fn.caller(starts[0], params)
        try:
            with np.errstate(all="ignore"):
                caller = fitted(caller, rows, forgiving=True)
        except Exception as error:
            pair = " With grad=True it must return the gradient too." * (fn.grad is True)
            raise InputError(
                f"logp could not be evaluated at the start {brief(starts[0])} "
                f"({type(error).__name__}: {error}). It must return one number.{pair}"
            ) from error
        spread = np.where(np.ptp(rows, axis=0) > 0, rows.std(axis=0), np.abs(rows[0]) + 1)
        job._fn = replace(fn, vectorized=caller.vectorized, scale=spread / 100)
        _check_gradient(job._fn, starts[0], rows, params)
        return job


def _check_gradient(fn: _Climber, x: Any, rows: np.ndarray, params: Mapping[str, Any]) -> None:
    """Refuse a gradient that is far from the slope of `logp` at nearly every start."""
    if (slope := fn.slope(x, params)) is None:
        return
    caller, wrong = fn.caller(x, params), []
    with np.errstate(all="ignore"):
        for point, other in itertools.pairwise(rows[:9]):
            step = 1e-3 * (other - point)
            rise = np.diff(caller(point + np.outer([-0.5, 0.5], step)))[0]
            if np.isfinite(rise) and rise:
                wrong.append(abs(slope(point)[1] @ step - rise) > 0.2 * abs(rise))
    if len(wrong) > 2 and np.mean(wrong) > 0.7:
        raise InputError(
            "The gradient does not match the slope of logp at the starts. Check its sign and its "
            "terms, or leave out grad."
        )
