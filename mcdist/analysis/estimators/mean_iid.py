"""Means of independent samples, from their streamed statistics."""

from __future__ import annotations

import numpy as np

from mcdist.analysis.estimators.base import Cell, Estimate, Request, table
from mcdist.analysis.estimators.mean_rows import (
    Rows,
    counted_nonfinite,
    estimates,
    tail_findings,
    value_findings,
)
from mcdist.analysis.findings import Finding
from mcdist.errors import InputError
from mcdist.stats.chains.series import Figures, joined, spread_out
from mcdist.stats.intervals import hoeffding_interval, lengthened
from mcdist.stats.profile import describe
from mcdist.stats.tail_fit import FEWEST_SAMPLES, too_heavy, unseen_mass
from mcdist.stats.tails import Blocks, skew_of_mean, tail_figures

FEWEST = 10
"""Fewer samples than this say too little of their own spread."""

_ENOUGH_BLOCKS = 16


def estimate(cell: Cell, rows: Rows, columns: np.ndarray, request: Request) -> Estimate:
    """The rows for these columns of the record's layout."""
    figures = sample_figures(cell, columns)
    found = estimates(rows, figures, cell.count, request)
    # No allowance would mend the interval of a tail that is refused.
    spared = ~too_heavy(figures, request.chance / len(rows.names))
    unseen = np.where(spared, np.nan_to_num(unseen_mass(figures) * figures["sd"]), 0.0)
    found["ci_low"], found["ci_high"] = lengthened((found["ci_low"], found["ci_high"]), unseen)
    if request.interval == "hoeffding":
        found["ci_low"], found["ci_high"] = _hoeffding(rows, figures, cell.count, request)
    frame = table(rows.names, **found, **counted_nonfinite(figures))
    return Estimate(frame, _findings(cell, rows, figures, request))


def sample_findings(cell: Cell, name: str, request: Request) -> list[Finding]:
    """What a plain mean's check would say of one streamed variable, for other estimators."""
    variable = next(v for v in cell.record.layout.variables if v.name == name)
    span = cell.record.layout.columns[name]
    rows = Rows.of([(cell.names(variable), variable.dtype == "bool")])
    return _findings(cell, rows, sample_figures(cell, np.arange(span.start, span.stop)), request)


def sample_figures(cell: Cell, columns: np.ndarray) -> Figures:
    """Those of `stats.profile` that make sense for independent samples."""
    count = cell.count
    figures = describe(cell.total, columns)
    figures["mcse"] = figures["sd"] / np.sqrt(count)
    figures |= {"df": np.full(len(columns), count - 1.0), "ess": np.full(len(columns), count)}
    varies = (figures["nonfinite"] == 0) & (figures["low"] < figures["high"])
    blocks = Blocks.of_moments(cell.nodes, columns[varies])
    blocks = blocks.standardised(figures["mean"][varies], figures["sd"][varies])
    tails = tail_figures(blocks, figures["ess"][varies])
    return figures | spread_out(tails | {"skew": skew_of_mean(blocks)}, varies)


def _findings(cell: Cell, rows: Rows, figures: Figures, request: Request) -> list[Finding]:
    count = cell.count
    findings = list(value_findings(rows, figures, count))
    if count < FEWEST:
        message = f"With {count} sample{'s' * (count > 1)} the spread is a guess. Run at least 30."
        findings.append(Finding("too_short", None, message))
    elif count < FEWEST_SAMPLES and ((figures["sd"] > 0) & ~figures["binary"]).any():
        findings.append(too_few_for_tails(count))
    blocks = int(np.count_nonzero(cell.nodes.slice_count))
    if wants_draws(blocks, count, request):
        if kept := _tails_of_draws(cell, rows):
            figures = figures | kept
        else:
            message = (
                f"Only {blocks} blocks of samples were streamed, too few to judge the tails. "
                "To have them judged, lower batch_size or keep the draws."
            )
            findings.append(Finding("tails_unjudged", None, message, note=True))
    return findings + list(tail_findings(rows, figures, count, request.chance / len(rows.names)))


def wants_draws(blocks: int, count: float, request: Request) -> bool:
    """Whether the tails are to be judged, and too few blocks were streamed for that."""
    return request.thorough and blocks < _ENOUGH_BLOCKS and count >= FEWEST_SAMPLES


def too_few_for_tails(count: int) -> Finding:
    message = (
        f"{count} samples are too few to judge the tails. If a few values can be far larger than "
        "the rest, the interval is too short."
    )
    return Finding("tails_unjudged", None, message, note=True)


def _tails_of_draws(cell: Cell, rows: Rows) -> Figures:
    """Many columns leave little room for slices, but kept draws can be cut finely."""
    wanted = set(rows.names)
    sources = [
        source for name in cell.record.draws if (source := cell.source(name)).names[0] in wanted
    ]
    if [name for source in sources for name in source.names] != rows.names:
        return {}
    parts = []
    for source in sources:
        for series in source.series():
            varies = series.varies()
            blocks = Blocks.of_series(series[varies].standardised()[0])
            effective = np.full(varies.sum(), series.total)
            parts.append(spread_out(tail_figures(blocks, effective), varies))
    return joined(parts)


def _hoeffding(
    rows: Rows, figures: Figures, count: int, request: Request
) -> tuple[np.ndarray, np.ndarray]:
    least, most = request.bounds or (0.0, 1.0)
    if request.bounds is None and not rows.is_bool.all():
        raise InputError(
            f"Hoeffding's interval for {rows.names[rows.is_bool.argmin()]!r} needs bounds: pass "
            "low and high, the least and greatest values that a sample could ever take."
        )
    for i, name in rows.where((figures["low"] < least) | (figures["high"] > most)):
        raise InputError(
            f"{name!r} took values from {figures['low'][i]:g} to {figures['high'][i]:g}, outside "
            f"low={least:g} and high={most:g}. Widen them, or leave it out with var_names."
        )
    return hoeffding_interval(figures["mean"], count, least, most, request.level)
