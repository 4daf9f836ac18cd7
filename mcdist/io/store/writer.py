"""One process's writing to a store: work is buffered, then written as a part and journalled."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import os
import secrets
import time
from typing import Any

from mcdist.errors import StoreError
from mcdist.io import files
from mcdist.io.store import parts, retries, states
from mcdist.io.store.access import to_bytes, writing
from mcdist.io.store.container import Container
from mcdist.io.store.fingerprints import Model, same_model
from mcdist.io.store.folder import JOURNALS, PARTS, Shard, Store
from mcdist.records import state_codec
from mcdist.records.kept_draws import KeptDraws
from mcdist.records.padding import Shapes, shapes_of
from mcdist.records.work import Mark, Work
from mcdist.stats.streaming.tree import Pile

_FIRST_INTERVAL = 0.25
_MOST_BYTES = 2**25
_STALE_SECONDS = 86_400
_FIRST_RULE = {"atol", "rtol", "ess", "var_names"}


class _Buffer:
    """Several tasks' work, on its way into one part."""

    def __init__(self, short: int) -> None:
        self.work = Work(short)
        self.pile: Pile | None = None
        self.marks: dict[int, Mark] = {}

    def takes(self, work: Work) -> bool:
        """A part has one layout, so cells whose outputs differ in shape go in different ones."""
        shapes = {shapes_of(self.work.layout), shapes_of(work.layout)} - {()}
        return work.short == self.work.short and len(shapes) < 2

    def add(self, work: Work, store: Store) -> None:
        mine = self.work
        mine.layout = mine.layout.join(work.layout)
        if work.nodes is not None:
            self.pile = self.pile or Pile(store.spec.node_limit(work.layout.size, stored=True))
            self.pile.add(work.nodes)
        self.marks |= {mark.track: mark for mark in work.marks}
        mine.blocks += work.blocks
        mine.failures += work.failures
        mine.warnings += work.warnings
        mine.hazards += [hazard for hazard in work.hazards if hazard not in mine.hazards]
        for what, seconds in work.seconds.items():
            mine.spend(what, seconds)

    def finish(self) -> Work:
        self.work.nodes = self.pile.settle() if self.pile else None
        self.work.marks = list(self.marks.values())
        return self.work


