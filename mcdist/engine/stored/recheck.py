"""Computing a sample of a store's work again, to see whether the model still gives its numbers."""

from __future__ import annotations

import dataclasses
import itertools
import math
import random
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from mcdist.engine.process import one_thread
from mcdist.jobs.introspection import describe
from mcdist.jobs.tasks.program import Program
from mcdist.jobs.timings import timings
from mcdist.records import cells, state_codec
from mcdist.records.ledger import Effort, StateGone
from mcdist.records.spec import Spec
from mcdist.records.work import Span, Task, Work
from mcdist.stats.streaming.tree import Nodes, flatten, union

if TYPE_CHECKING:
    from mcdist.io.store.folder import Shard, Store

_MOST_PARTS = 200
_MOST_NODES = 4096


@dataclass
class Sample:
    batches: int = 0  # computed again
    different: str = ""  # words for the first that did not agree
    error: Exception | None = None  # what the model raised there, if it gave no numbers at all
    timed: set[str] = field(default_factory=set)  # outputs that were left out, as measured times


@dataclass(frozen=True)
class Piece:
    """Batches `begin` to `stop` of a track, which end with a stored node or lead to a `target`."""

    track: int
    begin: int
    stop: int
    n: int
    mark: Any = None  # at `begin`, unless that is a chain's start
    node: Nodes | None = None
    target: Any = None  # a mark in warm-up, which has no nodes

    @property
    def batches(self) -> int:
        return self.stop - self.begin

    def effort(self, spec: Spec) -> float:
        """Its length in whole batches, of which a short one is only a share."""
        return min(self.stop, self.n / spec.batch_size) - self.begin

    def words(self, spec: Spec) -> str:
        cell, chains = spec.track(self.track)
        words, chain = "the warm-up", chains[0]
        if self.node is not None:
            first, chain = int(self.node.start[0]), int(self.node.lane[0]) % spec.chains
            one = first == self.stop - 1
            words = f"batch {first}" if one else f"batches {first} to {self.stop - 1}"
        where = cells.words(spec.design.labels(cell))
        words += f" of chain {chain}" if spec.kind == "chains" else ""
        return words + (f" in cell {cell} ({where})" if where else "")


def recheck(
    program: Program,
    store: Store,
    seconds: float,
    *,
    at_least: int = 0,
    most: float = math.inf,
    shard: Shard = None,
    seed: int | None = 0,
    among: np.ndarray | None = None,
) -> Sample:
    """Compute pieces chosen at random, in this process, for about `seconds` or `most` batches.

    The cheapest `at_least` are computed however long they take. `among` marks the cells to use.
    """
    sample, chance = Sample(), random.Random(seed)
    pieces, effort = _pieces(store, shard, chance, among) if most else ([], Effort(store.spec))
    cheapest = sorted(pieces, key=lambda piece: piece.batches)[:at_least]
    deadline = time.monotonic() + seconds
    for i, piece in enumerate([*cheapest, *(p for p in pieces if not _among(p, cheapest))]):
        costly = piece.effort(store.spec) * effort.pace > deadline - time.monotonic()
        if i >= at_least and (costly or sample.batches + piece.batches > most):
            continue
        try:
            limit = math.inf if i < at_least else deadline + seconds
            same = agrees(program, piece, limit, sample.timed)
        except StateGone:
            continue
        except Exception as error:
            sample.error, sample.different = error, piece.words(store.spec)
            break
        sample.batches += 0 if same is None else piece.batches
        if same is False:
            sample.different = piece.words(store.spec)
            break
    return sample


def _among(piece: Piece, others: list[Piece]) -> bool:
    return any(piece is other for other in others)


def piece_of(spec: Spec, node: Nodes, short: int, marks: dict[int, Any]) -> Piece:
    """The work that gives one stored node. `marks` are those of its track, by batch."""
    track = spec.track_of(*divmod(int(node.lane[0]), spec.chains))
    begin, stop = int(node.start[0]), int(node.stop[0])
    if spec.kind == "chains":
        begin = max((batch for batch in marks if batch <= begin), default=spec.begin(track))
    return Piece(track, begin, stop, short or stop * spec.batch_size, marks.get(begin), node)


