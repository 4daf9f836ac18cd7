"""Categories of a string that some cells of a sweep have and others lack.

A cell that is run alone has no row for a string that it never gave. So in a sweep such a row is no
fault of the cell, and no reason for it to run on, unless the row was asked for by name.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mcdist.analysis.estimators.base import Estimate, every_row
from mcdist.errors import spelt
from mcdist.records.record import Record


def absent(record: Record | None, table: pd.DataFrame, named: Sequence[str] | None) -> np.ndarray:
    """Which rows of a summary are of a category that their cell never gave, and are not `named`."""
    if record is None or not (record.spec.streamed_columns and record.spec.sweep):
        return np.zeros(len(table), bool)
    shares = {
        row
        for name, rows in every_row(record).items()
        if f"{name}_category" in record.spec.dims.get(name, ())
        for row in rows
    }
    unasked = table.index.get_level_values("name").isin(shares - {*(named or ())})
    return unasked & (table["mean"] == 0).to_numpy()


def excusing(record: Record | None, found: Estimate, named: Sequence[str] | None) -> Estimate:
    """The estimate, without the findings that those categories were never seen."""
    if not (rows := set(found.table.index[absent(record, found.table, named)])):
        return found
    findings = [
        finding
        for finding in found.findings
        if finding.code != "no_hits"
        or (finding.variable, *map(spelt, finding.cell.values())) not in rows
    ]
    return dataclasses.replace(found, findings=findings)
