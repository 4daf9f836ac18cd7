"""Ranks of each row of an array, as normal scores. Sorting is most of a summary's cost.

An "order" here holds indices into the flattened array, row by row.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import special

_TABLED = 2**21  # the longest row whose table of scores is kept


def sort(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Finite rows sorted, and their order.

    NumPy sorts numbers several times faster than it finds their order. So each value carries its
    position in its lowest bits through a plain sort, and the few that this misplaces are mended.
    """
    rows, total = values.shape
    mask = (1 << total.bit_length()) - 1
    # Floats from 0 up sort as their bits do, and an offset such as 1e9 takes none of them.
    keys = values / 2
    keys -= keys.min(axis=1, keepdims=True)
    order = keys.view(np.int64)
    order &= ~mask
    order |= np.arange(total)
    order.sort(axis=1)
    order &= mask
    if rows > 1:
        order += np.arange(rows)[:, None] * total
    ordered = values.take(order)
    if (ordered[:, 1:] < ordered[:, :-1]).any():
        return merge_runs(ordered, order)
    return ordered, order


def merge_runs(values: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows that are a few sorted runs, sorted in linear time; and `order`, rearranged alike."""
    again = values.argsort(axis=1, kind="stable")
    if len(values) > 1:
        again += np.arange(len(values))[:, None] * values.shape[1]
    return values.take(again), order.take(again)


def scores(ordered: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Blom's normal scores in the original order. Ties share their mean rank."""
    rows, total = ordered.shape
    tied = np.zeros(ordered.size, bool)
    np.equal(ordered[:, 1:], ordered[:, :-1], out=tied.reshape(rows, total)[:, 1:])
    if total <= _TABLED and np.count_nonzero(tied) < tied.size // 8:
        found = np.tile(_table(total)[::2], rows)
        edges = np.flatnonzero(np.append(tied[1:], False) != tied)
        first, last = edges[::2], edges[1::2]
        runs = _table(total)[first % total + last % total]
        found[first] = runs
        found[tied] = np.repeat(runs, last - first)
    else:
        first = np.flatnonzero(~tied)
        counts = np.diff(first, append=tied.size)
        doubled = 2 * (first % total if rows > 1 else first) + (counts - 1)
        runs = _table(total)[doubled] if total <= _TABLED else _score(doubled, total)
        found = np.repeat(runs, counts)
    out = np.empty(tied.size)
    out[order.ravel()] = found
    return out.reshape(rows, total)


def _score(doubled: np.ndarray, total: int) -> np.ndarray:
    """From twice a position that counts from 0."""
    return special.ndtri((doubled / 2 + 5 / 8) / (total + 1 / 4))


@lru_cache(maxsize=1)
def _table(total: int) -> np.ndarray:
    return _score(np.arange(2 * total - 1), total)
