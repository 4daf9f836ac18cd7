"""The warnings that a run's job raised, each with the replicate, batch or chain that raised it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

MOST_WARNINGS = 100_000
"""A run keeps the first so many entries that it hears of."""

MOST_CHARACTERS = 500


@dataclass(frozen=True, order=True)
class JobWarning:
    """A warning from one replicate, batch or chain.

    Attributes
    ----------
    cell : int
        Its cell of the sweep, from 0.
    stream : int
        The number of the replicate, batch or chain. Chains that move in lockstep go under the
        first of their group.
    category : str
        The name of its class.
    message : str
        Its first 500 characters.
    filename : str
        The file in which it was raised.
    lineno : int
        The line of that file.
    count : int
        How often that stream raised it.
    """

    cell: int
    stream: int
    category: str
    message: str
    filename: str = field(repr=False)
    lineno: int = field(repr=False)
    count: int


Heard = tuple[int, JobWarning]
"""A warning after the batch at which its chain's task began, or 0 in an IID run."""


class WarningLog:
    """Work that is done twice is heard twice, and counted once."""

    def __init__(self) -> None:
        self._counts: dict[tuple[int, JobWarning], int] = {}

    @property
    def room(self) -> int:
        return MOST_WARNINGS - len(self._counts)

    def add(self, heard: Iterable[Heard]) -> None:
        for batch, one in heard:
            if (key := (batch, replace(one, count=0))) in self._counts or self.room:
                self._counts[key] = max(one.count, self._counts.get(key, 0))

    def totals(self, within: Callable[[int, JobWarning], bool]) -> tuple[JobWarning, ...]:
        """Those from the work that a result holds, by cell and then by stream."""
        totals: dict[JobWarning, int] = {}
        for (batch, one), count in self._counts.items():
            if within(batch, one):
                totals[one] = totals.get(one, 0) + count
        return tuple(sorted(replace(one, count=count) for one, count in totals.items()))


def to_json(heard: Iterable[Heard]) -> dict[str, Any]:
    """Each text once, and for each entry [batch, cell, stream, count, its text's place]."""
    texts: dict[tuple[Any, ...], int] = {}
    rows = []
    for batch, one in heard:
        text = texts.setdefault((one.category, one.message, one.filename, one.lineno), len(texts))
        rows.append([batch, one.cell, one.stream, one.count, text])
    return {"texts": list(texts), "rows": rows}


def from_json(data: dict[str, Any] | None) -> list[Heard]:
    texts, rows = (data["texts"], data["rows"]) if data else ([], [])
    return [
        (batch, JobWarning(cell, stream, *texts[text], count=count))  # type: ignore[misc]
        for batch, cell, stream, count, text in rows
    ]
