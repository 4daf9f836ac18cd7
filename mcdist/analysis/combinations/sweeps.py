"""Differences and derivatives along a sweep, with the errors that common random numbers give."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mcdist.analysis.combinations.contrasts import Contrasts
from mcdist.analysis.draws.inputs import record_of
from mcdist.analysis.estimators.base import Estimate
from mcdist.analysis.findings import Finding, listed
from mcdist.arguments import check_level, flag, whole
from mcdist.errors import InputError

Sweep = dict[str, list[Any]]

_WIDER = 5  # points from which the bias of a central difference is judged


def difference(
    result: Any,
    of: str | Mapping[str, Any] | None = None,
    baseline: Any = None,
    *,
    successive: bool = False,
    var_names: str | Iterable[str] | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Cells of a sweep less a baseline cell, with the error of each difference.

    With common random numbers the cells' errors largely cancel, so the error is taken from their
    paired draws, or paired batches if the draws were not kept.

    Parameters
    ----------
    result : Result
        Of an IID job or of chains, run with ``sweep=``.
    of : str or dict, optional
        A swept parameter, each of whose values is compared with `baseline`; it may be left out if
        there is only one. Or one cell, such as ``{"rate": 2.0, "rule": "fifo"}``.
    baseline : value or dict, optional
        The value to subtract, by default the first. If `of` is a cell, another cell.
    successive : bool
        Subtract from each value the one before it, in place of a baseline.
    var_names : str or list of str, optional
    level : float
        The chance that an interval covers the true difference.

    Returns
    -------
    pandas.DataFrame
        As from `summary`, less the baseline's rows. ``gain`` is the factor by which pairing
        lowered the variance.

    Examples
    --------
    >>> import mcdist
    >>> job = mcdist.IID(lambda rng, n, scale: rng.exponential(scale, n))
    >>> result = mcdist.run(job, 10**5, seed=1, sweep={"scale": [1.0, 1.1]})
    >>> row = mcdist.difference(result).loc["x", 1.1]
    >>> round(float(row["mean"]), 2), round(float(row.mcse), 4)
    (0.1, 0.0003)
    """
    sweep, level = _sweep(result, "difference"), check_level(level)
    if flag("successive", successive) and (baseline is not None or isinstance(of, Mapping)):
        raise InputError("successive=True takes a parameter's name, and no baseline.")
    pairs: list[tuple[dict[str, int], dict[str, int]]]
    if isinstance(of, Mapping):
        if not isinstance(baseline, Mapping) or set(baseline) != set(of) or not of:
            raise InputError(
                f"To subtract from the cell {dict(of)}, give baseline as a dict with the same keys."
            )
        first, second = ({k: _place(sweep, k, cell[k]) for k in of} for cell in (of, baseline))
        if first == second:
            raise InputError(f"The cell and its baseline are both {dict(of)}. Change one.")
        shown = {name: values for name, values in sweep.items() if name not in of}
        pairs = [(place | first, place | second) for place in _places(sweep, shown)]
    else:
        name = _axis(sweep, of)
        if isinstance(baseline, Mapping) and list(baseline) == [name]:
            baseline = baseline[name]
        base = 0 if baseline is None else _place(sweep, name, baseline)
        shown = sweep | {name: [value for i, value in enumerate(sweep[name]) if i != base]}
        pairs = [
            (place, place | {name: place[name] - 1 if successive else base})
            for place in _places(sweep, shown)
        ]
    contrasts = Contrasts(result, var_names, level)
    signs = np.array([1.0, -1.0])
    parts = [contrasts.of([_cell(sweep, place) for place in pair], signs) for pair in pairs]
    return contrasts.finish(parts, shown)


