"""Histograms of kept or streamed values."""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from mcdist.analysis.distributions.streamed import bucketed
from mcdist.analysis.draws.columns import Source
from mcdist.analysis.draws.inputs import record_of
from mcdist.arguments import flag, whole
from mcdist.errors import InputError
from mcdist.plot.canvas import COLOURS, INK, MOST_PANELS, RED, blank, grid, remark
from mcdist.plot.panels import Names, Panel, Selection
from mcdist.records.kinds import traits
from mcdist.stats.distributions.bucketed import Bucketed
from mcdist.stats.distributions.empirical import Empirical
from mcdist.stats.distributions.sample import Sample
from mcdist.stats.streaming.sketches import HISTOGRAM

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_BINS = 80
_MOST_PARTED = 20  # bars, beyond which gaps between them would be too fine to see
_TRIM = 0.01  # of the values, left off the end of a long tail
_ATOM = 0.05  # of the values, which if they are all zero are stated and not drawn


def histogram(
    x: Any,
    var_names: Names = None,
    *,
    bins: int | None = None,
    log: bool = False,
    sel: Selection = None,
    max_panels: int = MOST_PANELS,
    figure: Figure | None = None,
) -> Figure:
    """The share of values in each bin, from kept draws or from a job with ``quantiles=True``.

    A long tail is cut off and a spike at zero is left out, and the panel gives their shares.
    Chains are pooled.

    Parameters
    ----------
    bins : int, optional
        By default up to 80, or one for each whole number.
    log : bool
        Make both axes logarithmic, which shows the whole of a heavy tail.
    x, var_names, sel, max_panels, figure
        As for `trace`.

    Returns
    -------
    matplotlib.figure.Figure
        With a panel for each element of each variable.

    Examples
    --------
    >>> import mcdist
    >>> job = mcdist.IID(lambda rng, n: rng.gamma(3, size=n), quantiles=True)
    >>> mcdist.plot.histogram(mcdist.run(job, 10**4, seed=1)).axes[0].get_ylabel()
    'share of samples'
    """
    bins = None if bins is None else whole("bins", bins, 1, 10_000)
    if (record := record_of(x)) is not None and record.moments.count.any():
        kinds = [traits(settings["kind"]) for settings in record.spec.estimators]
        if record.spec.cost > 1 or not all(kind.sample or kind.weighted for kind in kinds):
            raise InputError(
                "This result's draws do not follow the distribution of the quantity itself. "
                "Pass result.draws to see them as they are."
            )
        if not record.draws and HISTOGRAM not in record.sketches:
            raise InputError("The draws were not kept. Run with quantiles=True or keep=True.")
    paint = functools.partial(paint_histogram, bins=bins, log=flag("log", log))
    return grid(paint, x, var_names, sel, max_panels, figure)


def has_values(panel: Panel) -> bool:
    record = None if panel.cell is None else panel.cell.record
    return record is None or bool(record.draws) or HISTOGRAM in record.sketches


def _distribution(panel: Panel) -> tuple[Empirical | None, int]:
    """That of the values other than NaN, if there are any, and how many there are in all."""
    cell = panel.cell
    if cell is not None and panel.source is None and HISTOGRAM in cell.record.sketches:
        return bucketed(cell, panel.column, independent=True), cell.count
    if cell is not None and panel.source is None:
        panel = dataclasses.replace(panel, source=cell.source(panel.variable))
    values = panel.series.values[0]
    count, values = len(values) if cell is None else cell.count, values[~np.isnan(values)]
    return Empirical(Sample(values)) if len(values) else None, count