class Writer:
    """Writes nothing until `model` is set, so a model that is refused leaves no trace."""

    def __init__(
        self,
        store: Store,
        kept_draws: KeptDraws,
        interval: float,
        shard: Shard,
        entries: dict[str, Any],
    ) -> None:
        self.store, self.kept_draws, self.interval, self.shard = store, kept_draws, interval, shard
        self.model: Model | None = None
        self.fallback: Model | None = None  # for a new store, if its fingerprint is slow to come
        self.journal: dict[str, Any] = {"started": time.time(), "shard": shard, **entries}
        self.journal |= {"parts": [], "lost": []}
        self._name = f"journal-{parts.shard_tag(shard)}{secrets.token_hex(8)}.json"
        self._buffers: list[_Buffer] = []
        self.shapes: set[Shapes] = set()  # of the outputs of the store's cells
        self._own_plan = "" if store.run == store.plan["run"] else store.run
        if self._own_plan:
            self.journal["run"] = self._own_plan
        self._bytes = 0
        self._began = time.monotonic()
        self._due = self._began + min(_FIRST_INTERVAL, interval)
        self.wrote = False
        self._retry: tuple[str, bytes] | None = None
        self.journal["retries"] = sorted(store.retried(shard))

    def retry(self, failed: retries.Failed) -> None:
        """Take failures back: in this process at once, and on disk with the first part."""
        tag = parts.shard_tag(self.shard)
        self._retry = retries.encode(failed, self.journal["retries"], tag, self._own_plan)
        self.store.planned[self._retry[0]] = failed
        self.journal["retries"] = sorted({*self.journal["retries"], self._retry[0]})

    def add(self, work: Work) -> None:
        if not any(buffer.takes(work) for buffer in self._buffers):
            self._buffers.append(_Buffer(work.short))
        next(buffer for buffer in self._buffers if buffer.takes(work)).add(work, self.store)
        self.shapes |= {shapes_of(work.layout)} - {()}
        self._bytes += sum(
            a.nbytes for b in work.blocks for a in (*b.draws.values(), *b.stats.values())
        )

    def tick(self, ahead: float = 0.0) -> None:
        """Write if it is time, or will be within `ahead` seconds."""
        if not self._buffers:
            return
        soon, full = time.monotonic() + ahead, self._bytes >= _MOST_BYTES
        if self.model is None and (full or soon >= self._began + self.interval):
            self.model = self.fallback
        if full or soon >= self._due:
            self.flush()

    def settle(self) -> None:
        """At the end of a run, see to any work that still waits for the model's fingerprint."""
        if self.model is None and self._buffers:
            self.model = self.fallback
            self.flush()
        for buffer in self._buffers if self.model is None else ():
            for block in buffer.work.blocks:  # not stored, but the result counts them
                self.kept_draws.put(block, buffer.work.short)

    def flush(self, force: bool = False) -> None:
        """Write what is buffered. With `force`, write the journal even if that is nothing."""
        if self.model is None or not (self._buffers or force):
            return
        store = self.store
        if not self.wrote:
            if not same_model(store.claim(self.model), self.model):
                self.model = self.fallback = None
                raise StoreError(
                    f"Another run has begun to use the store {store.path}, with a model that "
                    "gives other numbers. Nothing was written. Use another store."
                )
            store.enrol(store.spec)
            self._set_aside()
        if store.plan["format_version"] == 1 and self._beyond_first_format():
            store.upgrade()
        # The first write also imports HDF5, so it says little of what the next will cost.
        began, self.wrote = time.monotonic() if self.wrote else math.inf, True
        with writing(store.path):
            if self._retry:
                files.write(store.path / PARTS / self._retry[0], self._retry[1])
                self._retry = None
            self._buffers.sort(key=lambda buffer: buffer.work.short)
            while self._buffers:
                self._write_part(self._buffers[0].finish())
                del self._buffers[0]
            self.journal["updated"] = time.time()
            files.write(store.path / JOURNALS / self._name, to_bytes(self.journal))
        # Early parts come quickly, so that a short run has something to resume from, but not so
        # quickly that a slow disk takes much of its time.
        now = time.monotonic()
        pause = max(_FIRST_INTERVAL, (now - self._began) / 2, 30 * (now - began))
        self._due = now + min(self.interval, pause)
        self._bytes = 0

    def _beyond_first_format(self) -> bool:
        """Whether what is about to be written would be misread as format 1."""
        rule = self.journal.get("until", {}).get("rule", {})
        carries = (mark.carry for buffer in self._buffers for mark in buffer.marks.values())
        return bool(
            self.journal["retries"]
            or "goals" in self.journal
            or rule.keys() - _FIRST_RULE
            or len(self.shapes) > 1
            or any(buffer.pile and buffer.pile.settle().sketches for buffer in self._buffers)
            or any(len(c) > states.LARGE or state_codec.length(c) > 2 for c in carries if c)
            or any(len(v) > 3 for buffer in self._buffers for v in buffer.work.layout.to_json())
        )

    def _write_part(self, work: Work) -> None:
        store = self.store
        large = [mark for mark in work.marks if len(mark.carry or b"") > states.LARGE]
        small = [mark for mark in work.marks if len(mark.carry or b"") <= states.LARGE]
        outside = [(mark, states.write(store.path, mark, self._own_plan)) for mark in large]
        identity = store.identity | ({"retries": r} if (r := self.journal["retries"]) else {})
        work = dataclasses.replace(work, marks=small)
        name, contents = parts.encode(store.spec, work, identity, self.shard, outside)
        files.write(store.path / PARTS / name, contents)
        self.journal["parts"].append(name)
        states.prune(store.path, large, self._own_plan)
        if work.blocks:
            part = Container(store.path / PARTS / name, checked=True)
            for block in parts.read(part, store.spec, 0)[1].blocks:
                self.kept_draws.put(block, work.short)

    def _set_aside(self) -> None:
        """Rename damaged parts, so that they are not reported for ever."""
        # Names come from journals too, and must not lead out of the folder.
        for name in filter(parts.NAME.fullmatch, self.store.faults):
            path = self.store.path / PARTS / name
            with writing(self.store.path), contextlib.suppress(FileNotFoundError):
                os.replace(path, path.with_suffix(".damaged"))
            self.journal["lost"].append(name)
        if self.shard is None or self.shard[0] == 0:
            for path in self.store.path.glob(f"*/{files.TEMPORARY}*"):
                with contextlib.suppress(OSError):  # half a file, from a writer killed long ago
                    if time.time() - path.stat().st_mtime > _STALE_SECONDS:
                        path.unlink()
