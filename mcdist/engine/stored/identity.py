"""Making sure, before anything is written, that a run's model is the one that filled its store."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from mcdist._version import __version__, version_changes
from mcdist.engine.plan import versions
from mcdist.engine.stored.meaning import StoredCells
from mcdist.engine.stored.recheck import recheck
from mcdist.errors import StoreError, warn
from mcdist.jobs.introspection import fingerprints
from mcdist.jobs.tasks.program import Program
from mcdist.jobs.timings import timings
from mcdist.records import ranges
from mcdist.records.ledger import Ledger
from mcdist.records.work import Outcome

if TYPE_CHECKING:
    from mcdist.io.store.fingerprints import Model
    from mcdist.io.store.folder import Store
    from mcdist.io.store.writer import Writer

# A model whose code and data look the same may still read a file that has changed. Its first batch
# is tried again if that takes less than this, in a run with work to do and in one without.
_CHEAP_SECONDS = {True: 60.0, False: 1.0}
_RECHECK_SECONDS = 3.0
_FEW_SAMPLES = 32


def hashes(store: Store, program: Program) -> tuple[dict[str, str], dict[str, str]]:
    """Those of the job's code and data, and those of the sweep's labelled objects."""
    # With the values of the store's first cell, so that other cells do not seem other data.
    fixed = {k: v for k, v in program.params[0].items() if k not in store.spec.sweep}
    source = fingerprints([program.jobs[0], fixed | store.first.design.labels(0)])
    return source, {
        f"{name}={label}": "".join(fingerprints(held).values())
        for (name, label), held in program.objects.items()
    }


class Identity:
    """Gives the writer its fingerprint, without which it writes nothing, or raises `StoreError`."""

    def __init__(
        self,
        store: Store,
        program: Program,
        ledger: Ledger,
        writer: Writer,
        journals: list[dict[str, Any]],
        retry: bool,
    ) -> None:
        self.store, self.program, self.ledger = store, program, ledger
        self.writer, self.journals = writer, journals
        self.changes = version_changes(store.plan["versions"], versions())
        # A release may correct a wrong result, so its stores are looked at more closely.
        self._upgraded = bool(self.changes) or store.plan["versions"].get("mcdist") != __version__
        self._source, self._objects = writer.journal["source"], writer.journal.get("objects", {})
        self._mending = retry or bool(writer.journal["retries"])
        self._probe_size = 0  # until the model is first looked at
        # Fixed here: another process may give a new store its fingerprint at any moment.
        self._model = store.model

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
        if not model["numbers"] or (costly and self._familiar() and not self._upgraded):
            self._look_deeper(probed=False)
            self.writer.model = model
            return 0
        return self._probe_size

    def judge(self, probe: Outcome) -> None:
        """Let the writer begin, if the probe's fingerprint shows the model to be the store's."""
        numbers, seconds = probe.fingerprint or "", probe.seconds
        timed = any(timings(work, seconds, self.program.reached) for work in probe.works)
        if self._model is None:
            mine = self._fingerprint(numbers, seconds) | ({"timed": True} if timed else {})
            self.writer.model = self.writer.model or mine
            return
        spec, same = self.program.spec, numbers == self._model["numbers"]
        # The fingerprint may hold a failure that has since been mended. Stored work then decides.
        partial = spec.kind == "chains" or (not spec.vectorized and spec.batch_size > 1)
        mended = self._mending and (partial or self._model["numbers"] == "failed")
        if not (same or mended or (timed and self._only_times_differ())):
            raise self._other_model(f"its first {'steps' if spec.kind == 'chains' else 'batch'}")
        self._look_deeper(probed=same, at_least=int(not same))
        self.writer.model = self._model

    def _only_times_differ(self) -> bool:
        """Whether stored work, of any shard, shows a measured time beside outputs that agree."""
        sample = recheck(self.program, self.store, 0.0, at_least=1)
        if sample.error or not (sample.batches or sample.different):  # nothing could be compared
            return self._familiar() and bool(self._model and self._model.get("timed"))
        return bool(sample.timed) and not sample.different

    def _look_deeper(self, probed: bool, at_least: int = 0) -> None:
        """A change may show only in rare samples, in other cells or late in a chain."""
        cells = StoredCells(self.store, self.program, self.journals)
        cells.check_objects(self._objects)
        cells.check_source(self._source)
        spec, familiar = self.program.spec, self._familiar() and not self._upgraded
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
        cause = f"other library versions ({self.changes})" if self.changes else ""
        cause = cause or ("changed code" if not self._familiar(("code",)) else "")
        cause = cause or "changed data or starts, or randomness that does not come from its rng"
        return StoreError(
            f"The model now gives other numbers than the store {self.store.path} holds, in "
            f"{where}. The likely cause is {cause}. The store was left as it is. Restore the "
            "model, or use another store."
        )
