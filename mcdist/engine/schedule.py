"""Cutting the work that is left into tasks. No choice made here shows in a result."""

from __future__ import annotations

import dataclasses
import heapq
import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

from mcdist.jobs.tasks.running import MOST_BYTES
from mcdist.records import ranges
from mcdist.records.ledger import Ledger
from mcdist.records.ranges import Ranges
from mcdist.records.shards import share
from mcdist.records.work import Outcome, Span, Task

_GROWTH = 16
_SPLIT = 8
_REMOTE_SECONDS = (0.5, 5.0)
# Tasks are long enough that a run asks the scheduler for at most this many a second, and the
# second number towards its end.
_TASKS_A_SECOND, _LAST_TASKS_A_SECOND = 100, 250
_SHORTEST_SECONDS = 0.08
_SCOUTS = 32  # tasks of each size, while no pace is known
_ROUND_BYTES = 2**30  # of kept draws, in one task from every slot
ALONE = 2
"""Work that has been in this many dying processes runs alone, where a death is proof."""


@dataclass
class Pace:
    """What a batch costs, from recent tasks."""

    seconds: float = 0.0
    nbytes: float = 0.0
    largest: int = 0  # batches in a finished task
    setup: float = 0.0  # the longest first batch of a process, which may have compiled
    _weight: float = 0.0

    @property
    def known(self) -> bool:
        return self._weight > 0

    def note(self, outcome: Outcome) -> None:
        if not outcome.batches:
            return
        self.largest = max(self.largest, outcome.batches)
        if outcome.cold:
            if not self.known:
                self.seconds = outcome.seconds / outcome.batches
                self.nbytes = outcome.nbytes / outcome.batches
            first = outcome.seconds - (outcome.batches - 1) * self.seconds
            self.setup = max(self.setup, first, outcome.setup)
            return
        past, self._weight = self._weight / 2, self._weight / 2 + outcome.batches
        self.seconds = (self.seconds * past + outcome.seconds) / self._weight
        self.nbytes = (self.nbytes * past + outcome.nbytes) / self._weight

    def batches_in(self, seconds: float, nbytes: float = MOST_BYTES) -> int:
        fitting = min(seconds / (self.seconds + 1e-9), nbytes / (self.nbytes + 1e-9))
        return max(1, min(int(fitting), _GROWTH * self.largest))


def remote_seconds(elapsed: float, slots: int) -> float:
    """How long a task on a cluster should take. It grows with the run, and with the cluster."""
    low, high = _REMOTE_SECONDS
    return max(min(max(low, elapsed / 8), high), slots / _TASKS_A_SECOND)


def _batches(spans: Iterable[Span]) -> int:
    return sum(span.stop - span.start for span in spans)


