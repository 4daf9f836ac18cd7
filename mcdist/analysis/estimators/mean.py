"""The estimator of kind "mean": each column's average, over independent samples or chains."""

from __future__ import annotations

import numpy as np

from mcdist.analysis.estimators import mean_chains, mean_iid
from mcdist.analysis.estimators.base import Cell, Estimate, Request, table
from mcdist.analysis.estimators.mean_rows import Rows
from mcdist.analysis.findings import Finding
from mcdist.stats.profile import of_nodes

MOST_RANKED = 2**23
"""A result with more draws than this in one column is judged from its streamed statistics."""


def estimate(cell: Cell, request: Request) -> Estimate:
    """A row for each element of each variable."""
    record = cell.record
    variables = [v for v in record.layout.variables if request.wants(v.name)]
    if not variables:
        return Estimate(table([]))
    spans = (record.layout.columns[v.name] for v in variables)
    columns = np.concatenate([np.arange(span.start, span.stop) for span in spans])
    rows = Rows.of([(cell.names(v), v.dtype == "bool") for v in variables])
    if record.spec.kind == "iid":
        return mean_iid.estimate(cell, rows, columns, request)

    chains = record.chain_ids[cell.alive]
    if record.draws and cell.count <= MOST_RANKED:
        sources = [cell.source(v.name) for v in variables]
        return mean_chains.from_draws(sources, chains, request)
    figures = of_nodes(cell.nodes, columns, request.thorough)
    lengths = cell.nodes.count.sum(axis=1).astype(int)
    batches = np.count_nonzero(cell.nodes.count == cell.nodes.count.max())
    found = mean_chains.conclude(rows, figures, lengths, chains, request, int(batches))
    why = f"there are over {MOST_RANKED:,} draws" if record.draws else "the draws were not kept"
    note = (
        f"Judged from the streamed batches, since {why}: rhat is the plain split R-hat, ess_bulk "
        "is the ESS of the mean, and ess_tail is unknown."
    )
    findings = [*found.findings, Finding("streamed", None, note, note=True)]
    return Estimate(found.table, findings, found.aside)
