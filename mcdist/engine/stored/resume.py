"""A run's dealings with its store: making sure that both are the same run, then adding to it."""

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

from mcdist.engine.plan import version_changes, versions
from mcdist.engine.stored.meaning import StoredCells
from mcdist.engine.stored.recheck import recheck
from mcdist.errors import StoreError, warn
from mcdist.jobs.introspection import fingerprints
from mcdist.jobs.tasks.program import Program
from mcdist.records import ranges
from mcdist.records.ledger import Ledger
from mcdist.records.outputs import Layout
from mcdist.records.shards import share
from mcdist.records.work import Outcome
from mcdist.stats.streaming.tree import level_for

if TYPE_CHECKING:
    from mcdist.io.store.fingerprints import Model
    from mcdist.io.store.folder import Shard, Store

# A model whose code and data look the same may still read a file that has changed. Its first batch
# is tried again if that takes less than this, in a run with work to do and in one without.
_CHEAP_SECONDS = {True: 60.0, False: 1.0}
_RECHECK_SECONDS = 3.0
_FEW_SAMPLES = 32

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
        # With the values of the store's first cell, so that other cells do not seem other data.
        fixed = {k: v for k, v in program.params[0].items() if k not in store.spec.sweep}
        self._source = fingerprints([program.jobs[0], fixed | store.first.design.labels(0)])
        self._objects = {
            f"{name}={label}": "".join(fingerprints(held).values())
            for (name, label), held in program.objects.items()
        }
        self._changes = version_changes(store.plan["versions"], versions())
        self._probe_size = 0  # until the model is first looked at
        entries: dict[str, Any] = entry(goals) | {"versions": versions(), "source": self._source}
        if self._objects:
            entries["objects"] = self._objects
        if origin := _ORIGIN.get():
            entries["origin"] = origin
        self.writer = Writer(store, ledger.kept_draws, interval, shard, entries)
        if retry and (failed := self._failures(shard)):
            self.writer.retry(failed)
        self._mending = retry or bool(self.writer.journal["retries"])
        self._disk_checked = not store.spec.keep
        ledger.fill(store.works(thorough=True, shard=shard))
        ledger.grown = store.grown
        self.writer.shapes |= set(ledger.shapes.values())
        # Fixed now: another process may give a new store its fingerprint at any moment.
        self._model = store.model
        if store.faults:
            warn(f"{store.fault_text()} That work will be computed again.")
        if self._changes:
            warn(
                f"The store {store.path} was begun with other library versions ({self._changes}). "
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

    def _familiar(self, keys: tuple[str, ...] = ("code", "data")) -> bool:
        """Whether this code and data have written to the store before."""
        known = [self._model or {}, *(journal.get("source", {}) for journal in self.journals)]
        return any(all(one.get(key) == self._source[key] for key in keys) for one in known)

    def _fingerprint(self, numbers: str, seconds: float) -> Model:
        return {"numbers": numbers, "n": self._probe_size, "seconds": seconds} | self._source

    def wants_probe(self, has_work: bool) -> int:
        """The n of the task that must fingerprint the model before anything is written, or 0."""
        model = self._model
        if self._probe_size or (model is None and not has_work):
            return 0
        size = min(self.ledger.goal(0), self.program.spec.batch_size)
        self._probe_size = model["n"] if model else size
        if self.store.run != self.store.plan["run"]:  # the fingerprint is of the first plan's cells
            if model:
                self._look_deeper(probed=False, at_least=int(not self._familiar()))
            self.writer.model = model or self._fingerprint("", 0.0)
            return 0
        if model is None:
            self.writer.fallback = self._fingerprint("", 0.0)
            return self._probe_size
        # A first batch that failed may have killed its process, and would do so again.
        costly = model["seconds"] > _CHEAP_SECONDS[has_work] or model["numbers"] == "failed"
        if not model["numbers"] or (costly and self._familiar() and not self._changes):
            self._look_deeper(probed=False)
            self.writer.model = model
            return 0
        return self._probe_size

    def judge(self, numbers: str, seconds: float) -> None:
        """Let the writer begin, if this fingerprint shows the model to be the store's."""
        if self._model is None:
            self.writer.model = self.writer.model or self._fingerprint(numbers, seconds)
            return
        spec, same = self.program.spec, numbers == self._model["numbers"]
        # The fingerprint may hold a failure that has since been mended. Stored work then decides.
        partial = spec.kind == "chains" or (not spec.vectorized and spec.batch_size > 1)
        if not same and not (self._mending and (partial or self._model["numbers"] == "failed")):
            raise self._other_model(f"its first {'steps' if spec.kind == 'chains' else 'batch'}")
        self._look_deeper(probed=same, at_least=int(not same))
        self.writer.model = self._model

    def _look_deeper(self, probed: bool, at_least: int = 0) -> None:
        """A change may show only in rare samples, in other cells or late in a chain."""
        cells = StoredCells(self.store, self.program, self.journals)
        cells.check_objects(self._objects)
        cells.check_source(self._source)
        spec, familiar = self.program.spec, self._familiar() and not self._changes
        telling = spec.kind == "chains" or (spec.cells == 1 and self._probe_size >= _FEW_SAMPLES)
        if familiar and probed and telling:
            return
        budget = min(_RECHECK_SECONDS, 0.2 + 0.1 * self.ledger.seconds.get("seconds", 0.0))
        most = math.inf
        if familiar:
            done = sum(map(ranges.size, self.ledger.covered.values()))
            budget, most = 0.2, min(_FEW_SAMPLES, max(done // 10, not probed))
        shard = self.writer.shard
        sample = recheck(
            self.program, self.store, budget, at_least=at_least, most=most, shard=shard
        )
        edited = not self._familiar(("code",))
        # An error alone proves nothing: a job meant for a cluster need not run in this process.
        if sample.different and (sample.error is None or edited):
            how = f", where it raises {sample.error!r}" if sample.error else ""
            raise self._other_model(sample.different + how) from sample.error
        compared = probed or sample.batches or sample.error or not self.store.part_names()
        if not (compared or self._familiar() or self.store.run == self.store.plan["run"]):
            raise StoreError(
                f"The job's code or data is not that of the store {self.store.path}, and this "
                "sweep has no stored work by which to compare them. The store was left as it is. "
                "Keep one of its cells in the sweep, or use another store."
            )
        if edited or not (self._familiar() or sample.batches):
            warn(
                f"The job's {'code' if edited else 'data'} has changed since the store "
                f"{self.store.path} was begun. It gives the same numbers for the "
                f"{sample.batches + probed:,} batches computed again, so the run goes on. "
                "If the change could affect other samples, use a new store."
            )

    def _other_model(self, where: str) -> StoreError:
        cause = f"other library versions ({self._changes})" if self._changes else ""
        cause = cause or ("changed code" if not self._familiar(("code",)) else "")
        cause = cause or "changed data or starts, or randomness that does not come from its rng"
        return StoreError(
            f"The model now gives other numbers than the store {self.store.path} holds, in "
            f"{where}. The likely cause is {cause}. The store was left as it is. Restore the "
            "model, or use another store."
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