def _pieces(
    store: Store, shard: Shard, chance: random.Random, among: np.ndarray | None
) -> tuple[list[Piece], Effort]:
    """What can be computed again, in a random order that takes the tracks in turn."""
    spec, names, effort = store.spec, store.part_names(shard), Effort(store.spec)
    chosen = chance.sample(names, min(len(names), _MOST_PARTS))
    if store.grown or among is not None:  # few parts may hold the cells that are wanted
        chosen = names
    marks: dict[int, dict[int, Any]] = defaultdict(dict)
    found: list[tuple[Nodes, int]] = []
    # A chain's nodes need the marks in the parts before theirs.
    others = sorted({*names} - {*chosen}) if spec.kind == "chains" else []
    for i, work in enumerate(store.read(chosen + others, 0, {}, shard)):
        effort.add(work)
        if among is not None:
            work = work.renumbered(spec, np.where(among, np.arange(spec.cells), -1))
        for mark in () if work.short else work.marks:
            marks[mark.track][mark.batch] = mark
        if work.nodes and i < len(chosen):
            rows = _some(spec, work.nodes, work.short, max(2, _MOST_NODES // len(chosen)), chance)
            found += [(work.nodes[[row]], work.short) for row in rows]
    tracks: dict[int, list[Piece]] = defaultdict(list)
    for node, short in found:
        track = spec.track_of(*divmod(int(node.lane[0]), spec.chains))
        tracks[track].append(piece_of(spec, node, short, marks[track]))
    for track, held in marks.items():
        warm = sorted({spec.begin(track), *(batch for batch in held if batch <= 0)})
        for begin, stop in itertools.pairwise(warm):
            piece = Piece(track, begin, stop, spec.batch_size, held.get(begin), target=held[stop])
            tracks[track].append(piece)
    queues = [chance.sample(queue, len(queue)) for queue in tracks.values()]
    chance.shuffle(queues)
    return [piece for turn in itertools.zip_longest(*queues) for piece in turn if piece], effort


def intact(spec: Spec, nodes: Nodes, short: int) -> np.ndarray:
    """Which nodes lost no replicate. One that was lost might kill this process if tried again."""
    return nodes.moments.count == (short % spec.batch_size or spec.batch_size << nodes.level)


def _some(spec: Spec, nodes: Nodes, short: int, count: int, chance: random.Random) -> set[int]:
    """Rows at random, and some that begin a lane: in a chain, those follow a mark."""
    whole, first = intact(spec, nodes, short), np.diff(nodes.lane, prepend=-1) != 0
    pools = [np.flatnonzero(mask).tolist() for mask in (whole, whole & first)]
    return {row for pool in pools for row in chance.sample(pool, min(len(pool), count // 2))}


def compute(program: Program, span: Span, n: int, deadline: float = math.inf) -> Iterator[Work]:
    """The work of a span, as it comes, until the deadline. The model's errors are raised."""
    while span.start < span.stop and (left := deadline - time.monotonic()) > 0:
        recording, program.recording = program.recording, False
        try:
            with one_thread:
                outcome = program.run(Task((span,), n, left))
        finally:
            program.recording = recording
        if outcome.error is not None:
            raise outcome.error
        yield from outcome.works
        if not outcome.rest:
            return
        carry = next((mark.carry for work in outcome.works for mark in work.marks), None)
        span = dataclasses.replace(outcome.rest[0], carry=carry)


def agrees(
    program: Program, piece: Piece, deadline: float = math.inf, timed: set[str] | None = None
) -> bool | None:
    """Whether the model gives a piece's stored numbers, or None if time ran out.

    Outputs that prove to be measured times are not compared, and are added to `timed`.
    """
    began, timed = time.perf_counter(), set() if timed is None else timed
    if (done := _again(program, piece, deadline)) is None:
        return None
    carry, fresh = done
    if piece.node is None or fresh.nodes is None:
        # Not the bytes: equal states may differ in which of their parts are one object.
        states = (
            state_codec.decode(data, program.handover.types) for data in (carry, piece.target.carry)
        )
        return len(set(map(describe, states))) == 1
    stored = piece.node.moments
    if np.array_equal(fresh.nodes.moments.data, stored.data, equal_nan=True):
        return True
    if program.spec.kind != "iid" or fresh.nodes.moments.data.shape != stored.data.shape:
        return False
    differing = _differing(fresh, piece.node)
    if differing - timed:
        if not differing <= timings(fresh, time.perf_counter() - began, program.reached):
            return False
        # A time that the model simulates may look the same, but it repeats.
        if (done := _again(program, piece, deadline)) is None:
            return None
        timed |= differing & _differing(done[1], fresh.nodes)
    return bool(differing) and differing <= timed


def _again(program: Program, piece: Piece, deadline: float) -> tuple[Any, Work] | None:
    """The state at a piece's end, and work with its one node, if it has one."""
    node = piece.node
    carry: Any = piece.mark.carry if piece.mark else None
    first = piece.stop if node is None else int(node.start[0])
    works: list[Work] = []
    for begin, end in ((piece.begin, first), (first, piece.stop)):
        at = begin
        for work in compute(program, Span(piece.track, begin, end, carry), piece.n, deadline):
            carry = work.marks[-1].carry if work.marks else carry
            reached = [mark.batch for mark in work.marks]
            at = max([at, *reached, *(work.nodes.stop.tolist() if work.nodes else ())])
            works += [Work(0, work.layout, work.nodes)] if work.nodes and begin == first else []
        if at < end:
            return None
    if node is None:
        return carry, Work()
    fresh = flatten(union([work.nodes for work in works if work.nodes]), int(node.level[0]))
    return carry, Work(0, works[-1].layout, fresh[fresh.lane == node.lane[0]])


def _differing(work: Work, other: Nodes) -> set[str]:
    """The outputs whose statistics in `work` are not those in `other`."""
    assert work.nodes is not None
    a, b = (
        np.stack([m.mean, m.sd, m.low, m.high, m.nonfinite, m.exponent])
        for m in (work.nodes.moments, other.moments)
    )
    return {
        name
        for name, columns in work.layout.columns.items()
        if not np.array_equal(a[..., columns], b[..., columns], equal_nan=True)
    }
