"""Sketches of the single values of f, which the mean of a replicate hides."""

from __future__ import annotations

import numpy as np

from mcdist.records.outputs import Arrays
from mcdist.stats.streaming.sketches import REDUCERS, Sketches, largest

MOST_COLUMNS = 64
_MOST_KEPT, _ROOM = 64, 1024  # extremes at each end: for one column, and for all
_SORTED = 4  # replicates of a batch in which gaps are sought


class Means(dict[str, np.ndarray]):
    """A batch's outputs, with the sketches of the values that they average."""

    sketches: Sketches


def add_piece(
    sketches: Sketches, arrays: Arrays, count: int, weight: np.ndarray | float | None, gaps: bool
) -> Sketches:
    """The sketches, with the values of one more call of f for `count` replicates."""
    size = len(next(iter(arrays.values()), ()))
    if not 0 < sum(array.size for array in arrays.values()) <= MOST_COLUMNS * size:
        return {}
    flat = [array.reshape(size, -1).T for array in arrays.values()]
    lone = len(flat) == 1
    columns = np.ascontiguousarray(flat[0] if lone else np.concatenate(flat, dtype=float), float)
    values = columns.reshape(len(columns), count, -1)
    gap = np.zeros((len(columns), 1))
    if gaps:
        steps = np.diff(np.sort(values[:, :_SORTED], axis=2), axis=2)
        gap[:, 0] = steps.max(axis=2, initial=0.0).min(axis=1)
    if weight is not None:
        columns = (values * weight).reshape(columns.shape)
    kept = min(_MOST_KEPT, _ROOM // len(columns))
    found = {"above": largest(columns, kept), "below": largest(-columns, kept)}
    if sketches:
        found = {name: REDUCERS[name].merge(sketches[name], rows) for name, rows in found.items()}
        gap = np.maximum(gap, sketches["gap"])
    return found | {"gap": gap}