def derivative(
    result: Any,
    along: str | None = None,
    *,
    order: int = 1,
    var_names: str | Iterable[str] | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """The slope of each mean along a swept parameter, by central differences with paired errors.

    It is given at each value that has a neighbour on both sides, from the parabola through the
    three, so the values need be neither even nor in order. Just two values give their midpoint.

    Parameters
    ----------
    result : Result
        Of an IID job or of chains, run with ``sweep=``.
    along : str, optional
        The parameter. It may be left out if only one is swept.
    order : {1, 2}
        The first derivative or the second.
    var_names : str or list of str, optional
    level : float
        The chance that an interval covers the true central difference.

    Returns
    -------
    pandas.DataFrame
        As from `difference`. The interval holds the Monte Carlo error alone. With four values or
        more, ``bias`` estimates the error that is due to the size of the step.

    Warns
    -----
    MonteCarloWarning
        If that bias is clearly more than half of ``mcse``, or if no sample changed, as when none
        met a jump.

    Examples
    --------
    >>> import mcdist
    >>> job = mcdist.IID(lambda rng, n, sd: rng.normal(0, sd, n) ** 2)
    >>> result = mcdist.run(job, 10**6, seed=1, sweep={"sd": [0.99, 1.0, 1.01]})
    >>> round(float(mcdist.derivative(result).loc[("x", 1.0), "mean"]), 1)
    2.0
    """
    sweep, level = _sweep(result, "derivative"), check_level(level)
    name, order = _axis(sweep, along), whole("order", order, 1, 2)
    values = sweep[name]
    if any(isinstance(value, str | bool) or not math.isfinite(value) for value in values):
        raise InputError(
            f"A derivative needs finite numbers, but {name!r} takes {listed(map(repr, values))}. "
            "Use mcdist.difference."
        )
    if len(values) <= order:
        raise InputError(f"A second derivative needs three values of {name!r}, and there are two.")
    ranked = np.argsort(values)
    grid = np.array(values, float)[ranked]
    centres = [values[i] for i in ranked[1:-1]] or [float(grid.mean())]
    contrasts, parts = Contrasts(result, var_names, level), []
    for place in _places(sweep | {name: centres}, sweep | {name: centres}):
        i = place[name]

        def slope(span: slice, weights: np.ndarray, place: dict[str, int] = place) -> Estimate:
            return contrasts.of([_cell(sweep, place | {name: k}) for k in ranked[span]], weights)

        near = slice(i, i + 3)
        weights = _stencil(grid[near] - centres[i], order)
        found = _unmet_jumps(slope(near, weights), contrasts.inherited, name)
        if len(grid) > 3:
            start = max(0, min(i - 1, len(grid) - _WIDER))
            wide = slice(start, start + _WIDER)
            excess = -_stencil(grid[wide] - centres[i], order)
            excess[i - start : i - start + 3] += weights
            found = _with_bias(found, slope(wide, excess).table, name)
        parts.append(found)
    return contrasts.finish(parts, sweep | {name: centres})


def _stencil(offsets: np.ndarray, order: int) -> np.ndarray:
    """The weights that give this derivative at 0 of the polynomial through the points."""
    unit = np.abs(offsets).max()
    weights = []
    for k, offset in enumerate(offsets / unit):
        others = np.delete(offsets / unit, k)
        weights.append(np.poly(others)[-1 - order] / np.prod(offset - others))
    return np.array(weights) * math.factorial(order) / unit**order


def _unmet_jumps(found: Estimate, inherited: Iterable[Finding], name: str) -> Estimate:
    """A slope of exactly 0 is a problem, since so small a step may carry no sample over a jump."""
    flat = {f.variable for f in found.findings if f.code == "no_effect"}
    zeros = found.table.index[found.table["mean"] == 0]
    flat |= {f.variable for f in inherited if f.code == "no_hits" and f.variable in zeros}
    message = (
        f"No sample differs along {name}, so the slope is 0. If {name} acts through a jump, as on "
        "an event or a count, none met it and the true slope may be far from 0: take wider steps "
        f"or run longer. If {name} has no effect on it, leave it out with var_names."
    )
    kept = [finding for finding in found.findings if finding.code != "no_effect"]
    rows = [row for row in found.table.index if row in flat]
    return Estimate(found.table, [*kept, *(Finding("no_effect", row, message) for row in rows)])


def _with_bias(found: Estimate, bias: pd.DataFrame, name: str) -> Estimate:
    frame = found.table.assign(bias=bias["mean"])
    large = bias["mean"].abs() - 2 * (bias["ci_high"] - bias["ci_low"]) / 2 > frame["mcse"] / 2
    findings = [
        Finding(
            "coarse_grid",
            row,
            f"The step in {name} biases the derivative by about {frame.at[row, 'bias']:.2g}, "
            f"which its error of {frame.at[row, 'mcse']:.2g} leaves out. Sweep closer values.",
        )
        for row in frame.index[large]
    ]
    return Estimate(frame, [*found.findings, *findings])


def _sweep(result: Any, who: str) -> Sweep:
    record = record_of(result)
    if record is None or not record.spec.sweep:
        raise InputError(
            f"{who} needs the result of a run with a sweep, as from run(job, n, sweep={{'rate': "
            "[1.0, 1.1]}). For separate runs see mcdist.compare, and for two outputs mcdist.delta."
        )
    return record.spec.sweep


def _known(sweep: Sweep, name: Any) -> None:
    if not isinstance(name, str) or name not in sweep:
        raise InputError(
            f"{name!r} is not a swept parameter. Name one of {list(sweep)}; outputs are chosen "
            "with var_names."
        )


def _axis(sweep: Sweep, name: Any) -> str:
    if name is None:
        varied = [name for name, values in sweep.items() if len(values) > 1] or list(sweep)[:1]
        if len(varied) > 1:
            raise InputError(f"Several parameters are swept. Name one of {varied}.")
        name = varied[0]
    _known(sweep, name)
    if len(sweep[name]) < 2:
        raise InputError(f"{name!r} takes only one value. Sweep two or more.")
    return name


def _place(sweep: Sweep, name: str, value: Any) -> int:
    """Where a value is in the sweep. A float may be off by rounding, as 0.3 is from 3 * 0.1."""
    _known(sweep, name)
    values = sweep[name]
    if np.isscalar(value) and value in values:
        return values.index(value)
    if isinstance(value, float) and not isinstance(values[0], str):
        nearest = int(np.abs(np.subtract(values, value)).argmin())
        if math.isclose(values[nearest], value, rel_tol=1e-12):
            return nearest
    raise InputError(f"{name!r} never takes {value!r}, only {listed(map(repr, values), 12)}.")


def _places(sweep: Sweep, shown: Sweep) -> list[dict[str, int]]:
    """Each combination of the values in `shown`, in C order, as places along the sweep."""
    places: list[dict[str, int]] = [{}]
    for name, values in shown.items():
        index = {value: i for i, value in enumerate(sweep[name])}
        places = [place | {name: index[value]} for place in places for value in values]
    return places


def _cell(sweep: Sweep, place: Mapping[str, int]) -> int:
    shape = [len(values) for values in sweep.values()]
    return int(np.ravel_multi_index([place[name] for name in sweep], shape))
