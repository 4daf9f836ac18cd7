"""The report's pictures: a strip of panels for each of the rows that most need a look."""

from __future__ import annotations

import contextlib
import io
import itertools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mcdist.analysis.findings import Report, listed
from mcdist.analysis.modes.labels import mode_labels
from mcdist.analysis.modes.missing_mass import described
from mcdist.analysis.modes.survey import Survey, survey
from mcdist.errors import InputError, MonteCarloWarning
from mcdist.plot.canvas import COLOURS, blank, new_figure, tidy
from mcdist.plot.draws import paint_rank, paint_trace
from mcdist.plot.errors import ladder_painter, paint_running
from mcdist.plot.histograms import has_values, paint_block_means, paint_histogram
from mcdist.plot.mode_picture import SIZE, paint_modes
from mcdist.plot.panels import Panel, find_panels
from mcdist.plot.sweeps import are_numbers, sweep

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_STRIPS = 6
_SEVERAL_MODES = ("chains_disagree", "bottleneck")
_MOST_MODE_COLUMNS = 100


@dataclass(frozen=True)
class Exhibit:
    title: str
    caption: str
    png: bytes = b""


def row_keys(table: pd.DataFrame) -> list[tuple[Any, ...]]:
    """Each row's name, followed by the values of its swept parameters."""
    return list(table.index) if table.index.nlevels > 1 else [(name,) for name in table.index]


def problem_rows(found: Report) -> Iterator[tuple[int, str]]:
    """The row and code of each problem that concerns one row."""
    rows = {key: row for row, key in enumerate(row_keys(found.table))}
    for finding in found.problems:
        if (row := rows.get((finding.variable, *finding.cell.values()))) is not None:
            yield row, finding.code


def exhibits(x: Any, found: Report, modes: Survey | None) -> list[Exhibit]:
    """The sweep, the modes if there may be several, and then the strips."""
    try:
        new_figure(None, 1, 1)
    except ImportError as error:
        return [Exhibit("None were drawn.", str(error))]
    shown = []
    with warnings.catch_warnings():
        # The page gives every name as text, and the findings say what these would.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        warnings.simplefilter("ignore", MonteCarloWarning)
        shown += _sweep(found.table)
        suspect = any(finding.code in _SEVERAL_MODES for finding in found.problems)
        if modes is None and suspect and len(found.table) <= _MOST_MODE_COLUMNS:
            with contextlib.suppress(InputError):  # as for a sweep, or too few draws
                modes = survey(x, None, None, None)
        if modes is not None and (modes.has_logp or modes.modes.count > 1):
            shown.append(_modes(x, modes))
        ladder = ladder_painter(x)
        keys = row_keys(found.table)
        for row, caption in itertools.islice(_most_wanted(found).items(), MOST_STRIPS):
            name, *cell = keys[row]
            sel = {
                dim: [value] for dim, value in zip(found.table.index.names[1:], cell, strict=True)
            }
            try:
                panel = find_panels(x, name, sel, 1)[0][0]
            except InputError:  # a method's own row, or a cell with no draws yet
                continue
            if panel.plain and (panel.series.longest > 1 or panel.independent):
                figure = _strip(panel, found.table.iloc[row], ladder)
                shown.append(Exhibit(panel.title, caption, _png(figure)))
    return shown


def _most_wanted(found: Report) -> dict[int, str]:
    """Rows with their captions: the worst of each kind of problem in turn, then the slowest."""
    table = found.table
    by_code: dict[str, list[int]] = {}
    codes: dict[int, dict[str, None]] = {}
    for row, code in problem_rows(found):
        by_code.setdefault(code, []).append(row)
        codes.setdefault(row, {})[code] = None
    turns = itertools.chain.from_iterable(itertools.zip_longest(*by_code.values()))
    wanted = {row: listed(codes[row]) for row in turns if row is not None}
    if len(table) <= MOST_STRIPS:
        return wanted | {row: "" for row in range(len(table)) if row not in wanted}
    if wanted:
        return wanted
    if "ess_bulk" not in table:
        return dict.fromkeys(range(MOST_STRIPS // 2), "")
    slowest = np.argsort(table["ess_bulk"].to_numpy(), kind="stable")[: MOST_STRIPS // 2]
    return dict.fromkeys(slowest.tolist(), "is among the rows with the fewest effective draws.")


def _strip(panel: Panel, row: pd.Series, ladder: Callable[..., None]) -> Figure:
    painters: dict[str, Callable[..., None]] = {
        "trace": paint_trace,
        "ranks": paint_rank,
        "running estimate": lambda axes, panel: paint_running(axes, panel, row),
        "error by batch length": ladder,
    }
    if panel.independent:
        painters = {
            "histogram": paint_histogram if has_values(panel) else paint_block_means,
            "running estimate": painters["running estimate"],
        }
    figure = new_figure(None, 12.5, 2.3)
    # Fixed margins save laying the figure out, which takes as long as drawing it.
    figure.set_layout_engine(None)
    right = 0.955 if len(panel.chains) > len(COLOURS) else 0.99
    figure.subplots_adjust(left=0.06, right=right, bottom=0.2, top=0.87, wspace=0.38)
    for axes, (title, paint) in zip(
        figure.subplots(1, len(painters)), painters.items(), strict=True
    ):
        tidy(axes, "")
        axes.set_title(title, fontsize="medium", loc="right")
        try:
            paint(axes, panel)
        except InputError:  # as when another cell of the sweep has no batches yet
            blank(axes, "too few batches")
    return figure


def _sweep(table: pd.DataFrame) -> list[Exhibit]:
    """Against the parameter with the most values, a number if any is."""
    index = table.index
    values = {name: index.unique(name).tolist() for name in index.names[1:]}
    ranks = {name: (are_numbers(own), len(own)) for name, own in values.items() if len(own) > 1}
    if not ranks:
        return []
    along = max(ranks, key=ranks.__getitem__)
    try:
        figure = sweep(table, along, max_panels=MOST_STRIPS)
    except InputError:  # too many lines
        return []
    caption = f"Estimates with their 95% intervals, against {along}."
    if figure.get_suptitle():
        figure.suptitle("")
        caption += f" These are the first {MOST_STRIPS} panels: mcdist.plot.sweep draws others."
    return [Exhibit("Sweep", caption, _png(figure))]


def _modes(x: Any, modes: Survey) -> Exhibit:
    found = described(x, modes)
    figure = paint_modes(new_figure(None, *SIZE), found, mode_labels(modes))
    if not modes.has_logp and found["weight"].isnull().all():
        caption = (
            "The chains seldom cross, so the shares reflect where they started. Given the log "
            "density, mcdist.missing_mass finds the true weights."
        )
    else:
        caption = "" if found["trusted"] else found.attrs["notes"]
    return Exhibit("Modes", caption, _png(figure))


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, facecolor="white", metadata={"Software": None})
    return buffer.getvalue()
