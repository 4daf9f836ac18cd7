"""Turning a task's outputs into statistics and kept draws as they come."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from mcdist.records import categories, padding
from mcdist.records.outputs import Arrays, Layout
from mcdist.records.spec import Spec
from mcdist.records.work import Block, Work
from mcdist.stats.streaming.histogram import EMPTY, Histogram
from mcdist.stats.streaming.moments import measure
from mcdist.stats.streaming.scans import SIZES, Scans
from mcdist.stats.streaming.sketches import HISTOGRAM, Sketches
from mcdist.stats.streaming.tree import Pile, leaves, level_for

# Batches are measured this many bytes at a time: enough to spread NumPy's cost a call, and few
# enough to stay in the cache.
_BUFFER_BYTES = 2**21


class Tally:
    """Builds a `Work`, and another whenever a cell's outputs differ in shape from the last's."""

    def __init__(self, spec: Spec, short: int = 0, stored: bool = False) -> None:
        self.spec, self.work, self.stored = spec, Work(short), stored
        self.earlier: list[Work] = []
        self.nbytes = 0
        self._signature: list[Any] | None = None
        self._pile: Pile | None = None
        self._buffer = np.empty((0, 0, 0, 0))  # (chain, batch, column, sample)
        self._sketches: list[Sketches] = []  # one for each batch in the buffer, or none
        self._scans: Scans | None = None  # in place of the buffer, for long batches of one column
        self._bare: tuple[Any, ...] | None = None  # the shape and type that `add_bare` takes
        self._lane = self._first = self._filled = 0

    def keep(self, track: int, first: int, draws: Arrays, stats: Arrays) -> None:
        """Keep arrays shaped (chain, draw, ...), which no one else may change."""
        count = next(iter(draws.values())).shape[1]
        self.work.blocks.append(Block(track, first, count, categories.kept(draws), stats))
        self.nbytes += sum(array.nbytes for array in (*draws.values(), *stats.values()))

    def add(
        self,
        lane: int,
        first: int,
        batches: int,
        columns: Arrays,
        exponents: Mapping[str, int] | None = None,
        sketches: Sketches | None = None,
    ) -> None:
        """Count equal, consecutive batches from arrays shaped (chain, draw, ...).

        `sketches`, shaped (column, width), are those of a lone batch of one chain.
        """
        signature = [
            (name, array.shape[2:], array.dtype, getattr(array, "meaning", ""))
            for name, array in columns.items()
        ]
        if signature != self._signature or self.work.layout.has_categories:
            layout = Layout.of(columns, 2)
            layout.validate()
            cell, before = lane // self.spec.chains, padding.shapes_of(self.work.layout)
            if cell != self._lane // self.spec.chains and before not in (
                (),
                padding.shapes_of(layout),
            ):
                self._begin_anew(cell)
            self.work.layout, self._signature = self.work.layout.join(layout), signature
        layout = self.work.layout
        columns = categories.streamed(columns) if layout.has_categories else columns
        chains, draws = next(iter(columns.values())).shape[:2]
        size, held = draws // batches, self._buffer.shape
        if (chains, batches, layout.size) == (1, 1, 1) and size in SIZES and not exponents:
            self._scan(lane, first, columns, sketches)
            return
        if self._scans:
            self._measure()
            self._scans = self._bare = None
        fits = (held[0], held[3]) == (chains, size) and batches <= held[1]
        follows = (lane, first) == (self._lane, self._first + self._filled)
        if exponents or not (fits and follows and self._filled + batches <= held[1]):
            self._measure()
            self._lane, self._first = lane, first
            if not fits:
                room = _BUFFER_BYTES // (8 * layout.size * size) if chains == 1 else 0
                self._buffer = np.empty((chains, max(batches, room), layout.size, size))
        target = self._buffer[:, self._filled : self._filled + batches]
        for name, where in layout.columns.items():
            target[:, :, where] = columns[name].reshape(chains, batches, size, -1).swapaxes(2, 3)
        self._filled += batches
        if sketches:
            self._sketches.append(sketches)
        if exponents:
            self._measure(exponents)
        elif self.spec.quantiles and (first + batches) % _power(self._buffer.shape[1]) == 0:
            self._measure()  # a buffer that ends with a node needs fewer histograms

    def _begin_anew(self, cell: int) -> None:
        """The cell's failures come along, since a retry looks for them beside its nodes."""
        done, failures = self.finish(), self.work.failures
        self.earlier.append(done)
        self.work = Work(done.short, failures=[f for f in failures if f.cell == cell])
        done.failures = [f for f in failures if f.cell != cell]
        self._pile, self._buffer = None, np.empty((0, 0, 0, 0))

    def add_bare(self, lane: int, batch: int, output: Any) -> bool:
        """Count a function's output at once, if it is an array like that of the batch before."""
        scans = self._scans
        if not (
            type(output) is np.ndarray
            and (output.shape, output.dtype) == self._bare
            and (lane, batch) == (self._lane, self._first + self._filled)
            and scans
            and scans.room
        ):
            return False
        scans.add(output if output.ndim == 1 else output.reshape(-1))
        self._filled += 1
        if self.spec.quantiles:
            self._hold(output)
        return True

    def _scan(self, lane: int, batch: int, columns: Arrays, sketches: Sketches | None) -> None:
        ((name, array),) = columns.items()
        scans, size = self._scans, array.size
        follows = (lane, batch) == (self._lane, self._first + self._filled)
        if not (scans and scans.size == size and scans.room and follows):
            self._measure()
            self._lane, self._first = lane, batch
        if not (scans and scans.size == size):
            scans = self._scans = Scans(self.spec.form(1), size)
        scans.add(array.reshape(size))
        self._filled += 1
        if sketches:
            self._sketches.append(sketches)
        bare = name == "x" and not sketches and type(array) is np.ndarray  # with no unit
        self._bare = (array.shape[1:], array.dtype) if bare else None
        if self.spec.quantiles:
            self._hold(array)

    def _hold(self, array: np.ndarray) -> None:
        """Copy the batch just scanned, since its histogram is made later with its neighbours'."""
        size = array.size
        room = _power(max(1, _BUFFER_BYTES // (8 * size)))
        if self._buffer.shape != (1, room, 1, size):
            self._buffer = np.empty((1, room, 1, size))
        self._buffer[0, self._filled - 1, 0] = array.reshape(size)
        if (self._first + self._filled) % room == 0:
            self._measure()

    def _measure(self, exponents: Mapping[str, int] | None = None) -> None:
        if not self._filled:
            return
        layout = self.work.layout
        values = self._buffer[:, : self._filled]
        if self._scans:
            moments = self._scans.take()
        else:
            form, spare = self.spec.form(layout.size), not self.spec.quantiles
            moments = measure(form, np.ascontiguousarray(values), overwrite=spare)
        for name, exponent in (exponents or {}).items():
            moments.exponent[..., layout.columns[name]] = exponent
        if self._pile is None:
            self._pile = Pile(self.spec.node_limit(layout.size, self.stored))
        each, self._sketches = self._sketches, []
        names = each[0] if len(each) == self._filled else ()
        sketches = {name: np.array([[batch[name] for batch in each]]) for name in names}
        if self.spec.quantiles:
            sketches[HISTOGRAM] = _histograms(values, self._first, self._pile.limit)
        self._pile.add(leaves(self._lane, self._first, moments, sketches))
        self._first, self._filled = self._first + self._filled, 0

    def finish(self) -> Work:
        self._measure()
        if self._pile is not None:
            self.work.nodes = self._pile.settle()
        return self.work


def _histograms(values: np.ndarray, first: int, limit: int) -> np.ndarray:
    """For batches from `first`, shaped (chain, batch, column, sample), on their way to a pile.

    Where the pile is sure to merge some batches, the first is given the counts of them all. That
    comes to the same, and costs far less.
    """
    chains, batches, columns, _ = values.shape
    rows, at = np.full((chains, batches, columns, 1), EMPTY), 0
    while at < batches:
        start = first + at
        span = min(1 << int(level_for(start + 1, limit)), _power(batches - at), start & -start or 1)
        for chain, column in itertools.product(range(chains), range(columns)):
            rows[chain, at, column, 0] = Histogram(values[chain, at : at + span, column].ravel())
        at += span
    return rows


def _power(count: int) -> int:
    """The greatest power of two that is at most `count`."""
    return 1 << count.bit_length() - 1
