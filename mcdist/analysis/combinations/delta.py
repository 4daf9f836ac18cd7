"""Any smooth function of a run's means, with its error by the delta method."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcdist.analysis.checks.precision_met import Derived
from mcdist.analysis.combinations import tables
from mcdist.analysis.combinations.joint_means import Means, Origin
from mcdist.analysis.draws.columns import row_names
from mcdist.analysis.estimators.base import Estimate
from mcdist.analysis.findings import Finding
from mcdist.analysis.results.result import Result
from mcdist.arguments import check_level, function
from mcdist.errors import InputError
from mcdist.records.assembly.cut import cut
from mcdist.records.outputs import as_array, named
from mcdist.stats.combinations import norm

_STEP = 1 / 64  # standard errors: far above rounding, and far below any bend that matters
_PROBES = 16
_BENT = 0.3  # standard errors by which fn may typically leave its tangent


def delta(result: Any, fn: Callable[..., Any], *, level: float = 0.95) -> pd.DataFrame:
    """A function of the means, such as a ratio, with an error that allows for their covariance.

    Parameters
    ----------
    result : Result, or chains in any form that `summary` takes
        It need not have kept its draws. Chains are judged by batch means.
    fn : callable
        Either its arguments are named after variables, as in ``lambda x, y: x / y``, or it takes
        one dict, as in ``lambda m: m["x"] / m["y"]``. It gets their means, in their own shapes,
        and can ask for swept parameters in the same way. It returns a number, an array or a dict
        of these; an unnamed one is called ``x``. Its derivatives are taken numerically. An array
        keeps the labels of its axes if fn gives the same numbers for labelled xarray means.
    level : float
        The chance that the interval covers the true value.

    Returns
    -------
    pandas.DataFrame
        As from `summary`. ``mean`` is fn of the means, and ``sd`` is that of one draw's
        contribution to it.

    Warns
    -----
    MonteCarloWarning
        If fn is far from straight within the errors of the means, as a ratio is whose denominator
        may be 0. The error is then wrong.

    Examples
    --------
    >>> import mcdist
    >>> def moments(rng, n):
    ...     z = rng.exponential(2.0, n)
    ...     return {"z": z, "square": z**2}
    >>> result = mcdist.run(mcdist.IID(moments), 10**6, seed=1)
    >>> table = mcdist.delta(result, lambda z, square: {"variance": square - z**2})
    >>> round(float(table.loc["variance", "mean"]), 1), round(float(table["mcse"].iloc[0]), 2)
    (4.0, 0.01)
    """
    function("fn", fn)
    origin, level = Origin(result), check_level(level)
    parts, used = _each_cell(origin, fn, level)
    inherited = tables.problems(origin, used)
    return tables.finish(parts, origin.design, inherited, tables.effort(origin.record))


def derived(result: Any, fn: Callable[..., Any]) -> Derived:
    """What a stopping rule needs of `delta`, with no warnings."""
    origin = Origin(result)
    parts, used = _each_cell(origin, fn, 0.95)
    return Derived(tables.joined(parts, origin.design), used)


def _each_cell(
    origin: Origin, fn: Callable[..., Any], level: float
) -> tuple[list[Estimate], tuple[str, ...]]:
    """The rows of each cell, and the variables that fn used."""
    tables.need_means(origin, "delta")
    parts, record = [], origin.record
    used: dict[str, None] = {}
    for cell in range(len(origin.cells)):
        values = _Values(origin, cell)
        if record is not None and record.shapes:
            values = _Values(Origin(Result(cut(record, [cell]))), 0)
        call = _caller(fn, values)
        arrays = _outputs(call, values)
        if not values.means:
            raise InputError(f"fn uses none of the means. The variables are {list(origin.rows)}.")
        used |= dict.fromkeys(values.means)
        labels = _labels(call, values, arrays)
        names = [row for name in arrays for row in row_names(name, labels[name])]
        parts.append(_linearise(call, values, names, _flat(call, values), level))
    return parts, tuple(used)


class _Values(Mapping[str, Any]):
    """The means by name, and the swept parameters. It remembers which means were asked for."""

    def __init__(self, origin: Origin, cell: int) -> None:
        self.origin, self.cell = origin, cell
        self.means: dict[str, np.ndarray] = {}

    def __getitem__(self, name: str) -> Any:
        if name in self.origin.sweep:
            return self.origin.cells[self.cell][name]
        if name not in self.means:
            columns, shape = self.origin.find(name)
            self.means[name] = self.origin.means(self.cell, columns).mean.reshape(shape)
        return self.means[name].copy()[()]

    def __contains__(self, name: object) -> bool:
        return name in self.origin.rows or name in self.origin.sweep

    def __iter__(self) -> Iterator[str]:
        return iter(self.origin.rows)

    def __len__(self) -> int:
        return len(self.origin.rows)


class _Labelled(_Values):
    """The same, with arrays as xarray's, whose labels follow their elements through fn."""

    def __getitem__(self, name: str) -> Any:
        value = super().__getitem__(name)
        if not (axes := self.origin.axes.get(name)):
            return value
        coords = {axis: list(own) for axis, own in axes.items() if not isinstance(own, range)}
        return xr.DataArray(value, coords, list(axes))


