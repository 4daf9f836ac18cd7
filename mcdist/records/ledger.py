"""The account of a run: all its finished work, from tasks or from a store, counted once."""

from __future__ import annotations

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcdist.errors import StoreError
from mcdist.records import ranges
from mcdist.records.kept_draws import KeptDraws
from mcdist.records.outputs import Layout
from mcdist.records.ranges import Ranges
from mcdist.records.record import Failure
from mcdist.records.spec import Spec
from mcdist.records.work import Work
from mcdist.stats.streaming.tree import Disagreement, Nodes, Pile, level_for, union


class StateGone(StoreError):
    """A chain's stored state has been deleted or damaged, so an earlier one must serve."""


class Ledger:
    """Work towards a run of `n` samples or draws a chain. Work beyond that waits for `extend`."""

    def __init__(self, spec: Spec, n: int, kept_draws: KeptDraws | None = None) -> None:
        self.spec, self.kept_draws = spec, KeptDraws(spec) if kept_draws is None else kept_draws
        self.layout = Layout()
        self.seconds: dict[str, float] = {}
        self.hazards: list[str] = []
        self.failures: dict[tuple[int, int], Failure] = {}  # by cell and stream
        self.failed: set[int] = set()  # tracks of chains
        self.covered: dict[int, Ranges] = defaultdict(list)  # batches, by track
        self._marks: dict[int, dict[int, Any]] = defaultdict(dict)
        self._spent: dict[int, dict[int, Any]] = defaultdict(dict)  # marks that can only report
        self._last_marks: dict[int, Any] = {}  # after the short batch; they only report
        self._losses: Counter[tuple[int, int]] = Counter()  # failures, by cell and batch
        self._pile: Pile | None = None
        self._short: list[Nodes] = []
        self._waiting: list[Work] = []
        self._added = 0
        self.extend(n)

    def extend(self, n: int) -> None:
        """Aim at a longer run. The run so far must have ended with a whole batch."""
        self.kept_draws.reserve(n)
        self.n, self.batches, self.whole = n, self.spec.batches(n), n // self.spec.batch_size
        waiting, self._waiting = self._waiting, []
        for work in waiting:
            self._enter(work)

    def fill(self, works: Iterable[Work], seen: Callable[[Work], object] | None = None) -> int:
        """Enter the work in a store's parts, and count them. `seen` is shown each one first."""
        parts = 0
        for work in works:
            if seen:
                seen(work)
            self.add(work, fresh=False)
            parts += 1
        return parts

    def add(self, work: Work, fresh: bool = True) -> None:
        """Enter some work. A `fresh` mark makes the chain's earlier ones needless."""
        if work.layout != self.layout and work.layout.variables:
            self.layout = self.layout.join(work.layout)
            self.spec.check_labels(self.layout)
        for what, seconds in work.seconds.items():
            self.seconds[what] = self.seconds.get(what, 0.0) + seconds
        self.hazards += [hazard for hazard in work.hazards if hazard not in self.hazards]
        for block in work.blocks:
            self.kept_draws.put(block, work.short)
        for mark in work.marks if not work.short else ():
            marks = self._marks[mark.track]
            for batch in [batch for batch in marks if fresh and batch < mark.batch]:
                del marks[batch]
            marks[mark.batch] = mark
        for mark in work.spent:
            self._spent[mark.track][mark.batch] = mark
        self._enter(dataclasses.replace(work, blocks=[], marks=work.marks if work.short else []))

    def _enter(self, work: Work) -> None:
        if work.short and work.short != self.n:
            self._waiting += [work] if work.short > self.n else []
            return
        nodes, later = work.nodes, Work()
        self._last_marks |= {mark.track: mark for mark in work.marks}
        if nodes is not None and not work.short and (beyond := nodes.stop > self.whole).any():
            nodes, later.nodes = nodes[~beyond], nodes[beyond]
        if nodes:
            self._enter_nodes(nodes, bool(work.short))
        for failure in work.failures:
            if work.short or self._within(failure):
                self._enter_failure(failure)
            else:
                later.failures.append(failure)
        self._waiting += [later] if later else []

    def _enter_nodes(self, nodes: Nodes, short: bool) -> None:
        for lane, lo, hi in spans(nodes):
            cell, chain = divmod(lane, self.spec.chains)
            if chain % self.spec.group == 0:
                ranges.insert(self.covered[self.spec.track_of(cell, chain)], lo, hi)
        if short:
            self._short.append(nodes)
            return
        if self._pile is None:
            self._pile = Pile(self.spec.node_limit(self.layout.size))
        self._added += 1
        if self._added % self.spec.tracks == 0:
            least = min(ranges.size(self.covered[track]) for track in range(self.spec.tracks))
            self._pile.floor = int(level_for(least, self._pile.limit))
        try:
            self._pile.add(nodes)
        except Disagreement as error:
            raise self._disagreement(error) from None

    def _disagreement(self, error: Disagreement) -> StoreError:
        cell, chain = divmod(error.lane, self.spec.chains)
        where = f"batch {error.batch}" + (f" of chain {chain}" if self.spec.chains > 1 else "")
        return StoreError(
            f"Two parts hold different numbers for {where}{f' in cell {cell}' if cell else ''}. "
            "They come from different models or libraries, or from a job that does not take all "
            "its randomness from its stream, and cannot be combined."
        )

    def _within(self, failure: Failure) -> bool:
        spec = self.spec
        if spec.kind == "iid":
            return spec.batch_of(failure.stream) < self.whole
        return (failure.step or 0) < spec.warmup + self.n * spec.thin

    def _enter_failure(self, failure: Failure) -> None:
        spec, key = self.spec, (failure.cell, failure.stream)
        if key in self.failures:
            return
        self.failures[key] = failure
        if spec.kind == "chains":
            self.failed.add(spec.track_of(*key))
            return
        batch = spec.batch_of(failure.stream)
        self._losses[failure.cell, batch] += 1
        if batch in self.lost_batches(failure.cell, [batch]):
            ranges.insert(self.covered[failure.cell], batch, batch + 1)

    def lost_batches(self, cell: int, among: list[int] | None = None) -> list[int]:
        """The batches of an IID run in which everything failed, so that they have no node."""
        spec, size = self.spec, self.spec.batch_size
        among = [batch for c, batch in self._losses if c == cell] if among is None else among
        return [
            batch
            for batch in among
            if spec.vectorized or self._losses[cell, batch] == min(size, self.n - batch * size)
        ]

    def gaps(self, track: int) -> Ranges:
        """The batches that a track still needs, warm-up aside."""
        if track in self.failed:
            return []
        return ranges.without([(0, self.batches)], self.covered[track])

    def mark(self, track: int) -> Any:
        """The latest mark that a chain can go on from without leaving a gap, if it has one."""
        return self._latest(track, self._marks[track])

    def _latest(self, track: int, marks: dict[int, Any]) -> Any:
        gaps = self.gaps(track)
        reach = min(gaps[0][0] if gaps else self.whole, self.whole)
        usable = [batch for batch in marks if batch <= reach]
        return marks[max(usable)] if usable else None

    def start(self, track: int) -> tuple[int, Any]:
        """The batch that a chain goes on from, and its carry unless that is its very start."""
        while mark := self.mark(track):
            try:
                return mark.batch, mark.carry
            except StateGone:
                self._spent[track][mark.batch] = self._marks[track].pop(mark.batch)
        return self.spec.first_batch, None

    def report(self, track: int) -> dict[str, np.ndarray]:
        """A chain's latest figures, such as its tuning."""
        marks = self._spent[track] | self._marks[track]
        mark = self._last_marks.get(track) or self._latest(track, marks)
        return mark.report if mark else {}

    def left(self, track: int) -> int:
        """How many batches a track still needs, warm-up included."""
        gaps = self.gaps(track)
        if self.spec.kind == "iid" or not gaps:
            return ranges.size(gaps)
        mark = self.mark(track)
        return ranges.size(gaps) + gaps[0][0] - (mark.batch if mark else self.spec.first_batch)

    def nodes(self) -> Nodes | None:
        try:
            tables = [*([self._pile.settle()] if self._pile else []), *self._short]
            return union(tables) if tables else None
        except Disagreement as error:
            raise self._disagreement(error) from None


