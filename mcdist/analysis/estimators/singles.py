"""What a design's single values of f show, and the means of its replicates hide."""

from __future__ import annotations

import numpy as np

from mcdist.analysis.estimators.base import Cell
from mcdist.stats import tail_fit
from mcdist.stats.chains.series import Figures
from mcdist.stats.streaming.sketches import total


def _sketch(cell: Cell, name: str) -> np.ndarray | None:
    rows = cell.record.sketches.get(name)
    return None if rows is None else total(name, rows[cell.index, 0])


def tails(cell: Cell) -> Figures:
    """Each column's figures for `tail_fit.too_heavy`; none if the values were not sketched."""
    highest, lowest = _sketch(cell, "above"), _sketch(cell, "below")
    if highest is None or lowest is None:
        return {}
    volume, samples = cell.settings["volume"], cell.count * cell.cost
    with np.errstate(all="ignore"):
        centre = cell.total.mean[:, None]
        above, below = highest * volume - centre, lowest * volume + centre
        distances = np.sort(np.hstack([above, below]), axis=1)[:, above.shape[1] :]
        side = tail_fit.long_side(above, below, min(4, samples // 8))
    found = tail_fit.fit(distances, samples, blocks=False)
    # The design takes out the variance of the bulk, which leaves a few points to carry the rest.
    ones = np.ones(len(side))
    return found | {"samples": samples * ones, "carriers": ones, "side": side}


def jumps(cell: Cell) -> np.ndarray:
    """What one point would add to each column's mean, were it to cross the widest gap in f."""
    gap = _sketch(cell, "gap")
    if gap is None:
        return np.zeros(cell.record.layout.size)
    share = cell.settings["volume"] / cell.cost / cell.count
    return np.where(np.isfinite(gap[:, 0]), gap[:, 0], 0.0) * share
