"""Figures that a chain gathers over all of its draws, kept or not, and that the digest ignores.

They travel beside the chain's state and end in its report. Each is a count or a choice of the
largest values, so it does not depend on how the draws were cut into stretches.
"""

from __future__ import annotations

import numpy as np

from mcdist.jobs.stepping.sampler import Stretch
from mcdist.records import divergences
from mcdist.records.outputs import Arrays

_LARGEST = 64


def gather(so_far: Arrays, stretch: Stretch, keep: bool) -> Arrays:
    """`so_far` with one more stretch. Every array has the chains along its first axis."""
    out = dict(so_far)
    flags = [values > 0 for name, values in stretch.stats.items() if divergences.is_statistic(name)]
    if flags and not keep:
        out[divergences.COUNT] = out.get(divergences.COUNT, 0) + np.any(flags, axis=0).sum(axis=1)
    for name, values in stretch.extremes.items():
        before = out.get(name, np.full((len(values), _LARGEST), -np.inf))
        largest = np.partition(np.hstack([before, values]), -_LARGEST)[:, -_LARGEST:]
        out[name] = np.sort(largest)[:, ::-1].copy()
    return out
