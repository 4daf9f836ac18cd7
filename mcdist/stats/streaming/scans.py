"""Measuring long batches of one column as they come, with the bits that `measure` gives.

Each batch is read where it lies, while it is still in the cache, and leaves a short row of sums.
The rows of many batches then become nodes together.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from mcdist.stats.streaming.moments import Form, Moments, empty, measure, slice_bounds

SIZES = range(2**12, 2**20 + 1)
"""Shorter batches are measured more quickly together."""

_ROWS = 256
# A sum of squared deviations between these shows that `measure` would not rescale the batch.
_LEAST, _MOST = 1e-180, 1e180

Scan = Callable[[np.ndarray, np.ndarray], float]
"""Fills a row from a batch, and returns the sum of its squared deviations from the first value.

The row takes each slice's least value, then each one's greatest, then each one's sum of
deviations, and then the first value.
"""


def numpy_scan(size: int, slices: int) -> Scan:
    starts, deviations = slice_bounds(size, slices)[0], np.empty(size)
    low, high, sums = (slice(i * slices, (i + 1) * slices) for i in range(3))

    @np.errstate(all="ignore")
    def scan(values: np.ndarray, row: np.ndarray) -> float:
        np.minimum.reduceat(values, starts, out=row[low])
        np.maximum.reduceat(values, starts, out=row[high])
        row[-1] = pivot = values[0]
        np.subtract(values, pivot, deviations)
        np.add.reduceat(deviations, starts, out=row[sums])
        return np.add.reduce(np.square(deviations, deviations))

    return scan


class Scans:
    """Equal batches of one column, of which at most `room` more can be added."""

    make: ClassVar[Callable[[int, int], Scan]] = numpy_scan  # until the compiled one is loaded

    def __init__(self, form: Form, size: int) -> None:
        self.form, self.size, self.room = form, size, _ROWS
        self._scan = Scans.make(size, form.slices)
        self._rows = np.empty((_ROWS, 3 * form.slices + 1))
        self._squares: list[float] = []
        self._unusual: dict[int, Moments] = {}

    def add(self, values: np.ndarray) -> None:
        """Count a batch of shape (size,), which is neither changed nor kept."""
        values = np.ascontiguousarray(values, float)
        place = _ROWS - self.room
        row = self._rows[place]
        squares = self._scan(values, row)
        if not _LEAST < squares < _MOST and (
            squares != 0 or (row[: 2 * self.form.slices] != row[-1]).any()
        ):
            self._unusual[place] = measure(self.form, values[None])
        self._squares.append(squares)
        self.room -= 1

    def take(self) -> Moments:
        """The nodes of the batches added since the last call, shaped (1, batch)."""
        count, size = len(self._squares), self.size
        lengths = slice_bounds(size, self.form.slices)[1]
        rows = self._rows[:count, None]
        low, high, sums = np.split(rows[..., :-1], 3, axis=-1)
        pivot, squares = rows[..., -1], np.array(self._squares)[:, None]
        out = empty(self.form, (count,))
        out.count[...], out.slice_count[...] = size, lengths
        out.slice_low[...], out.slice_high[...] = low, high
        with np.errstate(all="ignore"):
            shift = np.ascontiguousarray(sums).sum(axis=-1) / size
            out.slice_mean[...] = pivot[..., None] + sums / lengths
            out.mean[...] = pivot + shift
            out.sd[...] = np.sqrt(np.maximum(squares / size - shift * shift, 0.0))
            if self.form.correlated:
                out.corr[...] = out.sd[..., None] > 0
        for place, node in self._unusual.items():
            out.data[place] = node.data
        self._squares, self._unusual, self.room = [], {}, _ROWS
        return out[None]
