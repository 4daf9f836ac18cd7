"""Estimates against a swept parameter."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mcdist.analysis.checks.summary import summary
from mcdist.analysis.draws.inputs import choose, record_of
from mcdist.analysis.estimators.base import Request
from mcdist.arguments import names_asked, whole
from mcdist.errors import InputError
from mcdist.plot.canvas import (
    COLOURS,
    LITERAL,
    MOST_PANELS,
    RED,
    frame,
    remark,
    short,
    tidy,
)
from mcdist.plot.panels import Names, Selection, brief, settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_BARS = 30  # on one line, beyond which intervals are a band
_MOST_LINES = 100
_MOST_TICKS = 12


def sweep(
    x: Any,
    along: str,
    var_names: Names = None,
    *,
    lines: str | None = None,
    sel: Selection = None,
    max_panels: int = MOST_PANELS,
    figure: Figure | None = None,
) -> Figure:
    """Estimates with their intervals against one parameter, a line for each value of another.

    Parameters
    ----------
    x : Result or pandas.DataFrame
        The result of a sweep, or a table from it, such as that of `summary`, `quantile`, `delta`,
        `difference` or `performance`.
    along : str
        The parameter, or other level of the table's index, on the horizontal axis. That is
        logarithmic if the values are positive and spaced by ratios.
    lines : str, optional
        The parameter whose values get a line each. By default the first other that varies.
        Each name, and each value of any further parameter, gets a panel. In a table of cells,
        the axis' label names any parameter that changes along a line.
    var_names, sel, max_panels, figure
        As for `trace`.

    Returns
    -------
    matplotlib.figure.Figure
        With a panel for each name, and a legend of the lines.

    Examples
    --------
    >>> import mcdist
    >>> job = mcdist.IID(lambda rng, n, mu, sd: rng.normal(mu, sd, n) ** 2)
    >>> result = mcdist.run(job, 100, seed=1, sweep={"mu": [0, 1, 2], "sd": [1, 2]})
    >>> mcdist.plot.sweep(result, "mu").axes[0].get_xlabel()
    'mu'
    """
    table = _table(x, names_asked(var_names), sel or {})
    index = table.index.to_frame(index=False)
    name, *factors = map(str, index.columns)
    for role, given in (("along", along), ("lines", lines or along)):
        if given not in factors:
            raise InputError(f"{role} must be one of the parameters {factors}, not {given!r}.")
    if lines == along:
        raise InputError(f"along and lines are both {along!r}. Name another for lines, or none.")
    lines, apart, beside = _roles(index, along, lines)
    kinds = _distinct(index[lines]) if lines else [None]
    if len(kinds) > _MOST_LINES:
        raise InputError(
            f"{lines} has {len(kinds):,} values, and a picture holds {_MOST_LINES} lines. Choose "
            "some with sel."
        )
    panels = list(index.groupby([name, *apart], sort=False, dropna=False))
    shown = panels[: whole("max_panels", max_panels, 1, 200)]
    figure, places = frame(figure, len(shown), len(panels))
    colours, ticks = _colours(kinds), _distinct(index[along])
    for axes, ((title, *values), rows) in zip(places, shown, strict=True):
        where = settings(
            dict(zip(apart, values, strict=True)), {k: _distinct(index[k]) for k in apart}
        )
        tidy(axes, f"{title} at {where}" if where else str(title))
        for i, (kind, colour) in enumerate(zip(kinds, colours, strict=True)):
            own = rows[rows[lines] == kind] if lines else rows
            aside = 0.4 * ((i + 0.5) / len(kinds) - 0.5)
            _line(axes, _places(own[along], ticks, aside), table.iloc[own.index], colour, ticks)
        _axis(axes, ticks)
        also = f" ({short(', '.join(beside))} changing with it)" * bool(beside)
        axes.set_xlabel(short(along) + also, **LITERAL)
        if gaps := np.count_nonzero(~np.isfinite(table.iloc[rows.index].to_numpy()).all(axis=1)):
            remark(axes, f"{gaps:,} without a finite estimate or interval", RED)
    if lines:
        _legend(figure, lines, kinds, colours)
    return figure


def _table(x: Any, wanted: tuple[str, ...] | None, sel: Mapping[str, Any]) -> pd.DataFrame:
    """The estimate and the ends of its interval, in the rows asked for."""
    table = summary(x, wanted) if record_of(x) is not None else x
    found = table.columns if isinstance(table, pd.DataFrame) else ()
    centre = "mean" if "mean" in found else "value"
    if not {centre, "ci_low", "ci_high"} <= set(found):
        raise InputError("Pass a result, or a table with mean or value, ci_low and ci_high.")
    if table.index.nlevels < 2:
        raise InputError("There is no swept parameter to draw against. Run the job with sweep=.")
    table = table[[centre, "ci_low", "ci_high"]].astype(float)
    if not isinstance(sel, Mapping):
        raise InputError(f"sel must be a dict such as {{'theta': 0.5}}, not {sel!r}.")
    names = table.index.get_level_values(0).astype(str)
    for name in wanted or ():
        if not any(map(Request((name,)).wants, names.unique())):
            choose(names.unique(), name)
    kept = names.isin([*filter(Request(wanted).wants, names.unique())])
    for name, asked in sel.items():
        if name not in table.index.names:
            raise InputError(f"sel names {name!r}, but the parameters are {table.index.names[1:]}.")
        values = table.index.get_level_values(name)
        asked = list(asked) if isinstance(asked, list | tuple | np.ndarray) else [asked]
        if unknown := [value for value in asked if value not in values]:
            raise InputError(
                f"{name} was swept over {[*values.unique()[:20]]}, not {unknown[0]!r}."
            )
        kept &= values.isin(asked)
    if not kept.any():
        raise InputError("No row is left to draw.")
    return table[kept]


def _roles(
    index: pd.DataFrame, along: str, lines: str | None
) -> tuple[str | None, list[str], list[str]]:
    """The parameter of the lines, those of the panels, and those that change along a line.

    In a table of cells, a parameter may follow from the others. If it holds for stretches of the
    axis, as a lattice that grows near a critical point does, each stretch is a line.
    """

    def count(*columns: str) -> int:
        return len(index[list(columns)].drop_duplicates())

    name, *factors = map(str, index.columns)
    parting = [lines] if lines else []
    for factor in factors:
        used = [name, along, *parting]
        if factor not in used and count(*used, factor) > count(*used):
            parting.append(factor)
    rest = [factor for factor in factors if factor not in (along, *parting)]
    if not parting:
        most = min(count(along) - 1, len(COLOURS))
        parting = [factor for factor in rest if 1 < count(factor) <= most][:1]
    one_line = [name, *parting]
    beside = [f for f in rest if f not in parting and count(*one_line, f) > count(*one_line)]
    return (parting[0] if parting else None), parting[1:], beside


def are_numbers(values: list[Any]) -> bool:
    return all(type(value) in (int, float) and math.isfinite(value) for value in values)


def _distinct(column: pd.Series) -> list[Any]:
    values = column.drop_duplicates().tolist()
    return sorted(values) if are_numbers(values) else values


def _places(values: pd.Series, ticks: list[Any], aside: float) -> np.ndarray:
    """Numbers lie where they are. Labels lie in a row, with each line a little to one side."""
    if are_numbers(ticks):
        return values.to_numpy(float)
    return pd.Index(ticks).get_indexer(values) + aside


def _line(axes: Axes, at: np.ndarray, rows: pd.DataFrame, colour: Any, ticks: list[Any]) -> None:
    order = np.argsort(at, kind="stable")
    figures = rows.to_numpy()[order]
    at, (centre, low, high) = at[order], np.where(np.isfinite(figures), figures, np.nan).T
    joined = are_numbers(ticks)
    if joined and len(at) > _MOST_BARS:
        axes.fill_between(at, low, high, color=colour, alpha=0.25, linewidth=0)
        axes.plot(at, centre, color=colour, linewidth=1.2)
    else:
        axes.vlines(at, low, high, color=colour, linewidth=1.5)
        axes.plot(at, centre, "o-" if joined else "o", color=colour, linewidth=1, markersize=3.5)


def _axis(axes: Axes, ticks: list[Any]) -> None:
    if not are_numbers(ticks):
        step = -(-len(ticks) // _MOST_TICKS)
        labels = [short(brief(tick, ticks), 16) for tick in ticks[::step]]
        slant: Any = {"rotation": 30, "ha": "right"} if sum(map(len, labels)) > 36 else {}
        axes.set_xticks(range(0, len(ticks), step), labels, **LITERAL, **slant)
        axes.set_xlim(-0.5, len(ticks) - 0.5)
    elif len(ticks) > 2 and 0 < 20 * ticks[0] <= ticks[-1]:
        steps, ratios = np.diff(ticks), np.diff(np.log(np.array(ticks, float)))
        if ratios.max() / ratios.min() < steps.max() / steps.min():
            axes.set_xscale("log")
            if len(ticks) <= _MOST_TICKS // 2:
                axes.set_xticks(ticks, [brief(tick, ticks) for tick in ticks])
                axes.set_xticks([], minor=True)


def _colours(kinds: list[Any]) -> list[Any]:
    if len(kinds) <= len(COLOURS):
        return list(COLOURS[: len(kinds)])
    from matplotlib import colormaps

    return list(colormaps["viridis"](np.linspace(0, 0.95, len(kinds))))


def _legend(figure: Figure, name: str, kinds: list[Any], colours: list[Any]) -> None:
    """Of many lines, which run through a scale of colours, it names some."""
    from matplotlib.lines import Line2D

    named = np.unique(np.linspace(0, len(kinds) - 1, 12).round().astype(int))
    legend = figure.legend(
        [Line2D([], [], color=colours[i], lw=3) for i in named],
        [short(brief(kinds[i], kinds), 20) + " " for i in named],
        title=short(name, 20),
        loc="outside right center",
        frameon=False,
        fontsize="small",
    )
    for text in (legend.get_title(), *legend.get_texts()):
        text.set(**LITERAL)
