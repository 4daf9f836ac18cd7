"""Joining stores of one run: the union of their files, once all are shown to belong together."""

from __future__ import annotations

import contextlib
import itertools
import math
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mcdist._version import version_changes
from mcdist.errors import StoreError, warn
from mcdist.io import files
from mcdist.io.store import plans, states
from mcdist.io.store.access import to_bytes, writing
from mcdist.io.store.container import checksum
from mcdist.io.store.fingerprints import Model, comparable, same_model
from mcdist.io.store.folder import JOURNALS, PARTS, Store
from mcdist.io.store.goals import goals
from mcdist.records.ledger import Ledger, StateGone


@dataclass(frozen=True)
class Merged:
    store: Store
    ledger: Ledger  # of all the work that it now holds
    copied: int
    duplicates: int  # parts that it had already


def merge(sources: Sequence[Path], target: Path) -> Merged:
    """Copy the sound parts of `sources` into `target`. Nothing is written if one is a stranger."""
    existing = Store.find(target)
    paths = {path.resolve(): path for path in sources if path.resolve() != target.resolve()}
    others = [Store.open(path, whole=False) for path in paths.values()]
    stores = [existing, *others] if existing else others
    if not stores:
        raise StoreError(f"There is no store at {target}.")
    specs = {plans.run_id(spec.to_json()): spec for store in stores for spec in store.sweeps()}
    models = _refuse_strangers(stores)
    whole = plans.together(list(specs.values()))
    for store in stores:
        store.specs |= specs
        store.see_as(whole)

    # Journals first: each then lists only parts that are there to be copied.
    journals = [store.journal_files() for store in stores]
    asked = [journal for found in journals for journal in found.values() if journal]
    asked.sort(key=lambda journal: journal["started"])
    goal = goals(stores[0], asked) if asked else [max(s.plan["first_goal"] for s in stores)]
    goal = goal if asked else goal * whole.cells
    listings = [store.listing() for store in stores]
    # One store's retry takes back the same failures in the others.
    retried = [store.retried() for store in stores]
    for store in stores:
        store.planned = {name: failed for found in retried for name, failed in found.items()}
    ledger, homes, duplicates = _survey(stores, listings, goal)

    first = stores[0]
    merged = existing or Store.create(target, first.first, max(goal), first.plan["versions"])
    if merged.plan["run"] != first.plan["run"]:
        raise StoreError(f"Another run has just taken the store {target}. Nothing was merged.")
    if models and not same_model(merged.claim(models[0]), models[0]):
        raise StoreError(f"Another model has just taken the store {target}. Nothing was merged.")
    if any(retried) or any(s.plan["format_version"] > 1 or states.names(s.path) for s in stores):
        merged.upgrade()
    if len(set(ledger.shapes.values())) > 1:
        merged.upgrade()
    for spec in specs.values():
        merged.enrol(spec)
    merged.specs |= specs
    merged.see_as(whole)
    wanted = {name: home for name, home in homes.items() if home is not existing}
    with writing(target):
        known = {model["numbers"] for model in merged.models()}
        for model in (model for model in models if model["numbers"] not in known):
            name = checksum(model["numbers"].encode())
            files.write(target / f"model-{name}.json", to_bytes(model))
        for store, found in zip(stores, retried, strict=True):
            if store is not existing:
                for name in found:
                    files.write(target / PARTS / name, (store.path / PARTS / name).read_bytes())
                _copy_states(store.path, target)
        for name, home in wanted.items():
            with files.replacing(target / PARTS / name) as temporary:
                shutil.copyfile(home.path / PARTS / name, temporary)
        held = merged.journal_files()
        for name, journal in (item for found in journals for item in found.items()):
            if journal and journal.get("updated", 0) > (held.get(name) or {}).get("updated", -1):
                files.write(target / JOURNALS / name, to_bytes(journal))
                held[name] = journal
    return Merged(merged, ledger, len(wanted), duplicates)


def _copy_states(source: Path, target: Path) -> None:
    for name in sorted({*states.names(source)} - {*states.names(target)}):
        (target / states.FOLDER).mkdir(exist_ok=True)
        with contextlib.suppress(StateGone):
            files.write(target / states.FOLDER / name, states.read(source / states.FOLDER / name))


def _refuse_strangers(stores: list[Store]) -> list[Model]:
    """The distinct fingerprints of stores that all hold one run."""
    first = stores[0]
    homes = {run: (spec, store) for store in reversed(stores) for run, spec in store.specs.items()}
    for (b, later), (a, one) in itertools.combinations(homes.values(), 2):
        sides = ("in the first", "in the second")
        if one is not later and (found := plans.differences(a, b, sides)):
            raise StoreError(
                f"{one.path} and {later.path} hold different runs: {'; '.join(found)}. "
                "Nothing was merged."
            )
    if apart := [store for store in stores if store.plan["run"] != first.plan["run"]]:
        # A fingerprint and a retry both speak of the cells of their store's first plan.
        raise StoreError(
            f"{first.path} and {apart[0].path} were begun with different sweeps, so their models "
            "cannot be compared. Nothing was merged. To grow a store elsewhere, start from a copy "
            "of its plan.json and model.json."
        )
    distinct: dict[tuple[str, str, str], tuple[Model, Store]] = {}
    for store in stores:
        for model in store.models():
            distinct.setdefault((model["numbers"], model["code"], model["data"]), (model, store))
    pairs = list(distinct.values())
    for i, (model, store) in enumerate(pairs[1:], 1):
        other, home = next((p for p in pairs[:i] if comparable(p[0], model)), pairs[0])
        cause = "code" if model["code"] != other["code"] else "data"
        if not same_model(other, model):
            why = "whose first samples differ" if comparable(other, model) else f"of other {cause}"
            raise StoreError(
                f"{home.path} and {store.path} were made by different models, {why}. "
                "Nothing was merged."
            )
    if edited := [store for model, store in pairs if model["code"] != pairs[0][0]["code"]]:
        warn(
            f"The job's code differed between {pairs[0][1].path} and {edited[0].path}, though its "
            "first samples did not. `mcdist verify` with the job's file compares more of them."
        )
    old = first.plan["versions"]
    for store in stores:
        if changes := version_changes(old, store.plan["versions"]):
            warn(
                f"{first.path} and {store.path} were begun with other library versions "
                f"({changes}). The result may not have the bits of one unbroken run."
            )
            break
    return [model for model, _ in pairs]


def _survey(
    stores: list[Store], listings: list[list[str]], goal: list[int]
) -> tuple[Ledger, dict[str, Store], int]:
    """All the work, the first store with a sound copy of each part, and the count of the rest."""
    ledger = Ledger(stores[0].spec, goal)
    ledger.grown = stores[0].grown
    homes: dict[str, Store] = {}
    duplicates = 0
    for store, names in zip(stores, listings, strict=True):
        fresh = [name for name in names if name not in homes]
        ledger.fill(store.read(fresh, math.inf, store.faults))
        homes |= {name: store for name in fresh if name not in store.faults}
        duplicates += len(names) - len(fresh)
    ledger.tables()  # raises if two parts disagree
    for store in stores:
        store.faults = {name: why for name, why in store.faults.items() if name not in homes}
        if store.faults:
            warn(f"{store.fault_text()} That work is left out. Run the job again to replace it.")
    return ledger, homes, duplicates
