"""The table of a simulation study: how each estimator does in each scenario."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mcdist.analysis.checks.job_warnings import warning_findings
from mcdist.analysis.checks.summary import omits
from mcdist.analysis.draws.inputs import choose, record_of, warn_of_failures
from mcdist.analysis.estimators.base import Cell, axis_labels
from mcdist.analysis.findings import printable
from mcdist.arguments import check_level
from mcdist.errors import InputError, spelt, warn
from mcdist.records.cells import words
from mcdist.records.record import Record
from mcdist.stats import performance as measures

_COLUMNS = ["mean", "mcse", "ci_low", "ci_high", "nonfinite"]


def performance(
    result: Any,
    estimate: str,
    truth: Any,
    *,
    se: str | None = None,
    interval: Sequence[str] | None = None,
    level: float = 0.95,
    nan: str = "propagate",
) -> pd.DataFrame:
    """An estimator's bias, spread, coverage and power, each with its Monte Carlo error.

    Parameters
    ----------
    result : Result
        Of an `IID` job that kept its draws, as one with ``vectorized=False`` does by default.
    estimate : str
        The output that holds each replicate's estimate, or an array of them.
    truth : float, array, str or callable
        The true value, the name of the swept parameter that holds it, or a function of the swept
        parameters that it names, which is given an object's label in place of the object. An
        array has one for each element of `estimate`.
    se : str, optional
        The output that holds the estimate's standard error.
    interval : (str, str), optional
        The outputs that hold the ends of its interval. By default, the normal one from `se`.
    level : float
        The nominal coverage of that normal interval.
    nan : {"propagate", "omit"}
        With "omit", each measure uses the replicates in which what it needs is finite.

    Returns
    -------
    pandas.DataFrame
        Indexed by ``measure``, any axes of the output, and any swept parameters. The measures are
        ``bias``, ``empirical_se`` (the spread of the estimates) and ``rmse``; with `se`,
        ``model_se`` (its root mean square); and with either option, ``coverage`` and ``power``
        (how often the interval leaves out 0). The columns are the measure as ``mean``, its
        ``mcse``, a 95% interval for it, and the count ``nonfinite`` if there are any.

    Examples
    --------
    >>> import mcdist
    >>> def trial(rng):
    ...     x = rng.normal(1.0, 2.0, size=5)
    ...     return {"mean": x.mean(), "se": x.std(ddof=1) / 5**0.5}
    >>> result = mcdist.run(mcdist.IID(trial, vectorized=False), 2000, seed=1, workers=1)
    >>> table = mcdist.performance(result, "mean", 1.0, se="se")
    >>> bool(table.loc["coverage", "ci_high"] < 0.95)  # five values need Student's interval
    True
    """
    z = special.ndtri((1 + check_level(level)) / 2)
    omit = omits(nan)
    record = _study(result)
    roles = _roles(record, estimate, se, interval)
    spec, variable = record.spec, next(v for v in record.layout.variables if v.name == estimate)
    levels = {
        "measure": [],
        **dict(zip(spec.axes(variable), axis_labels(spec, variable), strict=True)),
    }
    levels |= {name: [*map(spelt, values)] for name, values in spec.design.factors.items()}
    rows: dict[tuple[int, ...], tuple[float, ...]] = {}
    order: dict[str, int] = {}
    for index in range(spec.cells):
        outputs = _replicates(Cell(record, index), roles)
        shape = outputs["estimate"].shape[1:]
        true = _truth(truth, spec.design.labels(index), shape)
        for at in itertools.product(*map(range, shape)):
            own = {role: np.moveaxis(values, 0, -1)[at] for role, values in outputs.items()}
            for name, measure, values in _inputs(own, float(true[at]), z):
                finite = np.isfinite(values)
                known = finite.any() and (omit or finite.all())
                figures = measure(values[finite]) if known else measures.UNKNOWN
                key = order.setdefault(name, len(order)), *at, index
                rows[key] = (*figures, len(values) - finite.sum())
    keys = np.array(sorted(rows))
    table = pd.DataFrame([rows[key] for key in sorted(rows)], columns=_COLUMNS)
    levels["measure"] = list(order)
    codes = [*keys[:, :-1].T, *spec.design.codes[keys[:, -1]].T]
    labels = pd.MultiIndex([*map(list, levels.values())], codes, names=list(levels))
    table.index = labels if labels.nlevels > 1 else labels.get_level_values(0)
    _warn(record, int(table["nonfinite"].max()), omit)
    return table if table["nonfinite"].any() else table.drop(columns="nonfinite")


def _study(result: Any) -> Record:
    record = record_of(result)
    if record is None or record.spec.kind != "iid" or not record.spec.direct:
        raise InputError("performance needs the result of an IID job, a replicate for each trial.")
    if not record.moments.count.any():
        raise InputError("There are no replicates yet. Resume the run, or see result.failures.")
    if not record.draws:
        raise InputError("performance needs each replicate's values. Run the job with keep=True.")
    return record


def _roles(record: Record, estimate: Any, se: Any, interval: Any) -> dict[str, str]:
    """The name of the output that plays each part."""
    roles = {"estimate": estimate} | ({} if se is None else {"se": se})
    if interval is not None:
        if not isinstance(interval, tuple | list) or len(interval) != 2:
            raise InputError(f"interval must name two outputs, low then high, not {interval!r}.")
        roles |= {"low": interval[0], "high": interval[1]}
    shapes = {variable.name: variable.shape for variable in record.layout.variables}
    for role, name in roles.items():
        if not isinstance(name, str):
            raise InputError(f"{role} must be the name of an output, one of {list(shapes)}.")
        choose(shapes, name)
        if shapes[name] != shapes[estimate]:
            raise InputError(
                f"{name!r} has shape {shapes[name]} and {estimate!r} has {shapes[estimate]}. "
                "Return one for each estimate."
            )
    if "measure" in {*record.spec.design.factors, *record.spec.dims.get(estimate, ())}:
        raise InputError("The table's index has a level 'measure'. Rename the parameter or axis.")
    return roles


def _replicates(cell: Cell, roles: dict[str, str]) -> dict[str, np.ndarray]:
    """Each part's values, shaped (replicate, ...), less the placeholders of failures."""
    real = slice(None) if cell.succeeded is None else cell.succeeded
    return {
        role: np.asarray(cell.record.draws[name][cell.index, 0], float)[real]
        for role, name in roles.items()
    }


