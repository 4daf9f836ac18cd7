"""The picture of modes: where they lie, which chains visit them, and what each truly weighs."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from mcdist.analysis.modes.labels import mode_labels
from mcdist.analysis.modes.missing_mass import described
from mcdist.analysis.modes.survey import survey
from mcdist.arguments import either
from mcdist.plot.canvas import (
    COLOURS,
    GREY,
    INK,
    LITERAL,
    RED,
    count_axis,
    new_figure,
    short,
    tidy,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SIZE = (11.5, 3.7)  # inches
_POINTS = 6000
_MOST_BARS = 12
_PALE = "#d9d9d9"


def modes(
    x: Any,
    logp: Callable[..., Any] | None = None,
    *,
    var_names: Any = None,
    var: Any = None,
    seed: int | None = None,
    figure: Figure | None = None,
    search: Any = None,
) -> Figure:
    """The modes that the chains found, with each one's share of the draws against its true weight.

    The panels show the draws in the two columns that best part the modes, each chain's mode along
    its length, and the shares. Given `logp`, the true weights stand beside them, with bars of two
    standard errors. Given a `search`, the modes that no chain reached are drawn as open circles.

    Parameters
    ----------
    x, logp, var_names, seed, search
        As for `mcdist.missing_mass`.
    var : str or list of str, optional
        Another name for `var_names`.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw on.

    Returns
    -------
    matplotlib.figure.Figure
        With the three panels side by side.

    Examples
    --------
    >>> import numpy as np, mcdist
    >>> draws = np.random.default_rng(1).normal(size=(4, 1000)) + [[-9], [-9], [-9], [9]]
    >>> figure = mcdist.plot.modes(draws, lambda x: -((abs(x) - 9) ** 2) / 2)
    >>> figure.axes[0].get_title("left")
    '2 modes found'
    """
    names = either("var_names", var_names, "var", var)
    figure = new_figure(figure, *SIZE)
    found = survey(x, logp, names, seed, search)
    return paint_modes(figure, described(x, found), mode_labels(found))


def paint_modes(figure: Figure, found: xr.Dataset, labels: xr.Dataset) -> Figure:
    count = found.sizes["mode"]
    colours = np.array([*(COLOURS + (GREY,) * count)[:count], _PALE])  # -1 is in no mode
    left, middle, right = figure.subplots(1, 3, width_ratios=[1, 1, 1.15])
    _paint_draws(left, labels, colours)
    _paint_visits(middle, labels, colours, int(found["crossings"].sum()))
    _paint_weights(right, found, colours)
    return figure


def _paint_draws(axes: Axes, labels: xr.Dataset, colours: np.ndarray) -> None:
    missed = labels["unreached_label"].values
    title = f"{len(colours) - 1} mode{'s' * (len(colours) != 2)} found"
    tidy(axes, title + f", {len(set(missed))} by no chain" * bool(len(missed)))
    best = np.sort(np.argsort(-labels["separation"].values, kind="stable")[:2])
    names = [short(name) for name in labels["column"].values[best]]
    values = labels["value"].values[..., best].reshape(-1, len(best))
    label = labels["label"].values.ravel()
    finite = np.isfinite(values).all(axis=1)
    values, label = values[finite], label[finite]
    others = labels["unreached"].values[:, best]
    axes.set_xlabel(names[0], **LITERAL)
    axes.locator_params(axis="x", nbins=5)  # so that long numbers do not run together
    if len(best) == 1:
        edges = np.histogram_bin_edges(np.r_[values[:, 0], others[:, 0]], 100)
        for mode in np.unique(label):
            counts = np.histogram(values[label == mode, 0], edges)[0]
            axes.stairs(counts, edges, fill=True, color=colours[mode], alpha=0.8)
        top = axes.get_ylim()[1]
        for mode in np.unique(missed):
            counts = np.histogram(others[missed == mode, 0], edges)[0]
            heights = 0.5 * top * counts / counts.max()
            axes.stairs(heights, edges, color=colours[mode], hatch="oo", linewidth=0.8)
        axes.set(ylabel="draws", yticks=[])
    else:
        stride = -(-len(values) // _POINTS)
        (across, up), tints = values[::stride].T, colours[label[::stride]]
        axes.scatter(across, up, c=tints, s=5, alpha=0.35, linewidths=0, rasterized=True)
        if len(missed):
            hollow: dict[str, Any] = {"facecolors": "none", "linewidths": 0.5, "rasterized": True}
            across, up = others[::5].T
            axes.scatter(across, up, s=14, edgecolors=colours[missed[::5]], alpha=0.6, **hollow)
        axes.set_ylabel(names[1], **LITERAL)


def _paint_visits(axes: Axes, labels: xr.Dataset, colours: np.ndarray, crossings: int) -> None:
    from matplotlib.colors import to_rgba_array

    times = {0: "never cross", 1: "cross once"}.get(crossings, f"cross {crossings:,} times")
    tidy(axes, f"Chains {times}" if len(colours) > 2 else "Each chain's mode")
    label, chains = labels["label"].values, labels["chain"].values
    pixels = to_rgba_array(list(colours))[label]
    pixels[np.isnan(labels["value"].values[..., 0])] = 1.0
    extent = (0, int(labels["draw"].values[-1]) + 1, len(chains) - 0.5, -0.5)
    axes.imshow(pixels, aspect="auto", interpolation="nearest", extent=extent)
    if len(chains) <= 40:
        axes.hlines(np.arange(len(chains) - 1) + 0.5, *extent[:2], color="white", linewidth=1.5)
    ticks = np.arange(0, len(chains), -(-len(chains) // 12))
    axes.set_yticks(ticks, [short(chain, 12) for chain in chains[ticks]], **LITERAL)
    axes.set(xlabel="draw", ylabel="chain")
    count_axis(axes.xaxis)


def _paint_weights(axes: Axes, found: xr.Dataset, colours: np.ndarray) -> None:
    from matplotlib.patches import Patch
    from matplotlib.ticker import PercentFormatter

    count = found.sizes["mode"]
    share, weight, error = (
        found[name].values[:_MOST_BARS] for name in ("share", "weight", "weight_se")
    )
    rows, known = np.arange(len(share)), np.isfinite(weight)
    tints, lift = list(colours[: len(rows)]), 0.19 * known.any()
    kind = "true weight" if found["trusted"] else "doubtful weight"
    tidy(axes, f"Share of draws against {kind}" if lift else "Share of draws (weights unknown)")
    pale: dict[str, Any] = {"facecolor": "white", "hatch": "////", "linewidth": 1}
    bars = axes.barh(rows - lift, share, 0.36 if lift else 0.6, edgecolor=tints, **pale)
    size = "small" if len(rows) <= 8 else "x-small"
    texts = [
        _percent(part) if reached else "not reached"
        for part, reached in zip(share, found["reached"].values, strict=False)
    ]
    axes.bar_label(bars, texts, padding=3, fontsize=size)
    if lift:
        weight, error = np.nan_to_num(weight), np.nan_to_num(error)
        bars = axes.barh(rows + lift, weight, 0.36, color=tints, xerr=2 * error, ecolor=INK)
        texts = [
            _percent(part) if ok else "unknown" for part, ok in zip(weight, known, strict=True)
        ]
        axes.bar_label(bars, texts, padding=3, fontsize=size, fontweight="bold")
        keys = [Patch(edgecolor=GREY, **pale), Patch(color=GREY)]
        axes.legend(keys, ["share of draws", kind], frameon=False, fontsize="small")
    axes.set_yticks(rows, [f"mode {mode}" for mode in found["mode"].values[: len(rows)]])
    axes.set(ylim=(len(rows) - 0.4, -0.6), xlim=(0, 1.2 * np.nanmax([share, weight])))
    axes.set_xticks([tick for tick in axes.get_xticks() if tick <= min(1, axes.get_xlim()[1])])
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    if lift and not found["trusted"]:
        axes.set_xlabel("mcdist.missing_mass says why these are in doubt", color=RED)
    elif not found["reached"].all():
        axes.set_xlabel(
            f"no chain reached {_percent(float(found['missing']))} of the mass", color=RED
        )
    elif count > len(rows):
        axes.set_xlabel(f"the first {len(rows)} of {count} modes")


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.001 else f"{100 * share:.2g}%"
