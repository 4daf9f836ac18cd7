"""A store: a folder that holds a plan, immutable parts, and a journal from each writer."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import re
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from mcdist.errors import InputError, StoreError
from mcdist.io import files, parts
from mcdist.jobs.spec import Spec
from mcdist.jobs.work import Work

FORMAT, VERSION = "mcdist store", 1
PLAN, MODEL, PARTS, JOURNALS = "plan.json", "model.json", "parts", "journals"

Shard = tuple[int, int] | None
_SHARD_TAG = re.compile(r"[a-z]+-(\d+)of(\d+)-")


def as_path(path: Any, what: str = "path") -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"{what} must be a file or folder name, not {path!r}.")
    return Path(path).expanduser().absolute()


def to_bytes(data: dict[str, Any]) -> bytes:
    return json.dumps(data, indent=1).encode() + b"\n"


def run_id(spec: Spec) -> str:
    return hashlib.sha256(json.dumps(spec.to_json(), sort_keys=True).encode()).hexdigest()[:32]


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StoreError(
            f"Cannot write to the store {path}: {error.strerror or error}. What it already holds "
            "is safe: mend this, then run the same call again to go on."
        ) from error


def _read_json(path: Path) -> dict[str, Any] | None:
    """A JSON object, or None if the file holds anything else."""
    text = path.read_bytes()
    if not text:  # without hard links, a new file is empty for a moment
        time.sleep(1)
        text = path.read_bytes()
    try:
        data = json.loads(text)
    except (ValueError, RecursionError):
        return None
    return data if isinstance(data, dict) else None


def _concerns(name: str, shard: Shard) -> bool:
    """Whether a file matters to a shard. Those of its siblings do not, and may be very many."""
    tag = _SHARD_TAG.match(name)
    return not (shard and tag and int(tag[2]) == shard[1] and int(tag[1]) != shard[0])


@dataclass
class Store:
    path: Path
    spec: Spec
    plan: dict[str, Any]
    created: bool = False  # by this process
    faults: dict[str, str] = field(default_factory=dict)  # from `works`: part name to what is wrong

    @classmethod
    def find(cls, path: Path) -> Store | None:
        """The store at `path`, or None if there is room for a new one."""
        try:
            # Listed first: a store's plan is the first of its files to appear.
            names = [name for name in os.listdir(path) if not name.startswith(files.TEMPORARY)]
            plan = _read_json(path / PLAN) if (path / PLAN).is_file() else {}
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
        try:
            spec = Spec(**plan["spec"])
            intact = plan["run"] == run_id(spec)
        except (KeyError, TypeError):
            intact = False
        if not intact:
            raise StoreError(f"The store {path} has an altered or damaged {PLAN}. Restore it.")
        return cls(path, spec, plan)

    @classmethod
    def open(cls, path: Path) -> Store:
        if store := cls.find(path):
            return store
        raise StoreError(f"There is no store at {path}.")

    @classmethod
    def create(cls, path: Path, spec: Spec, goal: int, versions: dict[str, str]) -> Store:
        """Make a store. If another process is first, its store is returned, whatever its plan."""
        plan = {"format": FORMAT, "format_version": VERSION, "run": run_id(spec)}
        plan |= {"spec": spec.to_json(), "first_goal": goal, "versions": versions}
        with writing(path):
            path.mkdir(parents=True, exist_ok=True)
            first = files.write_once(path / PLAN, to_bytes(plan))
            files.sync(path.parent)
        store = cls.open(path)
        store.created = first
        return store

    @cached_property
    def model(self) -> dict[str, Any] | None:
        """The fingerprint of the numbers that the model gives, written with the first part."""
        if not (self.path / MODEL).exists():
            return None
        model = _read_json(self.path / MODEL)
        if not model or not {"numbers", "n", "seconds", "code", "data"} <= model.keys():
            raise StoreError(f"The store {self.path} has a damaged {MODEL}. Restore or delete it.")
        return model

    def claim(self, model: dict[str, Any]) -> dict[str, Any]:
        """Record the model's fingerprint, unless there is one. Returns the one that stands."""
        with writing(self.path):
            for folder in (PARTS, JOURNALS):
                (self.path / folder).mkdir(exist_ok=True)
            files.write_once(self.path / MODEL, to_bytes(model))
        vars(self).pop("model", None)
        assert self.model is not None
        return self.model

    @property
    def identity(self) -> dict[str, str]:
        """What every part of this store carries in its header."""
        return {"run": self.plan["run"]} | ({"model": self.model["numbers"]} if self.model else {})

    def _names(self, folder: str, shard: Shard) -> list[str]:
        names = os.listdir(self.path / folder) if (self.path / folder).is_dir() else []
        return sorted(name for name in names if _concerns(name, shard))

    def part_names(self, shard: Shard = None) -> list[str]:
        return [name for name in self._names(PARTS, shard) if parts.NAME.fullmatch(name)]

    def journals(self, shard: Shard = None) -> list[dict[str, Any]]:
        """What each writer set out to do and did, oldest first. No number depends on these."""
        names = [name for name in self._names(JOURNALS, shard) if name.startswith("journal-")]
        found = [_read_json(self.path / JOURNALS / name) for name in names]
        whole = [j for j in found if j and {"started", "goal", "parts", "lost"} <= j.keys()]
        return sorted(whole, key=lambda journal: journal["started"])

    def goal(self, journals: list[dict[str, Any]]) -> int:
        """The longest run that was asked for, or that a stopping rule settled on."""
        rules = {json.dumps(j["until"]["rule"]): j for j in journals if j.get("until")}
        goals = [j["goal"] for j in journals if not j.get("until")]
        goals += [j["until"]["n"] if j["until"]["met"] else j["goal"] for j in rules.values()]
        return max(goals, default=self.plan["first_goal"])

    def works(self, thorough: bool = False, shard: Shard = None) -> Iterator[Work]:
        """The work in every sound part. The others are left in `faults`."""
        # Journals first: each is written after the parts that it lists.
        journals = self.journals(shard)
        names = self.part_names(shard)
        lost = {name for journal in journals for name in journal["lost"]}
        listed = {name for journal in journals for name in journal["parts"]}
        self.faults = dict.fromkeys(sorted(listed - lost - set(names)), "is missing")
        identity = self.identity
        for name in names:
            try:
                yield parts.read(
                    parts.Part(self.path / PARTS / name), self.spec, identity, thorough
                )
            except parts.Damaged as error:
                self.faults[name] = str(error)

    def fault_text(self) -> str:
        named = [f"{name} {why}" for name, why in list(self.faults.items())[:10]]
        more = f", and {len(self.faults) - 10} more" if len(self.faults) > 10 else ""
        return f"In the store {self.path}, {'; '.join(named)}{more}."


