"""The job of samples that carry weights."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mcdist.arguments import flag, function
from mcdist.errors import InputError, OutputError
from mcdist.jobs.base import Coords, Dims, Pilot, check_call
from mcdist.jobs.iid import IID
from mcdist.jobs.method_outputs import check_axes, values_of
from mcdist.jobs.pilot import successes
from mcdist.records.kinds import LOG_WEIGHT, LOG_Z, PEAKS, WEIGHT, helper
from mcdist.records.outputs import Arrays, named, snapshot, stack
from mcdist.stats.weights import LARGEST_LOG, scaled, times

BATCH = 2**12
"""Less than a plain job's, since tails are judged from a fixed number of blocks a batch."""

RESERVED = (LOG_WEIGHT, LOG_Z)

_PILOT_SAMPLES, _PILOT_REPLICATES = 256, 5
_WIDE = 32  # with more columns than this, too few blocks are streamed to judge the weights' tail
_PEAKS = 64
_DWARFED = 1e-60  # weights this far below a batch's greatest would vanish once squared and merged


def weighted(
    simulate: Callable[..., Any],
    normalized: bool = True,
    *,
    vectorized: bool = True,
    batch_size: int | None = None,
    keep: bool | None = None,
    dims: Dims | None = None,
    coords: Coords | None = None,
) -> IID:
    """Importance sampling by a simulator that works out its own log weight.

    Parameters
    ----------
    simulate : callable
        ``simulate(rng, n, **params) -> (values, log_weight)``. `values` is an array or a dict of
        arrays with n samples along axis 0, and `log_weight` is log p - log q for each, or -inf.
        One dict that includes ``"log_weight"`` does as well.
    normalized : bool
        True if the weight is the exact likelihood ratio: the estimate is the mean of weight x
        value. False if it is known up to a constant: the estimate is self-normalised, and the
        row ``log_z`` is the log of the mean weight.
    vectorized : bool
        If False, ``simulate(rng, **params)`` returns one replicate and its log weight.
    batch_size, keep, dims, coords
        As for `mcdist.IID`, but a vectorized batch has 4,096 samples.

    Returns
    -------
    mcdist.IID
        A job for `mcdist.run`, whose n counts samples.

    Notes
    -----
    The summary and the checks are those of `importance`.

    Examples
    --------
    >>> import mcdist
    >>> def beyond_four(rng, n):
    ...     z = rng.normal(4, 1, n)
    ...     return z > 4, 8 - 4 * z
    >>> result = mcdist.run(mcdist.methods.weighted(beyond_four), 10**6, seed=1)
    >>> f"{result.summary().loc['x', 'mean']:.1e}"
    '3.2e-05'
    """
    function("simulate", simulate)
    if batch_size is None and flag("vectorized", vectorized):
        batch_size = BATCH
    options: dict[str, Any] = dict(batch_size=batch_size, keep=keep, dims=dims, coords=coords)
    return _Simulated(_Simulator(simulate), normalized, vectorized=vectorized, **options)


def log_weights(what: str, values: Any, n: int | None) -> np.ndarray:
    """The log weights of `n` samples, or of one, which may be -inf but not NaN or +inf."""
    array = np.asarray(values)
    if array.dtype.kind not in "iuf" or array.shape != (() if n is None else (n,)):
        each = "one real number" if n is None else f"one real number for each of the {n} samples"
        raise OutputError(f"{what} must be {each}, not {array.dtype} of shape {array.shape}.")
    if not (top := array.max()) < LARGEST_LOG:
        raise InputError(
            f"{what} is {top:g} for a sample. It must be a number below {LARGEST_LOG:g}, or -inf "
            "for a weight of 0."
        )
    return array.astype(float, copy=False)


