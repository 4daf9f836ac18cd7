"""Pictures of an estimate and its error: as the run grows, and as the batches do."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from mcdist.analysis.diagnostics.batch_means import batch_means as ladder_of
from mcdist.analysis.draws.arrays import short_chains
from mcdist.analysis.draws.columns import Source
from mcdist.analysis.estimators import mean_chains
from mcdist.analysis.estimators.base import Request, estimate_cell
from mcdist.analysis.results.display import to_error
from mcdist.arguments import check_level
from mcdist.errors import MonteCarloWarning
from mcdist.plot.canvas import COLOURS, INK, MOST_PANELS, RED, blank, count_axis, grid, remark
from mcdist.plot.draws import unfit
from mcdist.plot.panels import Names, Panel, Selection, require_plain_means
from mcdist.stats.chains.batch_means import ENOUGH_BATCHES

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS = 400


def running(
    x: Any,
    var_names: Names = None,
    *,
    level: float = 0.95,
    sel: Selection = None,
    max_panels: int = MOST_PANELS,
    figure: Figure | None = None,
) -> Figure:
    """The mean of the first n draws against n, with its band, and each chain's own mean.

    The band ends as the interval of `mcdist.summary` at this `level`, and widens before that as
    1 / sqrt(n). It holds at each n alone: a healthy curve's band may miss the truth now and then.

    Parameters
    ----------
    level : float
        The probability that the interval is to cover.
    x, var_names, sel, max_panels, figure
        As for `trace`.

    Returns
    -------
    matplotlib.figure.Figure
        With a panel for each element of each variable.

    Examples
    --------
    >>> import numpy as np, mcdist
    >>> draws = np.random.default_rng(1).normal(size=(4, 500))
    >>> curve = mcdist.plot.running(draws).axes[0].lines[0].get_ydata()
    >>> bool(np.isclose(curve[-1], draws.mean()))
    True
    """
    level = check_level(level)
    tables: dict[tuple[int, str], pd.DataFrame] = {}

    def paint(axes: Axes, panel: Panel) -> None:
        require_plain_means(panel)
        paint_running(axes, panel, _summary_row(panel, Request(level=float(level)), tables))

    return grid(paint, x, var_names, sel, max_panels, figure, legend=True)


def batch_means(
    x: Any,
    var_names: Names = None,
    *,
    sel: Selection = None,
    max_panels: int = MOST_PANELS,
    figure: Figure | None = None,
) -> Figure:
    """The error of the mean against the length of the batches, from `mcdist.batch_means`.

    The error can be trusted once it levels off. The dashed line is its `mcse`, and hollow points
    rest on fewer than 16 batches.

    Parameters
    ----------
    x, var_names, sel, max_panels, figure
        As for `trace`.

    Returns
    -------
    matplotlib.figure.Figure
        With a panel for each element of each variable.

    Examples
    --------
    >>> import numpy as np, mcdist
    >>> draws = np.random.default_rng(1).normal(size=(4, 500))
    >>> mcdist.plot.batch_means(draws).axes[0].get_xlabel()
    'batch length'
    """
    return grid(ladder_painter(x), x, var_names, sel, max_panels, figure)


def _summary_row(
    panel: Panel, request: Request, tables: dict[tuple[int, str], pd.DataFrame]
) -> pd.Series:
    """The panel's row of the summary, without the work of the variable's other elements."""
    if panel.source is None or panel.independent:
        assert panel.cell is not None
        key = (panel.cell.index, panel.variable)
        if key not in tables:
            asked = Request((panel.variable,), request.level)
            tables[key] = estimate_cell(panel.cell, asked).table
        return tables[key].loc[panel.name]
    draws = _as_array(panel)
    lone = Source(panel.name, [], panel.series.lengths, draws.__getitem__, panel.source.is_bool)
    return mean_chains.from_draws([lone], panel.chains, request).table.iloc[0]


def _as_array(panel: Panel) -> np.ndarray:
    """The panel's draws, shaped (chain, draw) and padded with NaN."""
    draws = np.full((panel.series.chains, panel.series.longest), np.nan)
    for row, values in zip(draws, panel.each_chain(), strict=True):
        row[: len(values)] = values
    return draws


