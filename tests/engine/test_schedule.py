"""The schedule, played against a model of a cluster on a clock of its own."""

import heapq
import itertools
from collections import deque
from dataclasses import dataclass, field

import numpy as np
import pytest

import mcdist
from mcdist.engine.plan import plan
from mcdist.engine.schedule import Pace, Schedule, remote_seconds
from mcdist.records import ranges
from mcdist.records.ledger import Ledger
from mcdist.records.work import Mark, Outcome, Span, Work

REPLICATES = mcdist.IID(lambda rng: rng.random(), vectorized=False, keep=False)


def chains(count):
    return mcdist.Chains(lambda rng, x: x + rng.random(), 0.0, chains=count, warmup=0, batch_size=1)


@dataclass
class Played:
    seconds: float = 0.0
    worked: float = 0.0
    tasks: int = 0
    spans: list = field(default_factory=list)  # that were done


def play(job, n, slots, each, cost=0.004):
    """Each slot has its own queue, and one scheduler spends `cost` on every task, in turn."""
    ledger, pace, played = Ledger(plan(job, 1).spec, n), Pace(), Played()
    schedule, order, events = Schedule(ledger, pace, None), itertools.count(), []
    queues, warm = [deque() for _ in range(slots)], set()
    loads = [set(range(slots)), set(), set(), set()]  # the slots that hold 0, 1, 2 and 3 tasks
    now = free = 0.0

    def through_scheduler(*event):
        nonlocal free
        free = max(free, now) + cost / 2
        heapq.heappush(events, (free, next(order), *event))

    def begin(slot):
        task, done, outcome = queues[slot][0], [], Outcome(cold=slot not in warm)
        for span in task.spans:
            at = span.start
            while at < span.stop and outcome.seconds < task.seconds:
                at, outcome.batches, outcome.seconds = (
                    at + 1,
                    outcome.batches + 1,
                    outcome.seconds + each(),
                )
            done += [Span(span.track, span.start, at)] * (at > span.start)
            outcome.rest += [Span(span.track, at, span.stop)] * (at < span.stop)
        warm.add(slot)
        heapq.heappush(events, (now + outcome.seconds, next(order), end, slot, task, outcome, done))

    def assign(task):
        slot = next(filter(None, loads)).pop()
        queues[slot].append(task)
        loads[len(queues[slot])].add(slot)
        if len(queues[slot]) == 1:
            begin(slot)

    def end(slot, *results):
        loads[len(queues[slot])].remove(slot)
        queues[slot].popleft()
        loads[len(queues[slot])].add(slot)
        through_scheduler(accept, *results)
        if queues[slot]:
            begin(slot)

    def accept(task, outcome, done):
        pace.note(outcome)
        for span in done if schedule.serial else ():
            ranges.insert(ledger.covered[span.track], span.start, span.stop)
            ledger.add(Work(marks=[Mark(span.track, span.stop, b"", {})]))
        schedule.done(task, outcome.rest)
        played.spans += done
        played.tasks, played.worked = played.tasks + 1, played.worked + outcome.seconds

    while not schedule.finished:
        while schedule.room(slots) > 0 and (
            task := schedule.next(remote_seconds(now, slots), slots)
        ):
            through_scheduler(assign, task)
        now, _, action, *details = heapq.heappop(events)
        action(*details)
    played.seconds = now
    return played


def covers_once(played, tracks, n):
    spans = sorted(
        (span.track * n + span.start, span.track * n + span.stop) for span in played.spans
    )
    return ranges.size(spans) == tracks * n and ranges.joined(spans) == [(0, tracks * n)]


@pytest.mark.parametrize("each", [0.25, 2.0])
def test_a_thousand_slots_are_kept_busy_for_two_minutes(each):
    n = round(1000 * 120 / each)
    played = play(REPLICATES, n, 1000, lambda: each)
    assert played.worked / (1000 * played.seconds) > 0.95
    assert played.tasks < 140 * played.seconds
    assert covers_once(played, 1, n)


def test_many_chains_keep_many_slots_busy():
    played = play(chains(800), 30, 200, lambda: 0.5)
    assert played.worked / (200 * played.seconds) > 0.95
    assert covers_once(played, 800, 30)


def test_the_model_shows_a_scheduler_that_cannot_keep_up():
    played = play(REPLICATES, 8000, 100, lambda: 0.25, cost=0.05)
    assert played.worked / (100 * played.seconds) < 0.5


@pytest.mark.parametrize("slots", [2, 7, 100])
def test_slots_end_together_when_batches_vary(slots):
    rng = np.random.default_rng(1)
    played = play(REPLICATES, 400 * slots, slots, lambda: rng.exponential(0.1))
    assert played.worked / (slots * played.seconds) > 0.95
    assert covers_once(played, 1, 400 * slots)


@pytest.mark.parametrize("rounds", [1, 2, 5])
def test_a_long_batch_waits_behind_no_other_while_a_slot_is_free(rounds):
    played = play(REPLICATES, 300 * rounds, 300, lambda: 3600.0)
    assert played.seconds < 3600 * rounds + 60
    assert covers_once(played, 1, 300 * rounds)


def test_a_long_first_task_is_not_taken_for_compiling():
    pace = Pace()
    pace.note(Outcome(batches=4, seconds=1.0))
    pace.note(Outcome(batches=40, seconds=10.0, cold=True))
    assert pace.setup == 0.25
    pace.note(Outcome(batches=40, seconds=13.0, cold=True))
    assert pace.setup == 3.25


def test_the_draws_in_flight_do_not_grow_with_the_cluster():
    pace = Pace()
    pace.note(Outcome(batches=100, seconds=1.0, nbytes=10**7))
    schedule = Schedule(Ledger(plan(REPLICATES, 1).spec, 10**7), pace, None)
    spans = [schedule.next(10.0, 1000).spans[0] for _ in range(schedule.room(1000))]
    assert 2**30 < sum(span.stop - span.start for span in spans) * 10**5 <= 2**31