Call = Callable[[_Values], Any]


def _caller(fn: Callable[..., Any], values: _Values) -> Call:
    """How to hand fn the means: by name if its arguments allow, and else as one dict."""
    try:
        slots = list(inspect.signature(fn).parameters.values())
    except (TypeError, ValueError):
        slots = []
    keywords = [s for s in slots if s.kind in (s.POSITIONAL_OR_KEYWORD, s.KEYWORD_ONLY)]
    names = [s.name for s in keywords if s.name in values]
    if any(s.kind is s.VAR_KEYWORD for s in slots):
        names = list(dict.fromkeys([*names, *values]))
    starred = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    needed = [s for s in slots if s.default is s.empty and s.kind not in starred]
    unmet = [s.name for s in needed if s not in keywords or s.name not in names]

    def by_name(values: _Values) -> Any:
        return fn(**{name: values[name] for name in names})

    if names and not unmet:
        if len(needed) == 1:
            try:
                _flat(by_name, _Values(values.origin, values.cell))
            except IndexError:  # as from m["x"], where a variable happens to be called m
                return fn
        return by_name
    if len(needed) != 1 or needed[0].kind is inspect.Parameter.KEYWORD_ONLY:
        raise _unusable(values, f"It asks for {unmet[0]!r}" if unmet else "It asks for none")
    try:
        _flat(fn, _Values(values.origin, values.cell))
    except (TypeError, AttributeError) as error:
        raise _unusable(values, f"Given the dict, it failed ({error})") from error
    return fn


def _unusable(values: _Values, fault: str) -> InputError:
    return InputError(
        f"fn must take arguments named after some of {list(values)}, or one dict of them, as in "
        f"lambda m: m[{next(iter(values))!r}] ** 2. {fault}."
    )


def _outputs(call: Call, values: _Values) -> dict[str, np.ndarray]:
    with np.errstate(all="ignore"):
        arrays = {name: as_array(name, value) for name, value in named(call(values)).items()}
    if not any(array.size for array in arrays.values()):
        raise InputError("fn returned nothing. Return a number, an array or a dict of these.")
    return arrays


def _flat(call: Call, values: _Values) -> np.ndarray:
    """The values of fn's rows."""
    return np.concatenate([a.ravel() for a in _outputs(call, values).values()], dtype=float)


def _labels(call: Call, values: _Values, arrays: dict[str, np.ndarray]) -> dict[str, list[Any]]:
    """The labels along each axis of each output: its positions, unless better ones are sure."""
    labels: dict[str, list[Any]] = {k: [*map(range, array.shape)] for k, array in arrays.items()}
    axes = [own for name in values.means for own in values.origin.axes.get(name, {}).values()]
    if not any(labels.values()) or all(isinstance(own, range) for own in axes):
        return labels
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            again = named(call(_Labelled(values.origin, values.cell)))
    except Exception:  # fn need only take NumPy's arrays
        return labels
    for name, array in arrays.items():
        found = again.get(name)
        alike = isinstance(found, xr.DataArray) and found.shape == array.shape
        if found is not None and alike and np.allclose(found.values, array, 1e-9, 0, True):
            indexes = [found.get_index(dim) for dim in found.dims]
            labels[name] = [list(i) if i.is_unique else range(len(i)) for i in indexes]
    return labels


