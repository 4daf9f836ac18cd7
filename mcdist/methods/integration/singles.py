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
    if gaps and values.shape[2] > 1:
        gap[:, 0] = _jump(np.sort(values[:, :_SORTED], axis=2)).min(axis=1)
    if weight is not None:
        columns = (values * weight).reshape(columns.shape)
    kept = min(_MOST_KEPT, _ROOM // len(columns))
    found = {"above": largest(columns, kept), "below": largest(-columns, kept)}
    if sketches:
        found = {name: REDUCERS[name].merge(sketches[name], rows) for name, rows in found.items()}
        gap = np.maximum(gap, sketches["gap"])
    return found | {"gap": gap}


def _jump(ranked: np.ndarray) -> np.ndarray:
    """The widest gap in sorted values, less twice the six beside it: 0 in a mere tail."""
    widest = np.diff(ranked, axis=-1).argmax(axis=-1)[..., None]
    places = np.clip(widest + np.array([-3, 0, 1, 4]), 0, ranked.shape[-1] - 1)
    steps = np.diff(np.take_along_axis(ranked, places, axis=-1), axis=-1)
    return np.maximum(steps[..., 1] - 2 * (steps[..., 0] + steps[..., 2]), 0.0)
