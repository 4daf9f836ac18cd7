"""Figures, grids of panels and colours. Matplotlib is imported only when a figure is made."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from mcdist.analysis.findings import printable
from mcdist.arguments import whole
from mcdist.errors import InputError
from mcdist.plot.panels import Names, Panel, Selection, find_panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

INSTALL = "Run: pip install matplotlib (or, in the mcdist checkout, pip install '.[plot]')."
MOST_PANELS = 12
PANEL_SIZE = (4.2, 2.6)  # inches

# Okabe and Ito's colours, which people with colour blindness can tell apart.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#6b4c9a", "#8c8c2b")
INK, GREY, RED = "#222222", "#9a9a9a", "#c0262d"
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Options for text that holds a user's names, in which $ and _ mean nothing."""


def new_figure(figure: Figure | None, width: float, height: float) -> Figure:
    """The user's empty figure, or a new one of this size."""
    try:
        from mcdist.plot.picture import Figure, Picture
    except ImportError as error:
        raise ImportError(f"Pictures need Matplotlib ({error}). {INSTALL}") from None
    if figure is None:
        return Picture(figsize=(width, height), layout="constrained")
    if not isinstance(figure, Figure) or figure.axes:
        raise InputError("figure must be an empty Matplotlib Figure, such as pyplot.figure().")
    figure.set_layout_engine("constrained")
    return figure


def grid(
    paint: Callable[[Axes, Panel], None],
    x: Any,
    var_names: Names,
    sel: Selection,
    max_panels: int,
    figure: Figure | None,
    *,
    legend: bool = False,
) -> Figure:
    """A figure with a panel for each row asked for, and perhaps a legend of the chains."""
    panels, asked = find_panels(x, var_names, sel, whole("max_panels", max_panels, 1, 200))
    figure, places = frame(figure, len(panels), asked)
    first = panels[0]
    for axes in places:
        # A panel holds its draws once read, so it is let go as soon as it is drawn.
        panel = panels.pop(0)
        tidy(axes, panel.title)
        paint(axes, panel)
    if legend:
        chain_legend(figure, first)
    return figure


def frame(figure: Figure | None, count: int, asked: int) -> tuple[Figure, list[Axes]]:
    """A figure with `count` empty panels, which says so if more were asked for."""
    columns = 2 if count == 4 else min(3, count)
    rows, zoom = math.ceil(count / columns), 1.5 if count == 1 else 1.0
    figure = new_figure(figure, zoom * PANEL_SIZE[0] * columns, zoom * PANEL_SIZE[1] * rows + 0.3)
    if asked > count:
        note = f"The first {count} of {asked:,}: choose with var_names, or raise max_panels."
        figure.suptitle(note, fontsize="small", color=RED, **LITERAL)
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def tidy(axes: Axes, title: str) -> None:
    axes.set_title(short(title), loc="left", fontsize="medium", fontweight="bold", **LITERAL)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize="small")


def short(text: object, most: int = 40) -> str:
    """A user's name, fit to be drawn."""
    text = printable(str(text))
    return text if len(text) <= most else f"{text[: most // 2]}\u2026{text[1 - most // 2 :]}"


def chain_legend(figure: Figure, panel: Panel) -> None:
    from matplotlib.lines import Line2D

    if 1 < len(panel.chains) <= len(COLOURS):
        handles = [Line2D([], [], color=colour, lw=3) for colour in COLOURS[: len(panel.chains)]]
        labels = [f"chain {short(chain, 12)}" for chain in panel.chains]
        options = {"ncols": len(labels), "columnspacing": 1.0, "handlelength": 1.0}
        legend = figure.legend(
            handles, labels, loc="outside lower center", frameon=False, fontsize="small", **options
        )
        for text in legend.get_texts():
            text.set(**LITERAL)


def remark(axes: Axes, text: str, colour: str = INK) -> None:
    """A figure or a caution, in a corner of the panel."""
    box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1.5}
    options: dict[str, Any] = {"ha": "right", "va": "top", "fontsize": "small", "bbox": box}
    axes.text(0.99, 0.98, text, transform=axes.transAxes, color=colour, **options, **LITERAL)


def blank(axes: Axes, reason: str) -> None:
    """Say why a panel has nothing in it."""
    axes.text(0.5, 0.5, reason, transform=axes.transAxes, ha="center", va="center", color=RED)
    axes.set(xticks=[], yticks=[])


def count_axis(axis: Any) -> None:
    """Ticks such as 500, 20k and 1.5M."""
    from matplotlib.ticker import EngFormatter, MaxNLocator

    if axis.get_scale() == "linear":
        axis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(EngFormatter(sep=""))
