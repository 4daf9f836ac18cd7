"""A store: a folder that holds a plan, immutable parts, and a journal from each writer."""

from __future__ import annotations

import contextlib
import json
import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mcdist.errors import StoreError
from mcdist.io import files
from mcdist.io.store import parts, plans, retries
from mcdist.io.store.access import check_version, read_json, read_record, reading, to_bytes, writing
from mcdist.io.store.container import Container, Damaged
from mcdist.io.store.fingerprints import MODEL_FIELDS, Model
from mcdist.io.store.plans import run_id
from mcdist.io.store.retries import Failed
from mcdist.records.spec import Spec
from mcdist.records.work import Work

FORMAT, VERSION = "mcdist store", 2
PLAN, MODEL, PARTS, JOURNALS = "plan.json", "model.json", "parts", "journals"

Shard = tuple[int, int] | None
_JOURNAL_FIELDS = {"started": int | float, "goal": int, "parts": list, "lost": list}
# Opening checks whole parts up to this many bytes in all, and after that only the small ones.
_CHECKED_AT_ONCE, _SMALL = 2**28, 2**20
_OTHER_MODEL = re.compile(r"model-[0-9a-f]{32}\.json")
_SHARD_TAG = re.compile(r"[a-z]+-(\d+)of(\d+)-")


def is_store(path: Path) -> bool:
    """Whether `path` is a store, sound or not. Other programs have files named plan.json too."""
    with reading(path):
        if (path / PARTS).is_dir() and (path / JOURNALS).is_dir():
            return True
        plan = read_record(path / PLAN, {}) if (path / PLAN).is_file() else None
    return (plan or {}).get("format") == FORMAT


def _concerns(name: str, shard: Shard) -> bool:
    """Whether a file matters to a shard. Those of its siblings do not, and may be very many."""
    tag = _SHARD_TAG.match(name)
    return not (shard and tag and int(tag[2]) == shard[1] and int(tag[1]) != shard[0])


