"""The fixed binary tree along which batch statistics merge.

A node at level l covers the 2**l batches from a multiple of 2**l, and is always the merge of its
two halves. Its bits therefore do not depend on who computed it, or in how many pieces. Each chain
of each cell has a tree of its own, called a lane.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcdist.stats.streaming.moments import Moments, concatenate, merge
from mcdist.stats.streaming.sketches import HISTOGRAM, REDUCERS, Sketches, joined


@dataclass(frozen=True, eq=False)
class Nodes:
    """A table of nodes. `keys` has the columns lane, first batch and level."""

    keys: np.ndarray
    moments: Moments
    sketches: Sketches = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, index: Any) -> Nodes:
        sketches = {name: rows[index] for name, rows in self.sketches.items()}
        return Nodes(self.keys[index], self.moments[index], sketches)

    @property
    def lane(self) -> np.ndarray:
        return self.keys[:, 0]

    @property
    def start(self) -> np.ndarray:
        return self.keys[:, 1]

    @property
    def level(self) -> np.ndarray:
        return self.keys[:, 2]

    @property
    def stop(self) -> np.ndarray:
        return self.start + (1 << self.level)


class Disagreement(Exception):
    """Two nodes have one address and different numbers."""

    def __init__(self, lane: int, batch: int) -> None:
        super().__init__(lane, batch)
        self.lane, self.batch = lane, batch


def level_for(batches: Any, limit: int) -> Any:
    """The lowest level at which this many batches make at most `limit` nodes."""
    return np.frexp(np.maximum(np.asarray(batches) - 1, 0) // limit)[1].astype(np.int64)


def leaves(
    first_lane: int, first_batch: int, moments: Moments, sketches: Sketches | None = None
) -> Nodes:
    """Consecutive batches of consecutive lanes, from statistics shaped (lane, batch)."""
    lanes, batches = moments.shape
    keys = np.zeros((lanes, batches, 3), np.int64)
    keys[..., 0] = np.arange(first_lane, first_lane + lanes)[:, None]
    keys[..., 1] = np.arange(first_batch, first_batch + batches)
    flat = {name: rows.reshape(-1, *rows.shape[2:]) for name, rows in (sketches or {}).items()}
    data = moments.data.reshape(lanes * batches, -1)
    return Nodes(keys.reshape(-1, 3), Moments(moments.form, data), flat)


def union(tables: Sequence[Nodes]) -> Nodes:
    """The nodes in order, less those that lie inside another."""
    nodes = Nodes(
        np.concatenate([table.keys for table in tables]),
        concatenate([table.moments for table in tables]),
        joined([table.sketches for table in tables]),
    )
    order = np.lexsort((-nodes.level, nodes.start, nodes.lane))
    keys, data = nodes.keys[order], nodes.moments.data
    for i in np.flatnonzero((keys[1:] == keys[:-1]).all(axis=1)):
        if not np.array_equal(data[order[i]], data[order[i + 1]], equal_nan=True):
            raise Disagreement(int(keys[i, 0]), int(keys[i, 1]))
    # Ranks stand in for positions, so that lane and position fit in one integer.
    _, rank = np.unique(keys[:, 1] + (1 << keys[:, 2]), return_inverse=True)
    reach = keys[:, 0] * (len(keys) + 1) + rank
    outer = np.ones(len(keys), bool)
    outer[1:] = reach[1:] > np.maximum.accumulate(reach)[:-1]
    order = order[outer]
    return nodes if np.array_equal(order, np.arange(len(nodes))) else nodes[order]


def coarsen(nodes: Nodes, limit: int, floor: int = 0) -> Nodes:
    """Merge siblings in a table from `union`, as far as any longer run would merge them.

    A node rises to the level of a run that ends with it, or to `floor` if that is higher. So a
    run cut short anywhere still has some hundreds of nodes, whatever its goal was.
    """
    return _raise(nodes, np.maximum(level_for(nodes.start + 1, limit), floor), whole=True)


def flatten(nodes: Nodes, level: Any) -> Nodes:
    """Bring every node of a table from `union` up to `level`, taking absent batches as empty.

    `level` is one number, or one for each node, the same throughout a lane.
    """
    return _raise(nodes, np.full(len(nodes), level), whole=False)


def _raise(nodes: Nodes, top: np.ndarray, whole: bool) -> Nodes:
    if not (nodes.level < top).any():
        return nodes
    keys, data, form = nodes.keys.copy(), nodes.moments.data.copy(), nodes.moments.form
    sketches = {name: sketch.copy() for name, sketch in nodes.sketches.items()}
    rows = np.arange(len(keys))
    for level in range(int(nodes.level.min()), int(top.max())):
        lane, start = keys[:, 0], keys[:, 1]
        rising = (keys[:, 2] == level) & (top > level)
        parent = start >> (level + 1)
        pairs = rising[:-1] & rising[1:] & (lane[:-1] == lane[1:]) & (parent[:-1] == parent[1:])
        left = np.flatnonzero(pairs)
        if len(left):
            a, b = rows[left], rows[left + 1]
            data[a] = merge(Moments(form, data[a]), Moments(form, data[b])).data
            for name, sketch in sketches.items():
                sketch[a] = REDUCERS[name].merge(sketch[a], sketch[b])
        risen = left if whole else np.flatnonzero(rising)
        keys[risen, 1], keys[risen, 2] = parent[risen] << (level + 1), level + 1
        alive = np.ones(len(keys), bool)
        alive[left + 1] = False
        keys, rows, top = keys[alive], rows[alive], top[alive]
    sketches = {name: sketch[rows] for name, sketch in sketches.items()}
    return Nodes(keys, Moments(form, data[rows]), sketches)


class Pile:
    """Nodes gathered in any order, and merged often enough that memory stays flat."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.floor = 0
        self._tables: list[Nodes] = []
        self._settled = self._loose = 0

    def add(self, nodes: Nodes) -> None:
        self._tables.append(nodes)
        self._loose += nodes.moments.data.nbytes + 2048
        if HISTOGRAM in nodes.sketches:  # they are large, so merging waits for 16 MB of them
            self._loose += sum(one.nbytes for one in nodes.sketches[HISTOGRAM].flat) // 8
        if self._loose > max(2**21, self._settled // 4):
            self.settle()

    def settle(self) -> Nodes:
        """All that was added, as one table. The pile must not be empty."""
        if self._loose:
            self._tables = [union(self._tables)]
            self._tables = [coarsen(self._tables[0], self.limit, self.floor)]
            self._settled, self._loose = self._tables[0].moments.data.nbytes, 0
        return self._tables[0]
