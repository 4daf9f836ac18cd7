"""One sample, weighted to each of a family of targets."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.arguments import flag, function, labels
from mcdist.errors import InputError
from mcdist.jobs.base import Coords, Dims, Pilot
from mcdist.jobs.iid import IID
from mcdist.jobs.method_outputs import check_axes, values_of
from mcdist.jobs.params import accepted, bound, check_taken
from mcdist.methods.weighting.proposals import (
    Density,
    Function,
    Proposal,
    evaluate,
    functions_of,
    log_ratio,
)
from mcdist.records.kinds import LOG_WEIGHT, LOG_Z, WEIGHT, helper
from mcdist.records.outputs import Arrays, check_name
from mcdist.stats.weights import scaled, times

_BATCH = 2**10  # errors come from the spread between blocks, so even a short run needs several
_MOST_TARGETS = 1000
_STEP = 1e-5
_BEND = 1e-6  # a second difference of logp that shows a step too long
_SHORTENINGS = 4
_SLOPE = helper("slope", LOG_Z)


def reweight(
    f: Function | None,
    logp: Function,
    proposal: Any,
    over: Mapping[str, Any],
    normalized: bool = True,
    *,
    data: Any = None,
    batch_size: int | None = None,
    dims: Dims | None = None,
    coords: Coords | None = None,
) -> IID:
    """The mean of `f` along a parameter of the target, and its gradient, from one sample.

    Parameters
    ----------
    f, proposal, normalized
        As for `importance`. Each point is drawn, and given to `f`, once.
    logp : callable
        ``logp(x, theta, **params)``, where the parameter has the name used in `over`. It is also
        called just either side of each value, to differentiate it.
    over : dict
        One parameter and up to 1,000 values of it, as in ``{"theta": [0.5, 1.0, 1.5]}``.
    data : array, optional
        Independent observations along axis 0, shaped like the proposal's points. With
        ``normalized=False`` they give the Monte Carlo log likelihood, sum(logp(data) - log_z).
    batch_size, dims, coords
        As for `mcdist.IID`, but a batch has 1,024 samples.

    Returns
    -------
    mcdist.IID
        A job for `mcdist.run`, whose n counts samples.

    Notes
    -----
    `mcdist.curves` gives each output of `f`, ``log_z`` if not normalised, ``log_likelihood``, and
    the ``_gradient`` of each, along the parameter. Gradients assume that the target's support
    does not move with it.

    Examples
    --------
    >>> import mcdist
    >>> from scipy import stats
    >>> def logp(x, rate):
    ...     return -rate * x
    >>> job = mcdist.methods.reweight(lambda x: x, logp, stats.expon(), {"rate": [1, 2]}, False)
    >>> curves = mcdist.curves(mcdist.run(job, 10**5, seed=1))
    >>> curves["x"].values.round(1), curves["x_gradient"].values.round(0)
    (array([1. , 0.5]), array([-1., -0.]))
    """
    if f is not None:
        function("f", f)
    function("logp", logp)
    functions_of("proposal", proposal)
    if not isinstance(over, Mapping) or len(over) != 1:
        raise InputError(
            f"over must name one parameter and its values, as in {{'theta': [1, 2]}}, not "
            f"{over!r:.100}. Give any others to run, as params or sweep."
        )
    ((name, values),) = over.items()
    check_name(name, "parameter's")
    values = labels(f"over[{name!r}]", values)
    if isinstance(values[0], str) or len(values) > _MOST_TARGETS or not np.isfinite(values).all():
        raise InputError(f"over[{name!r}] must be at most {_MOST_TARGETS:,} finite numbers.")
    if not accepted(logp, over):
        raise InputError(f"logp must take an argument called {name!r}, as in logp(x, {name}).")
    if flag("normalized", normalized) and data is not None:
        raise InputError("data needs normalized=False: a normalised logp is its own likelihood.")
    size = _BATCH if batch_size is None else batch_size
    job = _Reweight(
        _Targets(f, logp, proposal, name, values), batch_size=size, dims=dims, coords=coords
    )
    job._data, job._settings = data, {"normalized": bool(normalized), "over": {name: values}}
    return job


@dataclass(frozen=True)
class _Targets:
    f: Any
    logp: Any
    proposal: Any
    name: str
    values: list[float]

    @property
    def __name__(self) -> str:
        return getattr(self.f, "__name__", "f")

    def densities(self, x: Any, n: int, params: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """Each target's log density and its slope in the parameter, shaped (target, point)."""
        given = accepted(self.logp, params)

        def at(value: float) -> np.ndarray:
            return Density("logp", lambda x: self.logp(x, **given, **{self.name: value}))(x, n)

        def beside(value: float) -> np.ndarray:
            try:
                with np.errstate(all="ignore"):
                    return at(value)
            except (ValueError, ArithmeticError):
                return np.full(n, np.nan)

        # A value that is 0, or 0 but for rounding, takes its scale from the others.
        least = 1e-3 * float(np.min(np.diff(sorted(self.values)), initial=1.0))
        logs, slopes = np.empty((2, len(self.values), n))
        for k, value in enumerate(self.values):
            step = _STEP * max(abs(value), least)
            logs[k], above, below = at(value), beside(value + step), beside(value - step)
            # The size of a value is only a guess at its scale: a location may be 1e6 +- 1.
            for _ in range(_SHORTENINGS):
                near_zero = 1e-9 * least < abs(value) < 1000 * step
                if step < 1e-11 * abs(value) or not _too_long(logs[k], above, below, near_zero):
                    break
                step = (value + step / 100) - value
                above, below = beside(value + step), beside(value - step)
            with np.errstate(invalid="ignore"):
                up, down = (above - logs[k]) / step, (logs[k] - below) / step
                # At the end of the parameter's range there is only one side.
                up, down = np.where(np.isnan(up), down, up), np.where(np.isnan(down), up, down)
                slopes[k] = (up + down) / 2
        return logs, slopes

    def __call__(self, rng: np.random.Generator, n: int, /, **params: Any) -> Arrays:
        x = self.proposal.sample(rng, n)
        logq, (logs, slopes) = self.proposal.logq(x, n), self.densities(x, n, params)
        log_weight = np.array([log_ratio(row, logq, x) for row in logs]).T
        reserved = (LOG_WEIGHT, LOG_Z, "log_likelihood", "ess", "pareto_k", self.name)
        values = values_of("f", evaluate(self.f, x, log_weight), n, reserved)
        return values | {LOG_WEIGHT: log_weight, _SLOPE: slopes.T}