def running_means(panel: Panel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At points along the chains: the draws so far and their mean, (chain, point); and all's."""
    chains, longest = panel.each_chain(), panel.series.longest
    points = np.unique(np.geomspace(max(1, longest / 100), longest, _POINTS).round().astype(int))
    counts, means = np.empty((2, len(chains), len(points)))
    origin = chains[0][-1]  # sums about it keep their digits, and a constant stays level
    for index, values in enumerate(chains):
        sizes = np.ones(len(values)) if panel.source else panel.counts[index]
        last = np.minimum(points, len(values)) - 1
        counts[index] = np.cumsum(sizes)[last]
        # Sums of shares cannot overflow, as sums of draws can.
        total = counts[index, -1]
        means[index] = np.cumsum((values - origin) * (sizes / total))[last] * total / counts[index]
    return counts, origin + means, origin + (means * (counts / counts.sum(axis=0))).sum(axis=0)


def paint_running(axes: Axes, panel: Panel, row: pd.Series) -> None:
    if not np.isfinite(panel.series.values).all():
        blank(axes, "some values are NaN or infinite")
        return
    counts, means, mean = running_means(panel)
    n, widening = counts.max(axis=0), np.sqrt(counts[:, -1].sum() / counts.sum(axis=0))
    low, high = (mean + (row[end] - row["mean"]) * widening for end in ("ci_low", "ci_high"))
    axes.plot(n, mean, color=INK, linewidth=1.5, zorder=3, marker="." if len(n) < 10 else "")
    if np.isfinite([low[-1], high[-1]]).all():
        # A mean lies within the range of the draws, however wide the band would be.
        least, most = _range(panel)
        low, high = np.maximum(low, min(least, low[-1])), np.minimum(high, max(most, high[-1]))
        axes.fill_between(n, low, high, color=INK, alpha=0.15, linewidth=0)
        axes.vlines(n[-1], low[-1], high[-1], color=INK, linewidth=2, zorder=3)
        ends = (to_error(curve[-1], high[-1] - low[-1]) for curve in (mean, low, high))
        remark(axes, "{} ({} to {})".format(*ends))
    else:
        remark(axes, "too few draws for an interval", RED)
    if 1 < len(means) <= len(COLOURS):
        for count, curve, colour in zip(counts, means, COLOURS, strict=False):
            axes.plot(count, curve, color=colour, linewidth=0.8, alpha=0.85)
    axes.set_xscale("log")
    label = f"{panel.unit}s" + " a chain" * (len(means) > 1)
    if len(n) == 1 and panel.source is None:
        label += " (one batch: keep=True gives a curve)"
    axes.set(xlabel=label, ylabel="mean so far")
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.margins(x=0.02)
    _log_ticks(axes)


def _range(panel: Panel) -> tuple[float, float]:
    if panel.cell is None:
        return panel.series.values.min(), panel.series.values.max()
    return panel.cell.total.low[panel.column], panel.cell.total.high[panel.column]


def _log_ticks(axes: Axes) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    low, high = axes.get_xlim()
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 150 * low else (1,)))
    axes.xaxis.set_minor_formatter(NullFormatter())
    count_axis(axes.xaxis)


def ladder_painter(x: Any) -> Callable[[Axes, Panel], None]:
    """A painter of error against batch length, for panels of `x`."""

    @functools.cache
    def streamed(variable: str) -> xr.Dataset:
        with warnings.catch_warnings():  # about other elements, which may not be shown
            warnings.simplefilter("ignore", MonteCarloWarning)
            return ladder_of(x, variable)

    def paint(axes: Axes, panel: Panel) -> None:
        require_plain_means(panel)
        if unfit(axes, panel, shortest=8):
            return
        if panel.source is not None:
            with short_chains():
                found = ladder_of(panel.each_chain())
        else:
            assert panel.cell is not None
            found = streamed(panel.variable).isel(panel.cell.place)
            found = found.isel(name=panel.element)
        _paint_ladder(axes, found)

    return paint


def _paint_ladder(axes: Axes, found: xr.Dataset) -> None:
    length, error, spread = (found[name].values for name in ("batch_length", "error", "error_se"))
    few = found["batches"].values < ENOUGH_BATCHES
    axes.errorbar(length, error, spread, color=COLOURS[0], marker="o", ms=4, elinewidth=0.8)
    axes.plot(length[few], error[few], "o", color=COLOURS[0], markerfacecolor="white", zorder=3)
    mcse = float(found["mcse"])
    axes.axhline(mcse, color=INK, linestyle="--", linewidth=1)
    if found["plateau"]:
        remark(axes, f"levels off at {mcse:.2g}")
    else:
        remark(axes, "no plateau", RED)
    axes.set(xscale="log", xlabel="batch length", ylabel="error of the mean")
    axes.set_ylim(0, 1.2 * max(mcse, np.nanmax(error + spread)))
    _log_ticks(axes)