class Weighted(IID):
    """A job whose function returns unweighted values and `log_weight`."""

    def __init__(self, fn: Callable[..., Any], normalized: bool, **options: Any) -> None:
        super().__init__(fn, **options)
        self._normalized = flag("normalized", normalized)
        self._settings: dict[str, Any] = {}
        self._centres: Arrays = {}

    def _estimator(self) -> dict[str, Any]:
        centres = {name: centre.ravel().tolist() for name, centre in self._centres.items()}
        settings = {"normalized": self._normalized, "centres": centres, **self._settings}
        return {"kind": "importance", **settings}

    def _prepare(self, params: Mapping[str, Any], pilot: Pilot) -> Weighted:
        """Find the values that are far from 0, whose sums of squares would lose their spread."""
        if self._normalized or (values := self._glimpse(params, pilot)) is None:
            return self
        job, alive = copy.copy(self), values.pop(LOG_WEIGHT) > -np.inf
        centres = {name: _centre(v[alive] if alive.any() else v) for name, v in values.items()}
        job._centres = {name: centre for name, centre in centres.items() if centre.any()}
        events = [name for name, value in values.items() if value.dtype == bool]
        job._settings = self._settings | {"events": events}
        return job

    def _glimpse(self, params: Mapping[str, Any], pilot: Pilot) -> Arrays | None:
        """A few samples. Their failures are left for the run, which says where they happen."""
        fn, tries = self._fn, _PILOT_REPLICATES
        with warnings.catch_warnings(action="ignore"):
            if self._vectorized:
                size = min(max(self._batch_size, tries), _PILOT_SAMPLES)
                return next(successes(lambda i: fn(pilot(i), size, **params), tries), None)
            rows = list(successes(lambda i: snapshot(fn(pilot(i), **params)), tries))
        return stack(rows) if rows else None

    def _tally(self, outputs: Arrays) -> tuple[Arrays, dict[str, Any]]:
        check_axes(self, outputs)
        log_weight = outputs[LOG_WEIGHT]
        weight, exponent = scaled(log_weight)
        columns, exponents = {WEIGHT: weight}, {WEIGHT: exponent}
        for name, values in outputs.items():
            if name == LOG_WEIGHT:
                continue
            if self._normalized:
                found = _plain(name, values, log_weight, weight, exponent)
            else:
                found = _centred(name, values - self._centres.get(name, 0.0), weight, exponent)
            for key, (column, power) in found.items():
                columns[key], exponents[key] = column, power
        if self._batch_size >= _PEAKS and sum(c[0].size for c in columns.values()) > _WIDE:
            peaks = np.zeros(_PEAKS)
            starts = np.unique(np.arange(_PEAKS) * len(weight) // _PEAKS)
            peaks[: len(starts)] = np.maximum.reduceat(weight, starts)
            columns[PEAKS] = np.broadcast_to(peaks, (len(weight), _PEAKS))
            exponents[PEAKS] = exponent
        return columns, exponents


def _plain(
    name: str, values: np.ndarray, log_weight: np.ndarray, weight: np.ndarray, exponent: Any
) -> dict[str, tuple[np.ndarray, Any]]:
    """Weight x value and its size, each with its exponent."""
    product = times(weight, values)
    size = np.abs(product)
    if size.max(axis=0).min() < _DWARFED:
        # The weights that count may be dwarfed by those where the value is 0.
        spread = log_weight.reshape(-1, *[1] * (values.ndim - 1))
        weight, exponent = scaled(np.where(values == 0, -np.inf, spread))
        product, exponent = times(weight, values), exponent.ravel()
        size = np.abs(product)
    return {name: (product, exponent), helper("size", name): (size, exponent)}


def _centred(
    name: str, values: np.ndarray, weight: np.ndarray, exponent: Any
) -> dict[str, tuple[np.ndarray, Any]]:
    """The products from which the delta method's error and the target's spread follow."""
    product = times(weight, values)
    return {
        name: (product, exponent),
        helper("cross", name): (times(weight, product), 2 * exponent),
        helper("square", name): (times(product, values), exponent),
    }


def _centre(values: np.ndarray) -> np.ndarray:
    """For each element its median, if the values crowd round that far from 0; otherwise 0."""
    ranked = np.sort(np.where(np.isfinite(values), values, np.nan).astype(float), axis=0)
    count = np.isfinite(ranked).sum(axis=0, keepdims=True)
    low, median, high = (
        np.take_along_axis(ranked, np.maximum(count - 1, 0) * k // 4, axis=0)[0] for k in (1, 2, 3)
    )
    return np.where(np.abs(median) / 16 > high - low, median, 0.0)


class _Simulator:
    """The user's simulator, with its pair turned into named outputs."""

    def __init__(self, simulate: Callable[..., Any]) -> None:
        self.simulate = simulate
        self.__name__ = getattr(simulate, "__name__", "simulate")

    def __call__(self, rng: np.random.Generator, /, *size: int, **params: Any) -> Arrays:
        output = self.simulate(rng, *size, **params)
        if LOG_WEIGHT in named(output):
            values: Any = dict(named(output))
            log_weight = values.pop(LOG_WEIGHT)
        elif isinstance(output, tuple) and len(output) == 2:
            values, log_weight = output
        else:
            raise OutputError(
                "simulate must return a pair (values, log_weight), or a dict that includes "
                f"'log_weight', not {type(output).__name__}."
            )
        n = size[0] if size else None
        found = values_of("simulate", values, n, RESERVED)
        return found | {LOG_WEIGHT: log_weights("The log weight", log_weight, n)}


class _Simulated(Weighted):
    _fn: _Simulator

    def _check(self, params: Mapping[str, Any]) -> None:
        if self._vectorized:
            hint = "If it makes one replicate a call, pass vectorized=False."
            check_call(self._fn.simulate, "simulate(rng, n, **params)", 2, params, hint)
        else:
            check_call(self._fn.simulate, "simulate(rng, **params)", 1, params)
