"""A narrow mode inside a wide one. No plane parts them, but their log densities lie far apart."""

from __future__ import annotations

import numpy as np

from mcdist.stats.modes.cuts import DIP, FEWEST, Cloud
from mcdist.stats.modes.ellipsoids import evenly
from mcdist.stats.modes.joins import EVIDENCE, WANDERING, times
from mcdist.stats.modes.valleys import deepest

_SAMPLE = 2000
_CROSSINGS = 40  # from which the chains weigh the layers themselves


def layers(cloud: Cloud, index: np.ndarray) -> list[np.ndarray]:
    """These draws, split wherever their log densities have a valley that chains seldom cross."""
    if cloud.logp is None:
        return [index]
    sample = cloud.distinct(index, max(_SAMPLE, min(20_000, 40 * len(set(cloud.chain[index])))))
    heights = cloud.logp(cloud.points[sample])
    sample, heights = sample[np.isfinite(heights)], heights[np.isfinite(heights)]
    if len(sample) < 4 * FEWEST or np.ptp(heights) < DIP:
        return [index]
    valley, chain = deepest(heights[None])[0], cloud.chain[sample]
    high = heights > valley.cut
    crossings = ((np.diff(high) != 0) & (np.diff(chain) == 0)).sum()
    if min(valley.evidence) < EVIDENCE or min(high.sum(), (~high).sum()) < 2 * FEWEST:
        return [index]
    gap = np.median(heights[high]) - np.median(heights[~high])
    if crossings >= _CROSSINGS or gap < DIP:
        return [index]
    # A chain that is still climbing, or wanders down a funnel, has heights that do not settle.
    for side in (high, ~high):
        some = evenly(np.flatnonzero(side), _SAMPLE)
        if len(some) / times(heights[some], chain[some])[0] < 2 * WANDERING:
            return [index]
    points = cloud.points[index]
    moves = np.r_[True, (points[1:] != points[:-1]).any(axis=1)]
    high = (cloud.logp(points[moves]) > valley.cut)[np.cumsum(moves) - 1]
    return [*layers(cloud, index[~high]), *layers(cloud, index[high])]
