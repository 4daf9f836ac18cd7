"""The sweeps that share a store: when they may, and what they amount to together.

A store's first plan never changes. A run over other cells adds a plan of its own, and its parts
number the cells as that plan does. A reader finds each cell again by its values.
"""

from __future__ import annotations

import dataclasses
import hashlib
import json
import re
from collections.abc import Sequence
from typing import Any

from mcdist.records.cells import Design, words
from mcdist.records.spec import Spec

FOLDER = "plans"
NAME = re.compile(r"plan-([0-9a-f]{32})\.json")
_BY_CELL = ("sweep", "rows", "objects", "estimators", "warmup", "warmups", "thin", "thins")


def run_id(settings: dict[str, Any]) -> str:
    """The hash of a `Spec` in its stored form."""
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:32]


def differences(
    stored: Spec, mine: Spec, sides: tuple[str, str] = ("in the store", "here")
) -> list[str]:
    """Words for each reason why two runs cannot share a store. Their cells may differ."""
    found = []

    def note(what: str, old: Any, new: Any) -> None:
        if old is not new and json.dumps(old, sort_keys=True) != json.dumps(new, sort_keys=True):
            found.append(f"{what} is {str(old)[:120]} {sides[0]}, but {str(new)[:120]} {sides[1]}")

    def note_each(form: str, old: dict[str, Any], new: dict[str, Any], absent: Any) -> None:
        for key in sorted({*old, *new}):
            note(form.format(key), old.get(key, absent), new.get(key, absent))

    for key in (one.name for one in dataclasses.fields(Spec)):
        if key not in ("params", "data", *_BY_CELL):
            note(key, getattr(stored, key), getattr(mine, key))
    note_each("params[{!r}]", stored.params, mine.params, "absent")
    changed = [k for k in stored.data | mine.data if stored.data.get(k) != mine.data.get(k)]
    found += [f"the model's data {key.partition('/')[2]!r} has changed" for key in changed]
    note("the sweep's list of parameters", sorted(stored.sweep), sorted(mine.sweep))
    note("the sweep's list of labelled parameters", sorted(stored.objects), sorted(mine.objects))
    for name in sorted(stored.sweep.keys() & mine.sweep.keys()):
        kinds = ("text" if isinstance(s.sweep[name][0], str) else "numeric" for s in (stored, mine))
        note(f"the swept parameter {name!r}", *kinds)
    for name in sorted(stored.objects.keys() & mine.objects.keys()):
        for label in sorted(stored.objects[name].keys() & mine.objects[name].keys()):
            note(f"{name}={label!r}", stored.objects[name][label], mine.objects[name][label])
    for cell, other in enumerate(stored.design.found_in(mine.design).tolist()):
        if other >= 0:
            where = f" at {words(stored.design.labels(cell))}" if stored.sweep else ""
            note(f"warmup{where}", stored.at(cell).warmup, mine.at(other).warmup)
            note(f"thin{where}", stored.at(cell).thin, mine.at(other).thin)
            if not found:
                note_each("the method's {}", stored.estimators[cell], mine.estimators[other], None)
        if found:
            break
    if not found:
        note("the method", stored.estimators[0]["kind"], mine.estimators[0]["kind"])
    if not found and (_by_position(stored) or _by_position(mine)) and not _alike(stored, mine):
        note("the sweep", _shown(stored.design), _shown(mine.design))
        found.append(
            "with common=False each cell's seed comes from its position in the sweep, so the sweep "
            "cannot change (one that may is a table, with seeding other than 'integer')"
        )
    return found[:6]


def _by_position(spec: Spec) -> bool:
    return not spec.common and (not spec.rows or spec.seeding == "integer")


def _alike(a: Spec, b: Spec) -> bool:
    return bool(a.rows) == bool(b.rows) and list(a.design.index) == list(b.design.index)


def _shown(design: Design) -> Any:
    return design.every() if design.rows else list(design.factors.items())


def together(specs: Sequence[Spec]) -> Spec:
    """The spec of all the cells of these, which come oldest first.

    It is the latest that has them all, or else a grid if they make one, or else a table.
    """
    if len(specs) == 1:
        return specs[0]
    homes: dict[Any, tuple[Spec, int]] = {}
    for spec in specs:
        for identity, cell in spec.design.index.items():
            homes.setdefault(identity, (spec, cell))
    if whole := [spec for spec in specs if spec.cells == len(homes)]:
        return whole[-1]
    table = Spec.of_cells(list(homes.values()))
    grid = Design(table.sweep)
    if grid.size > table.cells or any(spec.rows for spec in specs):
        return table
    ordered = Spec.of_cells([(table, cell) for cell in grid.found_in(table.design).tolist()])
    return dataclasses.replace(ordered, rows=[])
