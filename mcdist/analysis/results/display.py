"""A result in words and tables, for a terminal or a notebook."""

from __future__ import annotations

import html
import math
from collections.abc import Callable
from typing import Any

import pandas as pd

from mcdist.analysis.findings import Report
from mcdist.errors import spelt
from mcdist.records.record import Record

_MOST_ROWS = 40


def to_error(value: float, error: float) -> str:
    """`value` to the second significant digit of its `error`."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return f"{value:.6g}"
    places = 1 - math.floor(math.log10(error))
    if -3 <= places <= 12 and abs(value) < 1e12 and (places <= 6 or abs(value) >= 1e-3):
        return f"{value:.{max(places, 0)}f}"
    size = math.floor(math.log10(abs(value))) if value else -places
    return f"{value:.{min(max(size + places, 1), 16)}e}"


def rounded(table: pd.DataFrame) -> pd.DataFrame:
    """A summary as text, with no more digits than its errors support."""
    if "sd" in table and table["sd"].isna().all() and table["mean"].notna().any():
        table = table.drop(columns="sd")  # the method has none to give
    text = table.astype(object)
    errors = table.get("mcse", [math.nan] * len(table))
    for name, column in table.items():
        if column.dtype.kind != "f":
            continue
        if name in ("mean", "ci_low", "ci_high"):
            text[name] = [to_error(*pair) for pair in zip(column, errors, strict=True)]
        else:
            forms = {"rhat": ".3f", "mcse": "#.2g"}
            form = ",.0f" if str(name).startswith("ess") else forms.get(str(name), "#.4g")
            text[name] = [format(value, form).rstrip(".") for value in column]
    return text


def _ends(table: pd.DataFrame) -> pd.DataFrame:
    """Enough rows from each end for pandas to show the table as it would show the whole."""
    if len(table) <= 2 * _MOST_ROWS:
        return table
    return pd.concat([table.head(_MOST_ROWS), table.tail(_MOST_ROWS)])


class View:
    def __init__(self, heading: str, record: Record, check: Callable[[], Report]) -> None:
        self.heading = f"mcdist result: {heading}"
        self.table: pd.DataFrame | None = None
        self.report: Any = "Nothing has been computed yet."
        if record.moments.count.any():
            self.report = check()
            self.table = rounded(_ends(self.report.table))
        elif record.failures:
            self.report = f"Everything failed, first with {record.failures[0].error}"

    def text(self) -> str:
        table = [] if self.table is None else [self.table.to_string(max_rows=_MOST_ROWS)]
        return spelt("\n\n".join([self.heading, *table, str(self.report)]))

    def html(self) -> str:
        table = "" if self.table is None else self.table.to_html(max_rows=_MOST_ROWS, escape=True)
        rich = getattr(self.report, "_repr_html_", None)
        verdict = rich() if rich else f"<p>{html.escape(self.report)}</p>"
        return f"<div><p><b>{html.escape(self.heading)}</b></p>{table}{verdict}</div>"