def _truth(truth: Any, cell: dict[str, Any], shape: tuple[int, ...]) -> np.ndarray:
    value = truth
    if isinstance(truth, str):
        if truth not in cell:
            raise InputError(f"truth names {truth!r}, but the swept parameters are {list(cell)}.")
        value = cell[truth]
    elif callable(truth):
        value = _called(truth, cell)
    try:
        true = np.broadcast_to(np.asarray(value, float), shape)
    except (TypeError, ValueError):
        true = np.array(np.nan)
    if not np.isfinite(true).all():
        raise InputError(
            f"truth must be a finite number, or an array of them shaped {shape}, not "
            f"{value!r:.100}{f' at {words(cell)}' * bool(cell)}."
        )
    return true


def _called(fn: Callable[..., Any], cell: dict[str, Any]) -> Any:
    """It is given the swept parameters that it names, or all of them as a dict called `cell`."""
    given = {"cell": dict(cell)} | cell
    parameters = inspect.signature(fn).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    if lacking := [p.name for p in named if p.default is p.empty and p.name not in given]:
        raise InputError(
            f"truth takes {lacking[0]!r}, but the swept parameters are {list(cell)}. Name those "
            "that it needs, or take them all as a dict called cell."
        )
    rest = cell if any(p.kind is p.VAR_KEYWORD for p in parameters) else {}
    return fn(**rest | {p.name: given[p.name] for p in named if p.name in given})


def _inputs(
    own: dict[str, np.ndarray], true: float, z: float
) -> Iterator[tuple[str, Callable[[np.ndarray], measures.Measure], np.ndarray]]:
    """Each measure, with a value for each replicate that is not finite if it cannot be used."""
    estimate = own["estimate"]
    yield "bias", measures.mean, estimate - true
    yield "empirical_se", measures.spread, estimate
    yield "rmse", measures.root_mean_square, estimate - true
    if "se" in own:
        yield "model_se", measures.root_mean_square, own["se"]
    if "low" in own:
        low, high = own["low"], own["high"]
    elif "se" in own:
        reach = np.where(np.isfinite(own["se"]) & np.isfinite(estimate), z * own["se"], np.nan)
        low, high = estimate - reach, estimate + reach
    else:
        return
    if (low > high).any():
        raise InputError("Some intervals run backwards. Name the low end first, and keep se >= 0.")
    missing = np.isnan(low) | np.isnan(high)
    yield "coverage", measures.share, np.where(missing, np.nan, (low <= true) & (true <= high))
    yield "power", measures.share, np.where(missing, np.nan, (low > 0) | (high < 0))


def _warn(record: Record, nonfinite: int, omit: bool) -> None:
    warn_of_failures(record)
    if first := next((f for f in warning_findings(record) if not f.note), None):
        warn(printable(first.message))
    if nonfinite:
        outcome = (
            "were left out. That can bias the measures, since they seldom strike at random."
            if omit
            else "leave those measures NaN. Find the cause, or pass nan='omit'."
        )
        warn(f"Up to {nonfinite:,} replicates in a row of the table are not finite, and {outcome}")
