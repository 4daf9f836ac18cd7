"""Summaries that ride beside a node's moments, outside the digest.

A sketch is a row of floats for each column of a node. Its reducer merges two such rows exactly, so
the result does not depend on how a run was split. A sketch that any part of a run lacks, as an
older store's parts do, is dropped from the whole, and its readers must do without it.

The exception is `HISTOGRAM`, whose row is one `Histogram`, and which the digest covers.

To add one, give it a row in `REDUCERS` and hand it to the tally with each batch. Its name and the
meaning of its row are part of the stored format.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcdist.stats.streaming.histogram import EMPTY

Sketches = dict[str, np.ndarray]
"""By name, arrays shaped (..., column, width), whose leading axes are those of the nodes."""

HISTOGRAM = "histogram"

_GROUPS = 251  # a prime, so that no design's period puts its largest values in one group


class Reducer(NamedTuple):
    """`merge` is commutative and associative. A row full of `nothing` is that of no samples."""

    merge: Callable[[np.ndarray, np.ndarray], np.ndarray]
    nothing: Any


def largest(values: np.ndarray, count: int) -> np.ndarray:
    """The `count` largest along the last axis, in rising order, after -inf for any that lack."""
    spare = values.shape[-1] - count
    if spare < 0:
        values = np.concatenate([np.full((*values.shape[:-1], -spare), -np.inf), values], axis=-1)
    elif spare > 8 * _GROUPS and count <= _GROUPS:
        rows = values.reshape(-1, values.shape[-1])
        values = np.reshape([_sifted(row, count) for row in rows], (*values.shape[:-1], count))
    return np.sort(values, axis=-1)[..., -count:] + 0.0  # which leaves one spelling of zero


def _sifted(row: np.ndarray, count: int) -> np.ndarray:
    """The largest of a long row. Groups' maxima bound them, so that few need be sorted."""
    maxima = row[: len(row) // _GROUPS * _GROUPS].reshape(-1, _GROUPS).max(axis=0)
    bound = np.sort(maxima)[-count]
    return np.sort(np.concatenate([np.full(count, bound), row[row > bound]]))[-count:]


def _largest_of_both(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return largest(np.concatenate([a, b], axis=-1), a.shape[-1])


REDUCERS = {
    # Of a design's single values: the largest, the largest of their negatives, and the widest gap
    # that every replicate shows between one value and the next in size.
    "above": Reducer(_largest_of_both, -np.inf),
    "below": Reducer(_largest_of_both, -np.inf),
    "gap": Reducer(np.minimum, np.inf),
    HISTOGRAM: Reducer(np.add, EMPTY),
}


def joined(parts: Sequence[Mapping[str, np.ndarray]]) -> Sketches:
    """The sketches that all the parts have, end to end along the first axis."""
    shared = [name for name in parts[0] if all(name in part for part in parts)]
    return {name: np.concatenate([part[name] for part in parts]) for name in shared}


def total(name: str, rows: np.ndarray) -> np.ndarray:
    """One sketch from all those along the first axis, of which there must be some."""
    while (size := len(rows)) > 1:
        half = size // 2
        merged = REDUCERS[name].merge(rows[:half], rows[half : 2 * half])
        rows = np.concatenate([merged, rows[2 * half :]])
    return rows[0]


def packed(sketches: Sketches) -> tuple[dict[str, int], np.ndarray]:
    """Each one's width, and all of them side by side, for a file."""
    names = sorted(sketches)
    table = np.concatenate([sketches[name] for name in names], axis=-1)
    return {name: sketches[name].shape[-1] for name in names}, table.astype("<f8")


def unpacked(widths: Mapping[str, int], table: np.ndarray) -> Sketches:
    """The reverse of `packed`, less any that a later version wrote."""
    edges = itertools.pairwise(itertools.accumulate(widths.values(), initial=0))
    return {
        name: table[..., lo:hi].astype(float)
        for name, (lo, hi) in zip(widths, edges, strict=True)
        if name in REDUCERS
    }
