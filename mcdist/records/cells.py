"""The cells of a sweep: every combination of some factors' values, or the rows of a table."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

CELL = "cell"
"""The dimension along which the results of a table lie."""


@dataclass(frozen=True)
class Design:
    """Each factor's distinct values, and for a table each row's places among them.

    Without `rows` it is a grid, whose cells are counted in C order. A run without a sweep has no
    factors and one cell.
    """

    factors: dict[str, list[Any]] = field(default_factory=dict)
    rows: list[list[int]] = field(default_factory=list)

    @classmethod
    def table(cls, cells: Sequence[Mapping[str, Any]]) -> Design:
        """The table of these cells, with each factor's values in the order in which they come."""
        places: dict[str, dict[Any, int]] = {name: {} for name in cells[0]}
        rows = [
            [seen.setdefault(cell[name], len(seen)) for name, seen in places.items()]
            for cell in cells
        ]
        return cls({name: list(seen) for name, seen in places.items()}, rows if places else [])

    @cached_property
    def dims(self) -> dict[str, list[Any]]:
        """The dimensions that the cells lie along in a dataset, and their labels."""
        return {CELL: list(range(len(self.rows)))} if self.rows else self.factors

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.dims.values()))

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def codes(self) -> np.ndarray:
        """Each cell's place among each factor's values, shaped (cell, factor)."""
        if self.rows:
            return np.array(self.rows, np.int64)
        return np.indices(self.shape).reshape(len(self.shape), self.size).T

    @cached_property
    def coords(self) -> dict[str, Any]:
        """The coordinates of `dims`, as xarray takes them. A table's factors lie along `cell`."""
        if not self.rows:
            return self.factors
        columns = zip(self.factors.items(), self.codes.T, strict=True)
        return self.dims | {name: (CELL, np.array(values)[at]) for (name, values), at in columns}

    @property
    def names(self) -> set[str]:
        """The names that outputs and their axes must leave to the sweep."""
        return {*self.factors, *self.dims}

    def labels(self, cell: int) -> dict[str, Any]:
        """The values of one cell."""
        pairs = zip(self.factors.items(), self.codes[cell].tolist(), strict=True)
        return {name: values[at] for (name, values), at in pairs}

    def every(self) -> list[dict[str, Any]]:
        return [self.labels(cell) for cell in range(self.size)]

    def place(self, cell: int) -> dict[str, int]:
        """Where a cell lies along `dims`."""
        return dict(zip(self.dims, map(int, np.unravel_index(cell, self.shape)), strict=True))

    def only(self, cells: Iterable[int]) -> Design:
        """The table of some of the cells."""
        return Design.table([self.labels(cell) for cell in cells])

    def identity(self, cell: int) -> tuple[tuple[str, Any], ...]:
        """What makes a cell the same in another sweep: its values, whatever their order."""
        return tuple(sorted(self.labels(cell).items()))

    @cached_property
    def index(self) -> dict[Any, int]:
        """Each cell's number, by its identity."""
        return {self.identity(cell): cell for cell in range(self.size)}

    def found_in(self, other: Design) -> np.ndarray:
        """Each cell's number in another sweep, or -1 if it is not there."""
        return np.array([other.index.get(identity, -1) for identity in self.index], np.int64)

    def seed_key(self, cell: int) -> int:
        """What sets a cell's streams apart without common random numbers.

        In a grid that is its position. In a table it is 128 bits of a hash of its values, in
        which 2 and 2.0 are the same.
        """
        if not self.rows:
            return cell
        plain = [
            (name, int(value) if not isinstance(value, str) and value % 1 == 0 else value)
            for name, value in self.identity(cell)
        ]
        return int.from_bytes(hashlib.sha256(json.dumps(plain).encode()).digest()[:16], "little")


def words(labels: Mapping[str, Any]) -> str:
    """A cell as text, such as ``rate=2.0, rule='fifo'``."""
    return ", ".join(f"{name}={value!r}" for name, value in labels.items())
