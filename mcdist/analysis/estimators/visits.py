"""Rare events in chains, whose hits come in runs: it is the visits that count, not the hits."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from mcdist.analysis.estimators.mean_rows import Rows
from mcdist.analysis.findings import Finding
from mcdist.stats.chains.series import Figures

_RARE = 3  # sd over the distance from the mean to the nearer extreme; an event of chance 1/10
_FEW, _MANY = 10, 50


def effective_visits(figures: Figures) -> np.ndarray:
    """How many visits of equal length would give this relative error; infinite if none is rare."""
    gap = _gap(figures)
    with np.errstate(all="ignore"):
        visits = np.maximum((gap / figures["mcse"]) ** 2, 1.0)
        return np.where((_RARE * np.abs(gap) < figures["sd"]) & (visits < _MANY), visits, np.inf)


def _gap(figures: Figures) -> np.ndarray:
    """The mean less the nearer extreme, at which a rare event rests."""
    with np.errstate(all="ignore"):
        above, below = figures["mean"] - figures["low"], figures["mean"] - figures["high"]
    return np.where(above < -below, above, below)


def lengthened(columns: Figures, figures: Figures, count: int, level: float) -> Figures:
    """The summary's columns, with room in the interval for longer visits than those seen.

    Visits differ in length by factors, and a few of them mostly lack the long ones. So the far
    end is Student's on the scale of logarithms, with a degree of freedom for each visit. Hits that
    are many and come singly show that there are no runs, and keep their interval.
    """
    visits = effective_visits(figures)
    if not (rare := np.flatnonzero(np.isfinite(visits))).size:
        return columns
    visits, gap = visits[rare], _gap(figures)[rare]
    share = np.clip(2 * (1 - figures["ess"][rare] / count), 0, 1)
    share = np.maximum(share, np.minimum(1, (2 / visits) ** 2))
    reach = special.stdtrit(visits, (1 + level) / 2) / np.sqrt(visits)
    with np.errstate(over="ignore", invalid="ignore"):  # draws may be near the largest float
        # No further than if every draw were as extreme as the most extreme one.
        span = (figures["high"] - figures["low"])[rare]
        far = np.minimum(np.abs(gap) * np.exp(np.minimum(reach, 50)), span) - np.abs(gap)
        for name, side in (("ci_low", -1), ("ci_high", 1)):
            near = np.abs(columns[name][rare] - columns["mean"][rare])
            more = np.where(side * gap > 0, share * (far - near), 0.0)
            columns[name][rare] += side * np.fmax(more, 0)
    return columns


def visit_findings(rows: Rows, figures: Figures, count: int) -> Iterator[Finding]:
    """Notes on events whose many hits are worth few."""
    visits = effective_visits(figures)
    for i, name in rows.where((visits < _FEW) & (2 * figures["ess"] < count), visits):
        message = (
            f"Its rare values come in runs, which are worth only about {visits[i]:.0f} separate "
            "visits. The interval allows for that, but mcse and the ESS are rough. Run far longer."
        )
        yield Finding("few_visits", name, message, note=True)