def paint_histogram(axes: Axes, panel: Panel, bins: int | None = None, log: bool = False) -> None:
    found, count = _distribution(panel)
    values = np.empty(0) if found is None else np.union1d(_starts(found), found.levels(1000))
    values = values[np.isfinite(values) & ((values > 0) | (not log))]
    if found is None or not len(values):
        blank(axes, f"no value is finite{' and positive' * log}")
        return

    def share(edges: Any) -> np.ndarray:
        return np.diff(found.shares(np.asarray(edges, float))) * found.size / count

    zeros, notes = float(share([-1e-300, 0])[0]), []
    edges = None if log or bins else _steps(values)
    separate = edges is not None
    apart = edges is None and not log and _ATOM < zeros < 1 and len(values) > _MOST_BINS
    if edges is None:
        edges = _edges(found, values[values != 0] if apart else values, bins, log, zeros * apart)
    closed = np.append(np.nextafter(edges[0], -np.inf), edges[1:])
    heights = share(closed)
    if apart:
        heights[(closed[:-1] < 0) & (closed[1:] >= 0)] -= zeros
        notes.append(f"{_percent(zeros)} are 0")
    big = np.finfo(float).max
    for side, (low, high) in {"left": (-big, closed[0]), "right": (closed[-1], big)}.items():
        beyond = share([low, high])[0] - zeros * (apart and low < 0 <= high)
        notes += [f"{_percent(beyond)} off to the {side}"] if beyond * count > 0.5 else []
    if bad := round(count * (1 - share([-big, big])[0])):
        notes.append(f"{bad:,} not finite")
    axes.stairs(np.maximum(heights, 0), edges, fill=True, color=COLOURS[0], alpha=0.85)
    if separate and len(edges) <= _MOST_PARTED + 1:  # whole numbers have nothing between them
        for edge in edges:
            axes.axvspan(edge - 0.1, edge + 0.1, color=axes.get_facecolor(), linewidth=0)
    axes.set(ylabel=f"share of {panel.unit}s", xlabel="value")
    if log:
        axes.set(xscale="log", yscale="log", ylim=(0.3 / count, 5 * heights.max()))
        if edges[-1] < 10 * edges[0]:  # labels such as 6 x 10^0 would run into each other
            _plain_ticks(axes)
    else:
        axes.set_ylim(0, (1.05 + 0.1 * len(notes)) * heights.max() or 1)
        axes.locator_params(axis="x", nbins=6, integer=_steps(values) is not None)
    if notes:
        remark(axes, "\n".join(notes), RED if bad else INK)


def paint_block_means(axes: Axes, panel: Panel) -> None:
    """For independent samples of which only statistics were streamed."""
    assert panel.cell is not None
    sizes, means = panel.cell.nodes.slice_count, panel.cell.nodes.slice_mean[..., panel.column, :]
    means = means[sizes > 0.9 * sizes.max()][None]
    source = Source(panel.name, [], np.array([means.size]), means.__getitem__)
    paint_histogram(axes, dataclasses.replace(panel, element=0, source=source, cell=None))
    axes.set(xlabel=f"mean of {sizes.max():,.0f} {panel.unit}s", ylabel="share of blocks")


def _starts(found: Empirical) -> np.ndarray:
    """The least value, and the least above zero."""
    ordered = found.low if isinstance(found, Bucketed) else found.ordered
    return np.append(ordered[0], ordered[np.searchsorted(ordered, 0, "right") :][:1])


def _percent(share: float) -> str:
    return f"{100 * share:.{2 if share < 0.1 else 4 if share > 0.99 else 3}g}%"


def _steps(values: np.ndarray) -> np.ndarray | None:
    """A bin for each whole number, if the values are a few of those."""
    if (values % 1).any() or values[-1] - values[0] >= _MOST_BINS or abs(values[0]) > 2**50:
        return None
    return np.arange(values[0] - 0.5, values[-1] + 1)


def _edges(
    found: Empirical, values: np.ndarray, bins: int | None, log: bool, zeros: float
) -> np.ndarray:
    """Even bins over all but a long tail. `zeros` is the share that is left out at zero."""
    count = bins or int(np.clip(2 * (found.size * (1 - zeros)) ** (1 / 3), 5, _MOST_BINS))
    low, high = values[0], values[-1]
    if low == high:
        low, high = sorted([low * 0.9, high * 1.1]) if low else (-0.5, 0.5)
    if log:
        return np.geomspace(low, high, count + 1)
    trim = _TRIM * (1 - zeros)
    first, last = np.clip(found.inverse(np.array([trim, 1 - trim])), low, high)
    if room := last - first:
        low, high = low if first - low < room else first, high if high - last < room else last
    if bins is None and len(values) > 1 and not (values % 1).any():
        width = np.ceil((high - low + 1) / count)  # so that bins hold equally many whole numbers
        return low - 0.5 + width * np.arange(np.ceil((high - low + 1) / width) + 1)
    return np.linspace(low, high, count + 1)


def _plain_ticks(axes: Axes) -> None:
    from matplotlib.ticker import MaxNLocator, NullLocator, ScalarFormatter

    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.xaxis.set_major_formatter(ScalarFormatter())
    axes.xaxis.set_minor_locator(NullLocator())