@dataclass
class Store:
    """`spec` is the sweep through which the store is seen: its work comes in that one's cells."""

    path: Path
    spec: Spec
    plan: dict[str, Any]  # the first
    created: bool = False  # by this process
    faults: dict[str, str] = field(default_factory=dict)  # from `works`: part name to what is wrong
    planned: dict[str, Failed] = field(default_factory=dict)  # a retry not yet written
    _model: Model | None = None

    def __post_init__(self) -> None:
        self.first, self.run = self.spec, self.plan["run"]
        self.specs: dict[str, Spec] = {self.run: self.spec}  # of every plan, by its `run`
        self._numbers: dict[str, np.ndarray] = {}
        self._find_plans()

    def _find_plans(self) -> None:
        for match in filter(None, map(plans.NAME.fullmatch, self._names(plans.FOLDER, None))):
            if match[1] not in self.specs:
                data = read_record(self.path / plans.FOLDER / match[0], {})
                if data is None or run_id(data) != match[1]:
                    raise StoreError(
                        f"The store {self.path} has an altered or damaged {match[0]}. Restore it, "
                        "or delete it and run that sweep again, which finds its work."
                    )
                self.specs[match[1]] = Spec.from_json(data, f"The store {self.path}")

    def see_as(self, spec: Spec) -> None:
        """Take the view of a sweep that may share the store. It is stored with the first part."""
        self.spec, self.run, self._numbers = spec, run_id(spec.to_json()), {}
        self.specs[self.run] = spec

    @property
    def grown(self) -> bool:
        return len(self.specs) > 1

    def numbers(self, run: Any) -> np.ndarray | None:
        """Where each cell of a plan is in `spec`, with -1 if nowhere. None for an unknown plan."""
        if not isinstance(run, str) or run not in self.specs:
            return None
        if run == self.run:
            return np.arange(self.spec.cells)
        if run not in self._numbers:
            self._numbers[run] = self.specs[run].design.found_in(self.spec.design)
        return self._numbers[run]

    def sweeps(self) -> list[Spec]:
        """The spec of every plan, in the order in which they were last run."""
        latest = {j.get("run", self.plan["run"]): j["started"] for j in self.journals()}
        return [self.specs[run] for run in sorted(self.specs, key=lambda run: latest.get(run, 0))]

    def upgrade(self) -> None:
        """Declare format 2, before writing anything that a reader of format 1 would misread."""
        if self.plan["format_version"] < VERSION:
            with writing(self.path):
                files.write(self.path / PLAN, to_bytes(self.plan | {"format_version": VERSION}))
            self.plan["format_version"] = VERSION

    def enrol(self, spec: Spec) -> None:
        """Add a sweep's plan, so that parts may name it."""
        if (run := run_id(spec.to_json())) != self.plan["run"]:
            self.upgrade()
            with writing(self.path):
                (self.path / plans.FOLDER).mkdir(exist_ok=True)
                files.sync(self.path)
                data = json.dumps(spec.to_json()).encode() + b"\n"
                files.write(self.path / plans.FOLDER / f"plan-{run}.json", data)

    @classmethod
    def find(cls, path: Path) -> Store | None:
        """The store at `path`, or None if there is room for a new one."""
        try:
            # Listed first: a store's plan is the first of its files to appear.
            names = [name for name in os.listdir(path) if not name.startswith(files.TEMPORARY)]
            plan = read_json(path / PLAN) if (path / PLAN).is_file() else {}
        except FileNotFoundError:
            return None
        except NotADirectoryError:
            raise StoreError(f"{path} is a file, but a store is a folder.") from None
        except OSError as error:
            raise StoreError(f"Cannot read {path}: {error.strerror}.") from None
        if plan == {} and not set(names) - {"lost+found", ".DS_Store"}:
            return None
        if not plan and (path / PARTS).is_dir() and (path / JOURNALS).is_dir():
            raise StoreError(f"The store {path} has a missing or damaged {PLAN}. Restore it.")
        if not plan or plan.get("format") != FORMAT:
            raise StoreError(
                f"{path} is not an mcdist store, and is not empty, so it is left as it is. "
                "Name a store, or a new or empty folder."
            )
        check_version(plan.get("format_version"), VERSION, f"The store {path}")
        with contextlib.suppress(KeyError, TypeError):
            intact = plan["run"] == run_id(plan["spec"]) and plan["first_goal"] > 0
            if intact and isinstance(plan["versions"], dict):
                return cls(path, Spec.from_json(plan["spec"], f"The store {path}"), plan)
        raise StoreError(f"The store {path} has an altered or damaged {PLAN}. Restore it.")

    @classmethod
    def open(cls, path: Path, whole: bool = True) -> Store:
        """The store at `path`, seen with all its cells, or else as its first plan."""
        if store := cls.find(path):
            if whole and store.grown:
                store.see_as(plans.together(store.sweeps()))
            return store
        raise StoreError(f"There is no store at {path}.")

    @classmethod
    def create(cls, path: Path, spec: Spec, goal: int, versions: dict[str, str]) -> Store:
        """Make a store. If another process is first, its store is returned, whatever its plan."""
        version = 1 if spec.is_first_format else VERSION
        plan = {"format": FORMAT, "format_version": version, "run": run_id(spec.to_json())}
        plan |= {"spec": spec.to_json(), "first_goal": goal, "versions": versions}
        with writing(path):
            path.mkdir(parents=True, exist_ok=True)
            first = files.write_once(path / PLAN, to_bytes(plan))
            files.sync(path.parent)
        store = cls.open(path, whole=False)
        store.created = first
        return store

    @property
    def model(self) -> Model | None:
        """The fingerprint of the numbers that the model gives, written with the first part."""
        self._model = self._model or self._model_on_disk() or self._model_in_parts()
        return self._model

    def _model_on_disk(self) -> Model | None:
        return read_record(self.path / MODEL, MODEL_FIELDS)

    def _model_in_parts(self) -> Model | None:
        """Losing the fingerprint's file must not open the store to another model."""
        for name in self.part_names():
            with contextlib.suppress(Damaged):
                header = parts.read(Container(self.path / PARTS / name), self.spec, 0)[0]
                if self.numbers(header["run"]) is not None:
                    known = {"numbers": header["model"], "n": header["probe"], "seconds": 0.0}
                    return self._model_on_disk() or known | {"code": "", "data": ""}
        return None

    def models(self) -> list[Model]:
        """The fingerprints that parts may carry. A merge can bring more than the first."""
        names = [name for name in sorted(os.listdir(self.path)) if _OTHER_MODEL.fullmatch(name)]
        found = [self.model, *(read_record(self.path / name, MODEL_FIELDS) for name in names)]
        return [model for model in found if model]

    def claim(self, model: Model) -> Model:
        """Record the model's fingerprint, unless there is one. Returns the one that stands."""
        with writing(self.path):
            # A run that fails at once takes its plan away, and this one may have joined it.
            if not (self.path / PLAN).exists():
                files.write_once(self.path / PLAN, to_bytes(self.plan))
            if Store.open(self.path, whole=False).plan["run"] != self.plan["run"]:
                raise StoreError(f"Another run has taken the store {self.path}. Use another.")
            for folder in (PARTS, JOURNALS):
                (self.path / folder).mkdir(exist_ok=True)
            if not self._model_on_disk():
                data = to_bytes(self.model or model)
                if not files.write_once(self.path / MODEL, data) and not self._model_on_disk():
                    files.write(self.path / MODEL, data)
        self._model = self._model_on_disk()
        return self._model or model

    @property
    def identity(self) -> dict[str, Any]:
        """What a new part of this store carries in its header."""
        assert self.model is not None
        return {"run": self.run, "model": self.model["numbers"], "probe": self.model["n"]}

    def _names(self, folder: str, shard: Shard) -> list[str]:
        shard = None if self.grown else shard  # in another sweep, a sibling may have had its work
        try:
            return sorted(name for name in os.listdir(self.path / folder) if _concerns(name, shard))
        except FileNotFoundError:
            return []
        except OSError as error:
            raise StoreError(f"Cannot read {self.path / folder}: {error.strerror}.") from None

    def part_names(self, shard: Shard = None) -> list[str]:
        return [name for name in self._names(PARTS, shard) if parts.NAME.fullmatch(name)]

    def retried(self, shard: Shard = None) -> dict[str, Failed]:
        """The failures that each sound retry takes back, by its file's name."""
        found = dict(self.planned)
        for name in filter(retries.NAME.fullmatch, self._names(PARTS, shard)):
            with reading(self.path / PARTS / name):
                run, failed = retries.decode(name, (self.path / PARTS / name).read_bytes())
            numbers = self.numbers(run or self.plan["run"])
            if failed and numbers is not None:
                found[name] = {(int(numbers[cell]), stream) for cell, stream in failed}
        return found

    def journal_files(self, shard: Shard = None) -> dict[str, dict[str, Any] | None]:
        """Each journal by its file's name, with None for one that is damaged."""
        names = [name for name in self._names(JOURNALS, shard) if name.startswith("journal-")]
        return {name: read_record(self.path / JOURNALS / name, _JOURNAL_FIELDS) for name in names}

    def journals(self, shard: Shard = None) -> list[dict[str, Any]]:
        """What each writer set out to do and did, oldest first. No number depends on these."""
        found = filter(None, self.journal_files(shard).values())
        return sorted(found, key=lambda journal: journal["started"])

    def works(self, thorough: bool = False, shard: Shard = None) -> Iterator[Work]:
        """The work in every sound part. The others are left in `faults`."""
        names = self.listing(shard)
        return self.read(names, math.inf if thorough else _CHECKED_AT_ONCE, self.faults, shard)

    def listing(self, shard: Shard = None) -> list[str]:
        """The parts that are there. `faults` starts afresh, with those that should be as well."""
        # Journals first: each is written after the parts that it lists.
        journals = self.journals(shard)
        names = self.part_names(shard)
        lost = {name for journal in journals for name in journal["lost"]}
        # Roughly in the order of writing, so that nodes merge as they come and memory stays flat.
        listed = {name: i / len(j["parts"]) for j in journals for i, name in enumerate(j["parts"])}
        self.faults = dict.fromkeys(sorted(listed.keys() - lost - set(names)), "is missing")
        return sorted(names, key=lambda name: listed.get(name, 1.0))

    def read(
        self, names: list[str], allowance: float, faults: dict[str, str], shard: Shard = None
    ) -> Iterator[Work]:
        """The work in these parts, checking about `allowance` bytes of them whole."""
        self._find_plans()  # after the listing, like the retries
        folder, models = self.path / PARTS, {model["numbers"] for model in self.models()}
        retried = self.retried(shard)  # after the listing: a retry precedes the parts that know it
        for name in names:
            part = Container(folder / name)
            try:
                header, work = parts.read(part, self.spec, max(allowance, _SMALL))
                numbers = self.numbers(header["run"])
                if numbers is None or header["model"] not in models:
                    raise Damaged("belongs to another run")
                known = {one for one in header.get("retries", ()) if _concerns(one, shard)}
                if not known <= retried.keys():
                    raise Damaged("follows a retry whose file is missing or damaged")
            except Damaged as error:
                faults[name] = str(error)
            else:
                allowance -= part.size * part.checked
                if header["run"] != self.run:
                    work = work.renumbered(self.spec, numbers)
                if work.failures:
                    retries.withdraw(self.spec, work, [retried[k] for k in retried.keys() - known])
                yield work

    def fault_text(self) -> str:
        named = [f"{name} {why}" for name, why in list(self.faults.items())[:10]]
        more = f", and {len(self.faults) - 10} more" if len(self.faults) > 10 else ""
        return f"In the store {self.path}, {'; '.join(named)}{more}."
