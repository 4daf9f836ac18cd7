"""A run's dealings with its store: making sure that both are the same run, then adding to it."""

from __future__ import annotations

import contextlib
import dataclasses
import json
from typing import TYPE_CHECKING, Any

from mcdist.engine.plan import version_changes, versions
from mcdist.engine.recheck import recheck
from mcdist.errors import StoreError, warn
from mcdist.jobs.ledger import Ledger
from mcdist.jobs.program import Program
from mcdist.jobs.reach import fingerprints

if TYPE_CHECKING:
    from mcdist.io.store import Shard, Store

# A model whose code and data look the same is tried again only if that takes less than this.
_CHEAP_SECONDS = 1.0
_RECHECK_SECONDS = 3.0


def refuse_stranger(store: Store, program: Program) -> None:
    from mcdist.io.store import differences

    if found := differences(store.spec, program.spec):
        raise StoreError(
            f"The store {store.path} belongs to another run: {'; '.join(found)}. "
            "It was left as it is. Use the same settings, or another store."
        )


class Keeper:
    def __init__(
        self,
        store: Store,
        program: Program,
        ledger: Ledger,
        goal: int,
        shard: Shard,
        interval: float,
    ) -> None:
        from mcdist.io.writer import Writer

        self.store, self.program, self.ledger, self.goal = store, program, ledger, goal
        self.journals = store.journals(shard)
        self._source = fingerprints([program.jobs[0], program.params[0]])
        self._changes = version_changes(store.plan["versions"], versions())
        self._probed = False
        entries = {"goal": goal, "versions": versions(), "source": self._source}
        self.writer = Writer(store, ledger.shelf, interval, shard, entries)
        for work in store.works(thorough=True, shard=shard):
            ledger.add(work, fresh=False)
        if store.faults:
            warn(f"{store.fault_text()} That work will be computed again.")
        if self._changes:
            warn(
                f"The store {store.path} was begun with other library versions ({self._changes}). "
                "The result may not have the bits of one unbroken run."
            )

    def _familiar(self, keys: tuple[str, ...] = ("code", "data")) -> bool:
        """Whether this code and data have written to the store before."""
        known = [self.store.model or {}, *(journal.get("source", {}) for journal in self.journals)]
        return any(all(one.get(key) == self._source[key] for key in keys) for one in known)

    @property
    def _probe_size(self) -> int:
        model = self.store.model
        return model["n"] if model else min(self.ledger.n, self.program.spec.batch_size)

    def wants_probe(self, has_work: bool) -> int:
        """The n of the task that must fingerprint the model before anything is written, or 0."""
        model, first, self._probed = self.store.model, not self._probed, True
        if not first or (model is None and not has_work):
            return 0
        # A first batch that failed may have killed its process, and would do so again.
        costly = model and (model["seconds"] > _CHEAP_SECONDS or model["numbers"] == "failed")
        if costly and self._familiar() and not self._changes:
            self.writer.model = model
            return 0
        return self._probe_size

    def judge(self, numbers: str, seconds: float) -> None:
        """Let the writer begin, if this fingerprint shows the model to be the store's."""
        model = self.store.model
        if model is not None and numbers != model["numbers"]:
            what = "steps" if self.program.spec.kind == "chains" else "batch"
            raise self._other_model(f"its first {what}")
        if model is not None and not self._familiar():
            self._look_deeper()
        mine = {"numbers": numbers, "n": self._probe_size, "seconds": seconds} | self._source
        self.writer.model = model or mine

    def _look_deeper(self) -> None:
        """The code or data has changed, perhaps in a way that only rare samples show."""
        budget = min(_RECHECK_SECONDS, 0.2 + 0.1 * self.ledger.seconds.get("seconds", 0.0))
        sample = recheck(self.program, self.store, budget)
        if sample.different:
            raise self._other_model(sample.different[0])
        if not self._familiar(("code",)):
            warn(
                f"The job's code has changed since the store {self.store.path} was begun. It gives "
                f"the same numbers for the {sample.batches + 1:,} batches computed again, "
                "so the run goes on. If the change could affect other samples, use a new store."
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
        mine = _as_json(rule)
        found = [j["until"] for j in self.journals if (j.get("until") or {}).get("rule") == mine]
        return max((until["passed"] for until in found), default=0)

    def note_rule(self, rule: Any, passed: int, n: int, met: bool, reason: str) -> None:
        entry = {"rule": _as_json(rule), "passed": passed, "n": n, "met": met, "reason": reason}
        self.writer.journal["until"] = entry

    def close(self, stopped: str) -> None:
        """Write the journal, unless the store has nothing to learn from this run."""
        journal = self.writer.journal
        journal["stopped"] = stopped
        same = (all(j.get(k) == journal.get(k) for k in ("goal", "until")) for j in self.journals)
        if self.writer.wrote or self.store.faults or not any(same):
            self.writer.flush(force=True)

    def abandon(self) -> None:
        """After an error: remove a plan with nothing under it, so that it binds no later run."""
        from mcdist.io.store import PLAN

        store = self.store
        if store.created and self.writer.shard is None:
            with contextlib.suppress(OSError):
                if [path.name for path in store.path.iterdir()] == [PLAN]:
                    (store.path / PLAN).unlink()


def _as_json(rule: Any) -> Any:
    return json.loads(json.dumps(dataclasses.asdict(rule)))
