"""Pictures of the draws themselves: traces, ranks and autocorrelations."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from mcdist.arguments import whole
from mcdist.plot.canvas import (
    COLOURS,
    GREY,
    INK,
    LITERAL,
    MOST_PANELS,
    RED,
    blank,
    count_axis,
    grid,
    remark,
    short,
)
from mcdist.plot.panels import Names, Panel, Selection
from mcdist.stats.chains.autocorrelation import autocorrelation
from mcdist.stats.chains.series import SHORTEST

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS = 1000  # on one line; more than a panel has pixels
_MOST_LINES = 200


def trace(
    x: Any,
    var_names: Names = None,
    *,
    sel: Selection = None,
    max_panels: int = MOST_PANELS,
    figure: Figure | None = None,
) -> Figure:
    """Each chain's draws in order. Healthy chains cover one level band.

    A long chain is shown as the range and the mean of each short stretch, so no spike is lost.
    Red marks show values that are not finite. Without kept draws, batch means are shown.

    Parameters
    ----------
    x : Result or draws
        In any form that `mcdist.summary` takes.
    var_names : str or list of str, optional
        Variables, or rows such as ``"theta[0]"``. Each element gets a panel.
    sel : dict, optional
        Values of swept parameters to show, such as ``{"beta": [0.1, 0.5]}``. By default each
        cell of a sweep gets a panel.
    max_panels : int
        At most 200. The figure says if panels were left out.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw on.

    Returns
    -------
    matplotlib.figure.Figure
        With a panel for each element of each variable.

    Examples
    --------
    >>> import numpy as np, mcdist
    >>> draws = np.random.default_rng(1).normal(size=(4, 500, 2))
    >>> [axes.get_title("left") for axes in mcdist.plot.trace(draws).axes]
    ['x[0]', 'x[1]']
    """
    return grid(paint_trace, x, var_names, sel, max_panels, figure, legend=True)


def rank(
    x: Any,
    var_names: Names = None,
    *,
    sel: Selection = None,
    max_panels: int = MOST_PANELS,
    figure: Figure | None = None,
) -> Figure:
    """Where each chain's draws rank among those of all chains. Chains that agree are flat.

    Ties are spread evenly over their ranks. A lone chain is cut into quarters, and more than eight
    chains are shown by colour. Without kept draws, batch means are ranked.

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
    >>> mcdist.plot.rank(draws).axes[0].get_ylabel()
    'chain'
    """
    return grid(paint_rank, x, var_names, sel, max_panels, figure)


def autocorr(
    x: Any,
    var_names: Names = None,
    *,
    max_lag: int | None = None,
    sel: Selection = None,
    max_panels: int = MOST_PANELS,
    figure: Figure | None = None,
) -> Figure:
    """The autocorrelation against the lag, pooled over chains as in `mcdist.autocorr`.

    Without kept draws it is that of the batch means.

    Parameters
    ----------
    max_lag : int, optional
        The last lag to show. By default three times the first at which the autocorrelation is
        below 0.05, and at least 20.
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
    >>> len(mcdist.plot.autocorr(draws, max_lag=10).axes[0].lines[0].get_xdata())
    11
    """
    most = None if max_lag is None else whole("max_lag", max_lag)
    paint = functools.partial(paint_autocorr, max_lag=most)
    return grid(paint, x, var_names, sel, max_panels, figure)


def unfit(axes: Axes, panel: Panel, shortest: int = SHORTEST) -> bool:
    """Whether a panel's values have no spread to show. If so, the panel says why."""
    series = panel.series
    if not np.isfinite(series.values).all():
        blank(axes, "some values are NaN or infinite")
    elif series.longest < shortest:
        blank(axes, "too few draws" if panel.source else "too few batches: keep the draws")
    elif not series.varies()[0]:
        blank(axes, f"every {'value' if panel.source else 'batch mean'} is {series.values[0, 0]:g}")
    else:
        return False
    return True


