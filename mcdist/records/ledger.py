"""The account of a run: all its finished work, from tasks or from a store, counted once."""

from __future__ import annotations

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcdist.errors import OutputError, StoreError
from mcdist.records import meanings, padding, ranges
from mcdist.records.heard import WarningLog
from mcdist.records.kept_draws import KeptDraws
from mcdist.records.outputs import Layout
from mcdist.records.padding import Shapes
from mcdist.records.ranges import Ranges
from mcdist.records.record import Failure
from mcdist.records.spec import Spec
from mcdist.records.work import Work
from mcdist.stats.streaming.tree import Disagreement, Nodes, Pile, level_for, union

Goals = int | Sequence[int]
"""Samples or draws a chain: for every cell, or for each."""

_ENOUGH_TO_JUDGE_LABELS = 200  # samples


class StateGone(StoreError):
    """A chain's stored state has been deleted or damaged, so an earlier one must serve."""


class Ledger:
    """Work towards a run of `n` samples or draws a chain. Work beyond that waits for `extend`."""

    def __init__(self, spec: Spec, n: Goals, kept_draws: KeptDraws | None = None) -> None:
        self.spec, self.kept_draws = spec, KeptDraws(spec) if kept_draws is None else kept_draws
        self.layout = Layout()  # wide enough for every cell
        self.shapes: dict[int, Shapes] = {}  # of each cell's outputs
        self.grown = False  # whether cells were begun at different times, and so need not be level
        self.seconds: dict[str, float] = {}
        self.hazards: list[str] = []
        self.warnings = WarningLog()
        self.failures: dict[tuple[int, int], Failure] = {}  # by cell and stream
        self.failed: set[int] = set()  # tracks of chains
        self.covered: dict[int, Ranges] = defaultdict(list)  # batches, by track
        self._marks: dict[int, dict[int, Any]] = defaultdict(dict)
        self._spent: dict[int, dict[int, Any]] = defaultdict(dict)  # marks that can only report
        self._last_marks: dict[int, Any] = {}  # after the short batch; they only report
        self._losses: Counter[tuple[int, int]] = Counter()  # failures, by cell and batch
        self._piles: dict[Shapes, Pile] = {}
        self._short: dict[Shapes, list[Nodes]] = defaultdict(list)
        self._waiting: list[Work] = []
        self._added = 0
        self.extend(n)

    def extend(self, n: Goals) -> None:
        """Aim at a longer run. A cell that is to go further must have ended with a whole batch."""
        self.goals = [n] * self.spec.cells if isinstance(n, int) else list(n)
        self.kept_draws.reserve(self.goals)
        self.n, self._goals = max(self.goals), np.array(self.goals)
        self.even = min(self.goals) == self.n
        self.batches = self.spec.batches(self.n)
        waiting, self._waiting = self._waiting, []
        for work in waiting:
            self._enter(work)

    def goal(self, track: int) -> int:
        return self.goals[track // self.spec.groups]

    def end(self, track: int) -> int:
        """The batches that a track is to have, warm-up aside."""
        return self.spec.batches(self.goal(track))

    @property
    def total(self) -> int:
        """The batches of the whole run, warm-up included."""
        return sum(self.end(track) - self.spec.begin(track) for track in range(self.spec.tracks))

    @property
    def complete(self) -> bool:
        return not any(map(self.gaps, range(self.spec.tracks)))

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
            join = padding.widest if self.spec.sweep else Layout.join
            self.layout = join(self.layout, work.layout)
            self.spec.check_labels(work.layout)
        for what, seconds in work.seconds.items():
            self.seconds[what] = self.seconds.get(what, 0.0) + seconds
        self.hazards += [hazard for hazard in work.hazards if hazard not in self.hazards]
        self.warnings.add(work.warnings)
        for block in work.blocks:
            self.kept_draws.put(block, work.short)
        for mark in work.marks if not work.short else ():
            marks = self._marks[mark.track]
            for batch in [batch for batch in marks if fresh and batch < mark.batch]:
                del marks[batch]
            marks[mark.batch] = mark
        for mark in work.spent:
            self._spent[mark.track][mark.batch] = mark
        last = work.marks if work.short else []
        self._enter(dataclasses.replace(work, blocks=[], marks=last, warnings=[]))

    def _enter(self, work: Work) -> None:
        if work.short and not self.even:  # it is one cell's last batch, and not another's
            cells, goals = np.arange(self.spec.cells), self._goals
            work, early = (
                work.renumbered(self.spec, np.where(mask, cells, -1))
                for mask in (goals == work.short, goals < work.short)
            )
            self._waiting += [early] if early else []
        elif work.short and work.short != self.n:
            self._waiting += [work] if work.short > self.n else []
            return
        nodes, later = work.nodes, Work(layout=work.layout)
        self._last_marks |= {mark.track: mark for mark in work.marks}
        if nodes is not None and not work.short:
            whole = self._goals[nodes.lane // self.spec.chains] // self.spec.batch_size
            if (beyond := nodes.stop > whole).any():
                nodes, later.nodes = nodes[~beyond], nodes[beyond]
        if nodes:
            self._enter_nodes(nodes, work.layout, bool(work.short))
        for failure in work.failures:
            if work.short or self._within(failure):
                self._enter_failure(failure)
            else:
                later.failures.append(failure)
        self._waiting += [later] if later else []

    def _enter_nodes(self, nodes: Nodes, layout: Layout, short: bool) -> None:
        shapes = padding.shapes_of(layout)
        for lane, lo, hi in spans(nodes):
            cell, chain = divmod(lane, self.spec.chains)
            if self.shapes.setdefault(cell, shapes) != shapes:
                padding.reshaped(layout, self.shapes[cell]).join(layout)  # which says what changed
            if chain % self.spec.group == 0:
                ranges.insert(self.covered[self.spec.track_of(cell, chain)], lo, hi)
        if short:
            self._short[shapes].append(nodes)
            return
        if shapes not in self._piles:
            self._piles[shapes] = Pile(self.spec.node_limit(layout.size))
        self._added += 1
        if self._added % self.spec.tracks == 0:
            least = min(ranges.size(self.covered[track]) for track in range(self.spec.tracks))
            for pile in self._piles.values():
                pile.floor = int(level_for(least, pile.limit))
        try:
            self._piles[shapes].add(nodes)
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
        spec, n = self.spec.at(failure.cell), self.goals[failure.cell]
        if spec.kind == "iid":
            return spec.batch_of(failure.stream) < n // spec.batch_size
        return (failure.step or 0) < spec.warmup + n * spec.thin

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
        spec, size, n = self.spec, self.spec.batch_size, self.goals[cell]
        among = [batch for c, batch in self._losses if c == cell] if among is None else among
        return [
            batch
            for batch in among
            if spec.vectorized or self._losses[cell, batch] == min(size, n - batch * size)
        ]

    def misordered(self, last: bool) -> OutputError | None:
        """The error for labels that only change their order, once there is no more to wait for."""
        found = (meanings.refusal(v.name, v.meaning) for v in self.layout.variables if v.meaning)
        if (error := next(filter(None, found), None)) is None or last:
            return error
        samples = sum(map(ranges.size, self.covered.values())) * self.spec.batch_size
        return error if samples >= _ENOUGH_TO_JUDGE_LABELS else None

    def gaps(self, track: int) -> Ranges:
        """The batches that a track still needs, warm-up aside."""
        if track in self.failed:
            return []
        return ranges.without([(0, self.end(track))], self.covered[track])

    def mark(self, track: int) -> Any:
        """The latest mark that a chain can go on from without leaving a gap, if it has one."""
        return self._latest(track, self._marks[track])

    def _latest(self, track: int, marks: dict[int, Any]) -> Any:
        gaps, whole = self.gaps(track), self.goal(track) // self.spec.batch_size
        reach = min(gaps[0][0] if gaps else whole, whole)
        usable = [batch for batch in marks if batch <= reach]
        return marks[max(usable)] if usable else None

    def start(self, track: int) -> tuple[int, Any]:
        """The batch that a chain goes on from, and its carry unless that is its very start."""
        while mark := self.mark(track):
            try:
                return mark.batch, mark.carry
            except StateGone:
                self._spent[track][mark.batch] = self._marks[track].pop(mark.batch)
        return self.spec.begin(track), None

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
        return ranges.size(gaps) + gaps[0][0] - (mark.batch if mark else self.spec.begin(track))

    def tables(self) -> dict[Shapes, Nodes]:
        """All the nodes, by the shapes of their cells' outputs. Raises if two disagree."""
        try:
            piled = {shapes: [pile.settle()] for shapes, pile in self._piles.items()}
            return {
                shapes: union(piled.get(shapes, []) + self._short.get(shapes, []))
                for shapes in sorted({*piled, *self._short})
            }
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
            warmed = min(mark.batch, 0) - spec.begin(mark.track)
            self._warmed[mark.track] = max(warmed, self._warmed.get(mark.track, 0))

    @property
    def pace(self) -> float:
        """The seconds that a batch of one track takes, or NaN if none has been done."""
        batches = self._batches + sum(self._warmed.values())
        return self.seconds / batches if batches else float("nan")