def spans(nodes: Nodes) -> list[tuple[int, int, int]]:
    """The lane, first batch and end of each unbroken stretch of an ordered table."""
    if not nodes:
        return []
    lane, start, stop = nodes.lane, nodes.start, nodes.stop
    breaks = np.flatnonzero((lane[1:] != lane[:-1]) | (start[1:] != stop[:-1]))
    first, last = np.append(0, breaks + 1), np.append(breaks, len(nodes) - 1)
    return list(zip(lane[first].tolist(), start[first].tolist(), stop[last].tolist(), strict=True))


@dataclass
class Effort:
    """Core-seconds and batches. Work that was done twice counts twice in both."""

    spec: Spec
    seconds: float = 0.0
    _batches: float = 0.0
    _warmed: dict[int, int] = field(default_factory=dict)  # warm-up batches, by track

    def add(self, work: Work) -> None:
        spec = self.spec
        self.seconds += work.seconds.get("seconds", 0.0)
        if work.nodes:
            leaders = work.nodes.lane % spec.chains % spec.group == 0
            self._batches += float(work.nodes.moments.count[leaders].sum()) / spec.batch_size
        for mark in (*work.marks, *work.spent):
            warmed = min(mark.batch, 0) - spec.first_batch
            self._warmed[mark.track] = max(warmed, self._warmed.get(mark.track, 0))

    @property
    def pace(self) -> float:
        """The seconds that a batch of one track takes, or NaN if none has been done."""
        batches = self._batches + sum(self._warmed.values())
        return self.seconds / batches if batches else float("nan")
