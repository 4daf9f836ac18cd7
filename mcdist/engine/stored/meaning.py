"""Whether the stored cells of a sweep still stand for what they did.

A run vouches only for the cells that it had. So code, or a labelled object, that was accepted for
some cells is compared again when it first meets others.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from mcdist.engine.stored.recheck import Sample, recheck
from mcdist.errors import StoreError, warn
from mcdist.jobs.tasks.program import Program

if TYPE_CHECKING:
    from mcdist.io.store.folder import Store

_SECONDS = 1.0


@dataclass
class StoredCells:
    store: Store
    program: Program
    journals: list[dict[str, Any]]

    def check_source(self, source: dict[str, str]) -> None:
        """Code and data that the store knows must give the numbers of cells new to them."""
        mine = [j for j in self.journals if j.get("source") == source]
        if not (mine and self.store.grown):
            return
        sample = self._compare(self._strange_to(mine))
        if sample.different and sample.error is None:  # the job need not run in this process
            raise StoreError(
                f"The model now gives other numbers than the store {self.store.path} holds, in "
                f"{sample.different}. That cell was run with other code or data, or with a value "
                "of another type, such as 1 for 1.0 or True. The store was left as it is. Restore "
                "them, or use another store."
            )

    def check_objects(self, hashes: dict[str, str]) -> None:
        """A label must stand for an object that gives the numbers stored under it."""
        for (name, label), (key, held) in zip(self.program.objects, hashes.items(), strict=True):
            known = [j.get("objects", {}).get(key) for j in self.journals]
            if not set(known) - {None, held}:
                continue
            mine = [j for j, one in zip(self.journals, known, strict=True) if one == held]
            labelled = [cell[name] == label for cell in self.store.spec.design.every()]
            sample = self._compare(self._strange_to(mine) & labelled)
            if sample.different:
                raise StoreError(
                    f"{name}={label!r} has changed, and gives other numbers than the store "
                    f"{self.store.path} holds, in {sample.different}. The store was left as it is. "
                    "Give the new one another label."
                ) from sample.error
            if sample.batches:
                warn(
                    f"{name}={label!r} has changed since it was stored. It gives the same numbers "
                    f"for the {sample.batches:,} batches computed again, so the run goes on. If "
                    "the change could affect other samples, give it another label."
                )
            elif not mine and self._holds_elsewhere(name, label):
                raise StoreError(
                    f"{name}={label!r} has changed since it was stored in {self.store.path}, and "
                    "this sweep has no stored work by which to compare it. The store was left as "
                    "it is. Keep one of its cells in the sweep, or give it another label."
                )

    def _compare(self, among: np.ndarray) -> Sample:
        if not among.any():
            return Sample()
        return recheck(self.program, self.store, _SECONDS, at_least=1, among=among)

    def _strange_to(self, journals: list[dict[str, Any]]) -> np.ndarray:
        """The cells that some run had, but none of these with values of the same types."""
        store, design = self.store, self.store.spec.design
        strange = np.zeros(design.size, bool)
        for numbers in self._plans(self.journals).values():
            strange[numbers[numbers >= 0]] = True
        for run, numbers in self._plans(journals).items():
            for cell in np.flatnonzero((numbers >= 0) & strange[numbers]).tolist():
                old, new = store.specs[run].design.labels(cell), design.labels(numbers[cell])
                strange[numbers[cell]] = any(repr(old[k]) != repr(new[k]) for k in new)
        return strange

    def _plans(self, journals: list[dict[str, Any]]) -> dict[str, np.ndarray]:
        """For the plan of each of these runs, where its cells are in this sweep."""
        runs = (journal.get("run", self.store.plan["run"]) for journal in journals)
        return {run: found for run in runs if (found := self.store.numbers(run)) is not None}

    def _holds_elsewhere(self, name: str, label: str) -> bool:
        """Whether there are samples under a label in cells that this sweep lacks."""
        whole = self.store.open(self.store.path)
        design = whole.spec.design
        wanted = np.array([cell[name] == label for cell in design.every()])
        wanted &= design.found_in(self.store.spec.design) < 0
        stored = filter(None, (work.nodes for work in whole.works()))
        return any(wanted[n.lane[n.moments.count > 0] // whole.spec.chains].any() for n in stored)