def _linearise(
    call: Call, values: _Values, names: list[str], value: np.ndarray, level: float
) -> Estimate:
    used = dict(values.means)
    asked = np.concatenate([values.origin.find(name)[0] for name in used])
    columns, places = np.unique(asked, return_inverse=True)
    means = values.origin.means(values.cell, columns)
    ends = np.cumsum([mean.size for mean in used.values()])

    def at(point: np.ndarray) -> np.ndarray:
        for (name, mean), part in zip(used.items(), np.split(point[places], ends), strict=False):
            values.means[name] = part.reshape(mean.shape)
        try:
            return _flat(call, values)
        except (ArithmeticError, ValueError):  # a step took it outside its domain
            return np.full(len(value), np.nan)

    factor = means.factor()[0]
    slopes = _slopes(at, means, np.maximum(norm(factor), means.grain), len(value))
    smooth = np.isfinite(slopes).all(axis=1) & np.isfinite(value)
    if not means.finite.all():  # which rows the bad means spoil
        smooth &= at(np.where(means.finite, means.mean, 1.0)) == value
    slopes[~smooth] = 0.0
    error = means.error(slopes)
    bent = _bends(at, means.mean, factor, slopes, value)
    with np.errstate(all="ignore"):
        noise = 64 * tables.ROUNDING * (np.abs(value) + np.abs(slopes) @ _sizes(means))
    grain = np.abs(slopes * means.grain).max(axis=1)
    found = tables.rows(names, value, error, grain, level)
    found.table.loc[~smooth, ["sd", "mcse", "ci_low", "ci_high"]] = np.nan
    findings = list(found.findings)
    for i in np.flatnonzero(~smooth):
        message = "fn is not finite at the means or just beside them, so it has no error."
        findings.append(Finding("nonfinite", names[i], message))
    straight = bent <= np.maximum(_BENT * np.maximum(error.mcse, grain), noise)
    for i in np.flatnonzero(smooth & ~straight & ~np.isnan(error.mcse)):
        message = (
            "fn is far from straight within the errors of the means, so its own error cannot be "
            "trusted. That happens near a zero denominator, a kink or a flat point. Run longer."
        )
        findings.append(Finding("nonlinear", names[i], message))
    return Estimate(found.table, findings)


def _sizes(means: Means) -> np.ndarray:
    return np.where(means.finite, np.abs(means.mean), 0.0)


def _slopes(
    at: Callable[[np.ndarray], np.ndarray], means: Means, errors: np.ndarray, rows: int
) -> np.ndarray:
    """fn's derivatives by central differences, shaped (row, column); 0 for exact means."""
    slopes = np.zeros((rows, len(errors)))
    steps = np.maximum(_STEP * errors, 256 * tables.ROUNDING * _sizes(means))
    for j in np.flatnonzero(errors > 0):
        above, below = means.mean.copy(), means.mean.copy()
        above[j] += steps[j]
        below[j] -= steps[j]
        with np.errstate(all="ignore"):
            slopes[:, j] = (at(above) - at(below)) / (above[j] - below[j])
    return slopes


def _bends(
    at: Callable[[np.ndarray], np.ndarray],
    mean: np.ndarray,
    factor: np.ndarray,
    slopes: np.ndarray,
    value: np.ndarray,
) -> np.ndarray:
    """How far fn typically lies from its tangent, where other runs would have put the means."""
    # A fixed seed, so that the same result always gets the same verdict.
    normals = np.random.default_rng(0).standard_normal((_PROBES, factor.shape[1]))
    moves = normals / np.sqrt((normals**2).mean(axis=0)) @ factor.T
    with np.errstate(all="ignore"):
        misses = [at(mean + move) - value - slopes @ move for move in (*moves, *-moves)]
    return norm(np.column_stack(misses)) / np.sqrt(len(misses))
