"""The estimator of kind "find_modes": how many optima there are, and the chance of another."""

from __future__ import annotations

import numpy as np

from mcdist.analysis.estimators.base import Cell, Estimate, Request, table
from mcdist.analysis.findings import Finding
from mcdist.analysis.modes.climbs import Climbs
from mcdist.stats.modes.unseen import good_turing


def estimate(cell: Cell, request: Request) -> Estimate:
    """The number of optima, the highest log density, and the chance of an unseen optimum."""
    climbs = Climbs.of(cell.record, cell.index)
    leaders, counts = climbs.optima
    unseen, upper = good_turing(counts, request.level)
    rows = table(
        ["optima", "highest_lp", "unseen"],
        mean=[len(leaders), climbs.lp.max(), unseen],
        ci_low=[np.nan, np.nan, 0.0],
        ci_high=[np.nan, np.nan, upper],
    )
    findings = []
    if len(leaders) and counts[0] == 1:
        message = (
            f"Only 1 of {cell.count:,} starts reached the highest optimum, so there may well be a "
            "higher one. Run more starts."
        )
        findings.append(Finding("lone_optimum", "highest_lp", message))
    message = (
        f"The starts reached {len(leaders):,} optim{'um' if len(leaders) == 1 else 'a'}; "
        "mcdist.optima lists them and mcdist.missing_mass weighs them. The row unseen is the "
        "chance that one more start like these reaches a new one. It says nothing of that one's "
        "mass, nor of any that such starts cannot reach."
    )
    if climbs.flat.any():
        message += " Ridges and flat tops of one height count as one optimum."
    if lost := int((~climbs.converged & np.isfinite(climbs.lp)).sum()):
        message += (
            f" {lost:,} of the climbs were still rising when they stopped: the density may be "
            "unbounded, rough or noisy."
        )
    findings.append(Finding("optima", "unseen", message, note=True))
    return Estimate(rows, findings, ["optima", "highest_lp"])
