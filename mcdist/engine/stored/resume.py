"""A run's dealings with its store: taking up its work, and adding to it."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import shutil
from collections.abc import Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

import numpy as np

from mcdist.engine.plan import versions
from mcdist.engine.stored.identity import Identity, hashes
from mcdist.errors import StoreError, warn
from mcdist.jobs.tasks.program import Program
from mcdist.records import ranges
from mcdist.records.ledger import Ledger
from mcdist.records.outputs import Layout
from mcdist.records.shards import share
from mcdist.records.work import Outcome
from mcdist.stats.streaming.tree import level_for

if TYPE_CHECKING:
    from mcdist.io.store.folder import Shard, Store

_ORIGIN: ContextVar[dict[str, Any] | None] = ContextVar("origin", default=None)


@contextlib.contextmanager
def launched_from(target: str, params: list[str]) -> Iterator[None]:
    """Have journals name the job's file and parameters, as a hint for people and nothing more."""
    token = _ORIGIN.set({"job": os.path.abspath(target), "params": params})
    try:
        yield
    finally:
        _ORIGIN.reset(token)


def join(store: Store, program: Program) -> None:
    """See the store as this run's sweep, unless it holds another run."""
    from mcdist.io.store.plans import differences

    for spec in store.specs.values():
        if found := differences(spec, program.spec):
            raise StoreError(
                f"The store {store.path} belongs to another run: {'; '.join(found)}. "
                "It was left as it is. Use the same settings, or another store."
            )
    store.see_as(program.spec)


class Resumer:
    """Fills the ledger from the store, and keeps the writer and the run's journal."""

    def __init__(
        self,
        store: Store,
        program: Program,
        ledger: Ledger,
        goals: list[int],
        shard: Shard,
        interval: float,
        retry: bool = False,
    ) -> None:
        from mcdist.io.store.goals import entry
        from mcdist.io.store.writer import Writer

        self.store, self.program, self.ledger, self.goals = store, program, ledger, goals
        self.journals = store.journals(shard)
        source, objects = hashes(store, program)
        entries: dict[str, Any] = entry(goals) | {"versions": versions(), "source": source}
        if objects:
            entries["objects"] = objects
        if origin := _ORIGIN.get():
            entries["origin"] = origin
        self.writer = Writer(store, ledger.kept_draws, interval, shard, entries)
        if retry and (failed := self._failures(shard)):
            self.writer.retry(failed)
        self._disk_checked = not store.spec.keep
        ledger.fill(store.works(thorough=True, shard=shard))
        ledger.grown = store.grown
        self.writer.shapes |= set(ledger.shapes.values())
        self.identity = Identity(store, program, ledger, self.writer, self.journals, retry)
        if store.faults:
            warn(f"{store.fault_text()} That work will be computed again.")
        if changes := self.identity.changes:
            warn(
                f"The store {store.path} was begun with other library versions ({changes}). "
                "The result may not have the bits of one unbroken run."
            )

    def _failures(self, shard: Shard) -> set[tuple[int, int]]:
        """The cells and streams of the recorded failures that lie in this run's share."""
        spec, ledger = self.store.spec, Ledger(self.store.spec, self.goals)
        ledger.fill(self.store.works(shard=shard))
        shares = functools.cache(lambda track: share(spec, track, ledger.end(track), shard))

        def mine(cell: int, stream: int) -> bool:
            if spec.kind == "chains":
                return bool(shares(spec.track_of(cell, stream)))
            batch = spec.batch_of(stream)
            return not ranges.without([(batch, batch + 1)], shares(cell))

        return {key for key in ledger.failures if mine(*key)}

    def check_disk(self, outcome: Outcome) -> None:
        """Warn, as soon as the size of a draw is known, if those to come will not fit."""
        if self._disk_checked:
            return
        spec, size = self.store.spec, outcome.draw_bytes
        for block in [block for work in outcome.works for block in work.blocks][:1]:
            size = Layout.of(block.draws, 2).nbytes + Layout.of(block.stats, 2).nbytes
        if not size:
            return
        self._disk_checked, shard = True, self.writer.shard
        draws = 0
        for track in range(spec.tracks):
            goal = self.goals[track // spec.groups]
            mine = share(spec, track, spec.batches(goal), shard)
            todo = ranges.without(mine, self.ledger.covered[track])
            draws += min(ranges.size(todo) * spec.batch_size, goal) * len(spec.track(track)[1])
        needed, free = draws * size * (shard[1] if shard else 1), math.inf
        with contextlib.suppress(OSError):
            usage = shutil.disk_usage(self.store.path)
            free = usage.free if usage.total else free  # some file systems report nothing
        if needed > free:
            warn(
                f"The kept draws{' of all the shards' * bool(shard)} will not fit on the disk of "
                f"{self.store.path}: reaching n takes {needed / 1e9:,.3g} GB more, and "
                f"{free / 1e9:,.3g} GB is free. The run will stop when the disk is full. Use "
                f"keep=False, {'thin, ' * (spec.kind == 'chains')}a smaller n, or another disk."
            )

    def passed(self, rule: Any) -> int:
        """The largest count at which this stopping rule has been tried, and was not met."""
        mine, journal = rule._to_json(), self.writer.journal
        # A retry changes the numbers on which the rule was tried, and so do other cells.
        since = [j for j in self.journals if j.get("retries", []) == journal["retries"]]
        since = [j for j in since if all(j.get(k) == journal.get(k) for k in ("run", "goals"))]
        found = [j["until"] for j in since if (j.get("until") or {}).get("rule") == mine]
        return max((until["passed"] for until in found), default=0)

    def note_rule(
        self, rule: Any, passed: int, n: int, met: bool, reason: str, goals: list[int] | None
    ) -> None:
        """`goals` are where each cell stopped, or its cap, if cells stop on their own."""
        entry = {"rule": rule._to_json(), "passed": passed, "n": n, "met": met, "reason": reason}
        self.writer.journal["until"] = entry | ({"goals": list(goals)} if goals else {})

    def close(self, stopped: str) -> None:
        """Write the journal, unless the store has nothing to learn from this run."""
        from mcdist.io.store.goals import goals

        journal = self.writer.journal
        journal["stopped"] = stopped
        self.writer.settle()
        if self.store.grown:
            self._warn_if_coarse()
        keys = ("goal", "goals", "until", "run")
        same = (all(j.get(k) == journal.get(k) for k in keys) for j in self.journals)
        # A smaller run that the store already holds is only a reading of it.
        longer = np.greater(self.goals, goals(self.store, self.journals)).any()
        news = not any(same) and ("until" in journal or longer)
        if self.writer.wrote or self.store.faults or news:
            self.writer.flush(force=True)

    def _warn_if_coarse(self) -> None:
        """A large sweep stores fewer, longer batches than a small one would have."""
        spec, ledger = self.store.spec, self.ledger
        fresh = level_for(ledger.batches, spec.node_limit(ledger.layout.size))
        if any((nodes.level > fresh).any() for nodes in ledger.tables().values()):
            warn(
                f"The store {self.store.path} pooled its batches for a larger sweep. Means and "
                "draws are those of a fresh run, but result.batches is coarser, so the digest "
                "differs, and errors that rest on batches may differ slightly."
            )

    def abandon(self) -> None:
        """After an error: remove a plan with nothing under it, so that it binds no later run."""
        from mcdist.io.store.folder import PLAN

        store = self.store
        if store.created and self.writer.shard is None:
            with contextlib.suppress(OSError):
                if [path.name for path in store.path.iterdir()] == [PLAN]:
                    (store.path / PLAN).unlink()