def paint_trace(axes: Axes, panel: Panel) -> None:
    chains = panel.each_chain()
    many = len(chains) > len(COLOURS)
    shown = np.arange(len(chains))
    if len(chains) > _MOST_LINES:
        # Evenly by their means, so that the chains that stray furthest are among them.
        with np.errstate(all="ignore"):
            order = np.argsort(panel.series.chain_means[0])
        shown = order[np.linspace(0, len(chains) - 1, _MOST_LINES).astype(int)]
    longest = panel.series.longest
    stride = 1 if longest <= _POINTS or panel.source is None else -(-longest // (_POINTS // 4))
    for index in shown:
        values, colour = chains[index], COLOURS[index % len(COLOURS)]
        values = np.where(np.isfinite(values), values, np.nan)
        starts = np.arange(0, len(values), stride)
        sizes = np.diff(starts, append=len(values))
        place = starts + (sizes - 1) / 2
        if panel.source is None:
            place = (np.cumsum(panel.counts[index]) - panel.counts[index] / 2)[starts]
        if stride > 1:
            low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
            alpha = 0.6 / max(2, len(shown)) ** 0.8
            axes.fill_between(place, low, high, color=colour, alpha=alpha, linewidth=0)
            values = np.add.reduceat(values / np.repeat(sizes, sizes), starts)
        width, alpha = (0.5, 0.5) if many else (0.7, 0.85)
        marker = "." if len(values) < 30 else ""
        axes.plot(place, values, color=colour, linewidth=width, alpha=alpha, marker=marker)
        if (bad := place[np.isnan(values)]).size:
            axes.plot(
                bad, np.full(bad.size, 0.03), "|", c=RED, transform=axes.get_xaxis_transform()
            )
    if count := np.count_nonzero(~np.isfinite(panel.series.values)):
        remark(axes, f"{count:,} not finite", RED)
    elif len(shown) < len(chains):
        remark(axes, f"{len(shown)} of {len(chains):,} chains")
    axes.set_xlabel(panel.unit + f" (range and mean of each {stride:,})" * (stride > 1))
    if panel.source is None:
        axes.set_ylabel(f"mean of {panel.size:,} {panel.unit}s")
    axes.margins(x=0.01)
    count_axis(axes.xaxis)


def rank_heights(chains: list[np.ndarray], bins: int) -> np.ndarray:
    """Each chain's share of draws in each bin of rank, over the even share: (chain, bin)."""
    pooled = np.sort(np.concatenate(chains))
    ranks = np.linspace(0, len(pooled), bins + 1)[1:-1]
    edges = pooled[ranks.astype(int)]
    below, through = (np.searchsorted(pooled, edges, side) for side in ("left", "right"))
    tied_share = (ranks - below) / (through - below)
    heights = np.empty((len(chains), bins))
    for row, values in zip(heights, map(np.sort, chains), strict=True):
        under, upto = (np.searchsorted(values, edges, side) for side in ("left", "right"))
        share = (under + tied_share * (upto - under)) / len(values)
        row[:] = np.diff(share, prepend=0, append=1) * bins
    return heights


def paint_rank(axes: Axes, panel: Panel) -> None:
    if unfit(axes, panel):
        return
    chains, labels, kind = panel.each_chain(), [short(c, 12) for c in panel.chains], "chain"
    if len(chains) == 1:
        chains, labels, kind = np.array_split(chains[0], 4), ["1st", "2nd", "3rd", "4th"], "quarter"
    bins = int(np.clip(max(map(len, chains)) // 10, 4, 20))
    heights = rank_heights(chains, bins)
    if len(chains) > len(COLOURS):
        extent = (0, 100, len(chains) - 0.5, -0.5)
        image = axes.imshow(heights, "RdBu_r", aspect="auto", vmin=0, vmax=2, extent=extent)
        axes.figure.colorbar(image, ax=axes, label="share / even share", ticks=[0, 1, 2], pad=0.02)
        ticks = np.unique(np.linspace(0, len(chains) - 1, 6).astype(int))
        axes.set_yticks(ticks, [labels[tick] for tick in ticks], **LITERAL)
    else:
        unit, edges = 0.9 / max(1.6, heights.max()), np.linspace(0, 100, bins + 1)
        for row, (height, colour) in enumerate(zip(heights, COLOURS, strict=False)):
            axes.stairs(unit * height - row, edges, baseline=-row, fill=True, color=colour)
            axes.hlines(unit - row, 0, 100, color=INK, linewidth=0.7, linestyle="--")
        axes.set_yticks(unit / 2 - np.arange(len(chains)), labels, **LITERAL)
        axes.set_ylim(0.95 - len(chains), 0.95)
    what = "rank" if panel.source else "rank of batch mean"
    axes.set(xlim=(0, 100), xlabel=f"{what}, in percent", ylabel=kind)


def paint_autocorr(axes: Axes, panel: Panel, max_lag: int | None = None) -> None:
    if unfit(axes, panel):
        return
    series = panel.series.standardised()[0]
    lags = series.longest // 2 if max_lag is None else max(1, max_lag // panel.size)
    rho = autocorrelation(series, min(lags + 1, series.longest), within=True)[0]
    if not np.isfinite(rho).all() or not any(map(np.ptp, panel.each_chain())):
        blank(axes, "no chain moves")
        return
    if max_lag is None and (faded := np.flatnonzero(np.abs(rho) < 0.05)).size:
        rho = rho[: max(20, 3 * faded[0]) + 1]
    # An odd stride keeps both signs of an alternating chain.
    shown = np.arange(0, len(rho), len(rho) // _POINTS // 2 * 2 + 1)
    lag, rho = shown * panel.size, rho[shown]
    axes.plot(lag, rho, color=COLOURS[0], linewidth=1.2, marker="." if len(lag) < 50 else "")
    axes.fill_between(lag, rho, color=COLOURS[0], alpha=0.2, linewidth=0)
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.set_ylim(min(-0.1, rho.min() - 0.05), 1.05)
    axes.set(xlabel="lag", ylabel="autocorrelation" if panel.source else "correlation of batches")
    axes.margins(x=0.01)
    count_axis(axes.xaxis)
