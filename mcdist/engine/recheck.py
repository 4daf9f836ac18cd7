"""Computing a sample of a store's work again, to see whether the model still gives its numbers."""

from __future__ import annotations

import random
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from mcdist.engine.process import one_thread
from mcdist.jobs.program import Program
from mcdist.jobs.work import Span, Task
from mcdist.stats.tree import Nodes, flatten, union

if TYPE_CHECKING:
    from mcdist.io.store import Store


@dataclass
class Sample:
    batches: int = 0  # computed again
    different: list[str] = field(default_factory=list)  # words for the first that did not agree


@dataclass(frozen=True)
class _Piece:
    """One stored node, and the batch from which it can be computed."""

    node: Nodes
    n: int
    track: int
    begin: int
    mark: Any = None

    @property
    def batches(self) -> int:
        return int(self.node.stop[0]) - self.begin


def recheck(program: Program, store: Store, seconds: float, at_least: int = 0) -> Sample:
    """Compute nodes chosen at random, in this process, for about `seconds`.

    The first `at_least` are computed even if they take longer, the cheapest being chosen.
    """
    pieces, pace = _pieces(store)
    random.Random(0).shuffle(pieces)
    cheapest = sorted(pieces, key=lambda piece: piece.batches)[:at_least]
    sample, deadline = Sample(), time.monotonic() + seconds
    for i, piece in enumerate(
        [*cheapest, *(p for p in pieces if not any(p is c for c in cheapest))]
    ):
        if i >= at_least and piece.batches * pace > deadline - time.monotonic():
            continue
        sample.batches += piece.batches
        if not _agrees(program, piece):
            cell, chain = divmod(int(piece.node.lane[0]), store.spec.chains)
            words = f"batch {piece.node.start[0]}"
            words += f" to {piece.node.stop[0] - 1}" if piece.node.level[0] else ""
            words += f" of chain {chain}" if store.spec.kind == "chains" else ""
            sample.different.append(words + (f" in cell {cell}" if store.spec.sweep else ""))
            break
    return sample


def _pieces(store: Store) -> tuple[list[_Piece], float]:
    """Nodes that can be computed again, and the seconds that a batch took."""
    spec, faults = store.spec, store.faults
    marks: dict[int, dict[int, Any]] = defaultdict(dict)
    found: list[tuple[Nodes, int]] = []
    seconds = batches = 0.0
    for work in store.works():
        seconds += work.seconds.get("seconds", 0.0) - work.seconds.get("warmup_seconds", 0.0)
        for mark in () if work.short else work.marks:
            marks[mark.track][mark.batch] = mark
        if work.nodes is not None:
            batches += float((1 << work.nodes.level).sum()) / spec.group
            found += [(node, work.short) for node in _some(work.nodes, spec.batch_size, work.short)]
    store.faults = faults
    pieces = []
    for node, short in found:
        track, begin = spec.track_of(*divmod(int(node.lane[0]), spec.chains)), int(node.start[0])
        if spec.kind == "chains":
            begin = max((b for b in marks[track] if b <= begin), default=spec.first_batch)
        n = short or int(node.stop[0]) * spec.batch_size
        pieces.append(_Piece(node, n, track, begin, marks[track].get(begin)))
    return pieces, seconds / max(batches, 1)


def _some(nodes: Nodes, batch_size: int, short: int) -> Iterator[Nodes]:
    """Up to 64 nodes of a part, none of which lost a replicate: that one might kill us."""
    whole = nodes.moments.count == (short % batch_size or batch_size << nodes.level)
    rows = np.flatnonzero(whole)
    for row in rows[:: -(-len(rows) // 64) or 1]:
        yield nodes[[row]]


def _agrees(program: Program, piece: _Piece) -> bool:
    (lane, start, level), stop = piece.node.keys[0].tolist(), int(piece.node.stop[0])
    carry = piece.mark.carry if piece.mark else None
    tables = []
    for begin, end in ((piece.begin, start), (start, stop)):
        while begin < end:
            with one_thread:
                outcome = program.run(Task((Span(piece.track, begin, end, carry),), piece.n))
            if outcome.error is not None:
                raise outcome.error
            if any(work.failures for work in outcome.works):
                return False
            carry = next((mark.carry for work in outcome.works for mark in work.marks), None)
            tables += [work.nodes for work in outcome.works if work.nodes and end == stop]
            begin = outcome.rest[0].start if outcome.rest else end
    fresh = flatten(union(tables), level)
    fresh = fresh[fresh.lane == lane]
    return np.array_equal(fresh.moments.data, piece.node.moments.data, equal_nan=True)
