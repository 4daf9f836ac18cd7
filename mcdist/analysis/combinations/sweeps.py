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
from mcdist.records.cells import Design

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
        Variables, or rows such as ``"theta[0]"``. By default all.
    level : float
        The chance that an interval covers the true difference.

    Returns
    -------
    pandas.DataFrame
        As from `summary`, less the baseline's rows. ``gain`` is the factor by which pairing
        lowered the variance. In a table of cells, a row with no partner is left out.

    Examples
    --------
    >>> import mcdist
    >>> job = mcdist.IID(lambda rng, n, scale: rng.exponential(scale, n))
    >>> result = mcdist.run(job, 10**5, seed=1, sweep={"scale": [1.0, 1.1]})
    >>> row = mcdist.difference(result).loc["x", 1.1]
    >>> round(float(row["mean"]), 2), round(float(row.mcse), 4)
    (0.1, 0.0003)
    """
    design, level = _design(result, "difference"), check_level(level)
    sweep = design.factors
    if flag("successive", successive) and (baseline is not None or isinstance(of, Mapping)):
        raise InputError("successive=True takes a parameter's name, and no baseline.")
    pairs: list[tuple[int, int]] = []
    if isinstance(of, Mapping):
        if not isinstance(baseline, Mapping) or set(baseline) != set(of) or not of:
            raise InputError(
                f"To subtract from the cell {dict(of)}, give baseline as a dict with the same keys."
            )
        first, second = ({k: _place(sweep, k, cell[k]) for k in of} for cell in (of, baseline))
        if first == second:
            raise InputError(f"The cell and its baseline are both {dict(of)}. Change one.")
        ends = tuple(first.values()), tuple(second.values())
        lines = _lines(design, list(of))
        pairs = [(line[ends[0]], line[ends[1]]) for line in lines if line.keys() >= {*ends}]
        varied, hidden = list(of), list(of)
    else:
        name = _axis(sweep, of)
        if isinstance(baseline, Mapping) and list(baseline) == [name]:
            baseline = baseline[name]
        base = 0 if baseline is None else _place(sweep, name, baseline)
        for line in _lines(design, [name]):
            if successive:
                cells = [line[place] for place in sorted(line)]
                pairs += zip(cells[1:], cells, strict=False)
            elif (base,) in line:
                pairs += [(cell, line[base,]) for place, cell in line.items() if place != (base,)]
        varied, hidden = [name], []
    if not pairs:
        raise _no_partners(varied)
    pairs.sort()
    contrasts, signs = Contrasts(result, var_names, level), np.array([1.0, -1.0])
    parts = [contrasts.of(pair, signs) for pair in pairs]
    shown = [design.labels(cell) for cell, _ in pairs]
    return contrasts.finish(
        parts, Design.table([{k: v for k, v in cell.items() if k not in hidden} for cell in shown])
    )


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
        Variables, or rows such as ``"theta[0]"``. By default all.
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
    design, level = _design(result, "derivative"), check_level(level)
    sweep = design.factors
    name, order = _axis(sweep, along), whole("order", order, 1, 2)
    values = sweep[name]
    if any(isinstance(value, str | bool) or not math.isfinite(value) for value in values):
        raise InputError(
            f"A derivative needs finite numbers, but {name!r} takes {listed(map(repr, values))}. "
            "Use mcdist.difference."
        )
    if len(values) <= order:
        raise InputError(f"A second derivative needs three values of {name!r}, and there are two.")
    contrasts, axis = Contrasts(result, var_names, level), list(sweep).index(name)
    found = {}
    for line in (line for line in _lines(design, [name]) if len(line) > order):
        ranked = sorted((values[place], cell) for (place,), cell in line.items())
        grid, cells = np.array([value for value, _ in ranked], float), [cell for _, cell in ranked]
        for i, centre in enumerate([value for value, _ in ranked[1:-1]] or [float(grid.mean())]):
            rank = design.codes[cells[0]].tolist()
            rank[axis] = centre
            slope = _slope(contrasts, name, cells, grid - centre, i, order)
            found[tuple(rank)] = slope, design.labels(cells[0]) | {name: centre}
    if not found:
        raise _no_partners([name])
    parts, shown = zip(*(found[rank] for rank in sorted(found)), strict=True)
    return contrasts.finish(parts, Design.table(shown))


def _slope(
    contrasts: Contrasts, name: str, cells: list[int], offsets: np.ndarray, i: int, order: int
) -> Estimate:
    """The derivative at offset 0 from the three cells from the i-th, and its bias from more."""
    near = slice(i, i + 3)
    weights = _stencil(offsets[near], order)
    found = _unmet_jumps(contrasts.of(cells[near], weights), contrasts.inherited, name)
    if len(cells) <= 3:
        return found
    start = max(0, min(i - 1, len(cells) - _WIDER))
    wide = slice(start, start + _WIDER)
    excess = -_stencil(offsets[wide], order)
    excess[i - start : i - start + 3] += weights
    bias = contrasts.of(cells[wide], excess).table.reindex(found.table.index)
    return _with_bias(found, bias, name)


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


def _design(result: Any, who: str) -> Design:
    record = record_of(result)
    if record is None or not record.spec.sweep:
        raise InputError(
            f"{who} needs the result of a run with a sweep, as from run(job, n, sweep={{'rate': "
            "[1.0, 1.1]}). For separate runs see mcdist.compare, and for two outputs mcdist.delta."
        )
    return record.spec.design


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


def _lines(design: Design, names: list[str]) -> list[dict[tuple[int, ...], int]]:
    """The sets of cells that differ only in these parameters, each by its places along them."""
    along = [list(design.factors).index(name) for name in names]
    own, others = design.codes[:, along].tolist(), np.delete(design.codes, along, 1).tolist()
    lines: dict[tuple[int, ...], dict[tuple[int, ...], int]] = {}
    for cell in range(design.size):
        lines.setdefault(tuple(others[cell]), {})[tuple(own[cell])] = cell
    return list(lines.values())


def _no_partners(names: list[str]) -> InputError:
    return InputError(
        f"The table lacks the rows for this, which must differ only in {listed(map(repr, names))}. "
        "Add them, or give difference two cells as dicts of the parameters in which they differ."
    )
