"""How long each cell of a store is meant to be, from what its journals say was asked for."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from mcdist.io.store.folder import Store
from mcdist.records.ledger import Ledger


def entry(goals: Sequence[int]) -> dict[str, Any]:
    """What a journal says of a run whose cells were to have these lengths."""
    return {"goal": max(goals)} | ({"goals": list(goals)} if len(set(goals)) > 1 else {})


def goals(store: Store, journals: list[dict[str, Any]]) -> list[int]:
    """For each cell, the longest run that was asked for or that a stopping rule settled on."""
    rules = {json.dumps([j["until"]["rule"], j.get("run")]): j for j in journals if j.get("until")}
    longest = np.zeros(store.spec.cells, np.int64)
    for journal in [*(j for j in journals if not j.get("until")), *rules.values()]:
        numbers = store.numbers(journal.get("run", store.plan["run"]))
        if numbers is None:
            continue
        asked, until = journal.get("goals", journal["goal"]), journal.get("until") or {}
        try:
            asked = np.minimum(asked, until["n"]) if until.get("met") else asked
            asked = np.broadcast_to(np.array(until.get("goals", asked), np.int64), numbers.shape)
        except (ValueError, TypeError, OverflowError):  # no number depends on a journal
            continue
        np.maximum.at(longest, numbers[numbers >= 0], asked[numbers >= 0])
    return np.where(longest > 0, longest, store.plan["first_goal"]).tolist()


def ledger_for(store: Store, journals: list[dict[str, Any]]) -> Ledger:
    """An empty ledger that aims at the store's goals."""
    ledger = Ledger(store.spec, goals(store, journals))
    ledger.grown = store.grown
    return ledger