def _too_long(logs: np.ndarray, above: np.ndarray, below: np.ndarray, near_zero: bool) -> bool:
    """Whether at most points logp bends within a step, or near 0 leaves the parameter's range."""
    with np.errstate(invalid="ignore"):
        bend = np.abs(above - 2 * logs + below)
        long = np.where(np.isfinite(bend), bend > _BEND + 1e-14 * np.abs(logs), near_zero)
    inside = np.isfinite(logs)
    return bool(2 * np.count_nonzero(long & inside) > np.count_nonzero(inside))


class _Reweight(IID):
    _fn: _Targets
    _data: Any
    _settings: dict[str, Any]

    def _check(self, params: Mapping[str, Any]) -> None:
        fn = self._fn
        if fn.name in params:
            raise InputError(f"{fn.name!r} is in over, so it cannot also be in params or sweep.")
        check_taken(params, [fn.f, fn.logp, *functions_of("proposal", fn.proposal)])
        bound(fn.logp, f"logp(x, {fn.name}, **params)", 1, {**params, fn.name: 0.0})

    def _prepare(self, params: Mapping[str, Any], pilot: Pilot) -> _Reweight:
        job, fn = copy.copy(self), self._fn
        f = None if fn.f is None else bound(fn.f, "f(x, **params)", 1, params)
        job._fn = dataclasses.replace(fn, f=f, proposal=Proposal.of(fn.proposal, params))
        if self._data is not None:
            data = np.atleast_1d(self._data)
            logs, slopes = (part.sum(axis=1) for part in fn.densities(data, len(data), params))
            if not np.isfinite(logs).all():
                value = fn.values[int(np.isfinite(logs).argmin())]
                raise InputError(f"logp is not finite for some of the data at {fn.name}={value}.")
            found = {"count": len(data), "logp": logs.tolist(), "slope": slopes.tolist()}
            job._settings = self._settings | {"data": found}
        return job

    def _estimator(self) -> dict[str, Any]:
        return {"kind": "reweight", **self._settings}

    def _tally(self, outputs: Arrays) -> tuple[Arrays, dict[str, Any]]:
        values = {k: v for k, v in outputs.items() if k not in (LOG_WEIGHT, _SLOPE)}
        check_axes(self, values)
        weight, exponent = scaled(outputs[LOG_WEIGHT])
        columns = {WEIGHT: weight, _SLOPE: times(weight, outputs[_SLOPE])}
        for name, value in values.items():
            columns[name] = times(weight, value[:, None])
            columns[helper("slope", name)] = times(columns[_SLOPE], value[:, None])
        return columns, {k: exponent.repeat(c[0, 0].size) for k, c in columns.items()}