class Schedule:
    """Hands out the least advanced tracks first, so that a run cut short is still regular."""

    def __init__(self, ledger: Ledger, pace: Pace, shard: tuple[int, int] | None) -> None:
        self.ledger, self.spec, self.pace = ledger, ledger.spec, pace
        self.serial = self.spec.kind == "chains"  # a track's batches must follow each other
        self.first: deque[Task] = deque()  # tasks that go before all others
        self.running = 0
        self.whole = False  # whether each chain must go from start to end in one task
        self._pending: dict[int, Ranges] = {}
        self._left: dict[int, int] = {}
        self._queue: list[tuple[int, int]] = []
        self._alone = False
        self._cut = 0  # batches in tasks that are not done
        for track in range(self.spec.tracks):
            todo = ranges.common(
                ledger.gaps(track), share(self.spec, track, ledger.end(track), shard)
            )
            if todo:
                self._pending[track] = todo
                self._left[track] = ledger.left(track) if self.serial else ranges.size(todo)
                self._queue.append((-self._left[track], track))
        heapq.heapify(self._queue)
        self.left = sum(self._left.values())  # batches, running ones included
        self.total = ledger.total

    @property
    def finished(self) -> bool:
        return not (self.first or self._queue or self.running)

    @property
    def breadth(self) -> int:
        """How many tasks could run at once."""
        return len(self._queue) + self.running if self.serial else self.left

    @property
    def _uncut(self) -> int:
        return max(0, self.left - self._cut)

    def room(self, slots: int) -> int:
        """How many more tasks a cluster should be given now.

        A second task waits for each slot, unless one batch is so long that it might wait behind a
        slow one while another slot idles. A large cluster takes long to refill, so there longer
        batches wait too, until few are left.
        """
        each, plenty = self.pace.seconds, self._uncut > 2 * slots
        waits = self.pace.largest and (each <= 1 or (plenty and each <= slots / _TASKS_A_SECOND))
        return (2 if waits else 1) * slots - self.running

    def slots_wanted(self, slots: int, each: float) -> int:
        """How many could each be kept busy for some seconds. A cluster grows to that by stages."""
        return min(int(self.left * each / _REMOTE_SECONDS[1]), self.breadth, 4 * slots + 4)

    def probe(self, n: int) -> None:
        """Begin with the task that fingerprints the model. For IID that is the first batch."""
        if self.serial:
            self.first.append(Task((), n, probe=True))
            return
        size, todo, goal = self.spec.batch_size, self._pending.get(0), self.ledger.goal(0)
        if todo and todo[0][0] == 0 and min(goal, size) == n:
            self._pending[0] = ranges.without(todo, [(0, 1)])
            self.first.append(Task((Span(0, 0, 1),), goal, probe=True))
            self._cut += 1
        else:
            self.first.append(Task((Span(0, 0, 1),), n, probe=True, spare=True))

    def next(self, seconds: float, slots: int) -> Task | None:
        """A task of about `seconds`, for one of `slots` processes, if one can start now."""
        if self._alone:
            return None
        if self.first:
            if self.first[0].strikes >= ALONE:
                if self.running:
                    return None
                self._alone = True
            self.running += 1
            return self.first.popleft()
        if self.whole and self._queue:
            track, self.running = heapq.heappop(self._queue)[1], self.running + 1
            chain = Span(track, self.spec.begin(track), self.ledger.end(track))
            self._cut += _batches([chain])
            return Task((chain,), self.ledger.goal(track), whole=True)
        quota = self._quota(seconds, slots)
        # Chains are dealt out so that every worker has some. Within a task the tracks share its
        # time, so that none gets far ahead.
        dealt = max(math.ceil(len(self._queue) / (2 * slots - 1)), self.breadth // (2 * slots))
        most = dealt if self.serial else quota
        width = max(quota // max(1, min(most, len(self._queue))), self.pace.batches_in(0.05))
        spans: list[Span] = []
        room, goal = quota, self.ledger.goal
        while self._queue and room > 0 and len(spans) < most:
            if spans and goal(self._queue[0][1]) != goal(spans[0].track):
                break
            if span := self._take(heapq.heappop(self._queue)[1], min(room, width)):
                spans.append(span)
                room -= span.stop - span.start
        if not spans:
            return None
        self.running += 1
        self._cut += _batches(spans)
        return Task(tuple(spans), goal(spans[0].track), 2 * seconds)

    def _quota(self, seconds: float, slots: int) -> int:
        """The batches of the next task. Towards the end it shrinks, so that slots end together."""
        pace, share = self.pace, self._uncut // (2 * slots)
        if not pace.largest:
            # A few tasks learn the pace. A large cluster would idle if all were as short, and
            # one that proves too long hands the rest back.
            return max(1, min(1 + self.running // _SCOUTS, share))
        quota = pace.batches_in(seconds, min(MOST_BYTES, _ROUND_BYTES / slots))
        if slots == 1:
            return quota
        shortest = max(_SHORTEST_SECONDS, slots / _LAST_TASKS_A_SECOND)
        least = pace.batches_in(shortest + pace.seconds)  # rounded up
        return max(1, min(quota, max(share, min(least, -(-self.left // slots)))))

    def _take(self, track: int, count: int) -> Span | None:
        if self.serial:
            start, carry = self.ledger.start(track)
            stop = min(start + count, self.ledger.gaps(track)[0][1])
            return Span(track, start, stop, carry)
        todo = self._pending[track]
        if not todo:
            return None
        lo, hi = todo[0]
        stop = min(hi, lo + count)
        todo[:1] = [(stop, hi)] if stop < hi else []
        self._requeue(track)
        return Span(track, lo, stop)

    def _requeue(self, track: int) -> None:
        if todo := self._pending[track]:
            heapq.heappush(self._queue, (todo[0][0] - self.ledger.end(track), track))

    def done(self, task: Task, rest: list[Span]) -> None:
        """Close a task whose work is in the ledger. `rest` is what it did not reach."""
        self.running, self._alone = self.running - 1, False
        if task.spare:
            return
        self._cut -= _batches(task.spans)
        if self.serial:
            for span in task.spans:
                left = self.ledger.left(span.track)
                self.left += left - self._left[span.track]
                self._left[span.track] = left
                if left:
                    heapq.heappush(self._queue, (-left, span.track))
            return
        self.left -= _batches(task.spans)
        for span in rest:
            self.left += span.stop - span.start
            queued = bool(self._pending[span.track])
            ranges.insert(self._pending[span.track], span.start, span.stop)
            if not queued:
                self._requeue(span.track)

    def retry(self, task: Task, struck: bool) -> None:
        """Take back a task that was lost. If its process died, narrow down what killed it."""
        self.running, self._alone = self.running - 1, False
        pieces = [(span,) for span in task.spans]
        if len(pieces) == 1 and not self.serial:
            span = task.spans[0]
            step = -(-(span.stop - span.start) // _SPLIT)
            starts = range(span.start, span.stop, step)
            pieces = [(Span(span.track, at, min(at + step, span.stop)),) for at in starts]
        if struck and len(pieces) > 1:
            self.first.extendleft(dataclasses.replace(task, spans=spans) for spans in pieces)
        else:
            self.first.append(dataclasses.replace(task, strikes=task.strikes + struck))

    def isolate(self, task: Task, track: int, batch: int | None) -> Task:
        """Take back a task but for one batch, or one chain's span, which is returned as a task."""
        self.running, self._alone = self.running - 1, False
        culprit, others = task.spans, []
        for span in task.spans:
            if span.track != track or not (batch is None or span.start <= batch < span.stop):
                others.append(span)
            elif batch is None:
                culprit = (span,)
            else:
                culprit = (Span(track, batch, batch + 1),)
                sides = [Span(track, span.start, batch), Span(track, batch + 1, span.stop)]
                others += [side for side in sides if side.start < side.stop]
        self.first.extend(dataclasses.replace(task, spans=(span,), strikes=0) for span in others)
        return dataclasses.replace(task, spans=culprit)