def check_version(found: Any, known: int, what: str) -> None:
    if not isinstance(found, int) or found < 1:
        raise StoreError(f"{what} has the format version {found!r}, which no mcdist writes.")
    if found > known:
        raise StoreError(
            f"{what} has format version {found}, which is newer than the version {known} that "
            "this mcdist reads. Upgrade mcdist."
        )


def differences(stored: Spec, mine: Spec) -> list[str]:
    """Words for each way in which two runs differ."""
    a, b, found = stored.to_json(), json.loads(json.dumps(mine.to_json())), []

    def note(what: str, old: Any, new: Any) -> None:
        if json.dumps(old, sort_keys=True) != json.dumps(new, sort_keys=True):
            found.append(f"{what} is {str(old)[:120]} in the store, but {str(new)[:120]} here")

    for key in [key for key in a if key not in ("params", "sweep", "estimators")]:
        note(key, a[key], b[key])
    note("sweep", list(a["sweep"].items()), list(b["sweep"].items()))
    for name in sorted({*a["params"], *b["params"]}):
        note(f"params[{name!r}]", a["params"].get(name, "absent"), b["params"].get(name, "absent"))
    if not found:
        for old, new in zip(a["estimators"], b["estimators"], strict=True):
            for key in sorted({*old, *new}):
                note(f"the method's {key}", old.get(key), new.get(key))
    return found[:6]
