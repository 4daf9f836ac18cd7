"""The numbers of a run, gathered but not yet labelled."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mcdist.records.heard import JobWarning
from mcdist.records.outputs import Arrays, Layout
from mcdist.records.padding import Shapes
from mcdist.records.spec import Spec
from mcdist.stats.streaming.moments import Moments


@dataclass(frozen=True)
class Failure:
    """A replicate, batch or chain that raised an exception or killed its process.

    Attributes
    ----------
    stream : int
        The index of its stream, which is the number of the replicate, batch or chain.
    step : int or None
        For a chain, the step that failed, from 0 and counting warm-up, if it is known.
    cell : int
        Its cell of the sweep, from 0: a row of its table, or a place in its grid in C order.
    error : str
        The exception's type and message.
    traceback : str
        Its whole traceback.

    Examples
    --------
    >>> import warnings, mcdist
    >>> job = mcdist.IID(lambda rng: 1 / int(rng.integers(10)), vectorized=False)
    >>> with warnings.catch_warnings(action="ignore"):  # that some replicates failed
    ...     result = mcdist.run(job, 50, seed=1, workers=1, on_error="record")
    >>> failure = result.failures[0]
    >>> failure.error
    'ZeroDivisionError: division by zero'
    >>> int(mcdist.stream(1, failure.stream).integers(10))
    0
    """

    stream: int
    step: int | None
    cell: int
    error: str
    traceback: str = field(repr=False)


class Extent(NamedTuple):
    """How far one cell was to go, how far it went, and the draws in each of its nodes."""

    goal: int
    length: int
    stride: int


@dataclass(frozen=True, eq=False)
class Record:
    """What a run has done. Chains form a rectangle: all that are here have the same length.

    Arrays in `draws` and `stats` may be lazy. They have `shape` and `dtype`, and slicing gives a
    NumPy array.

    If cells differ in length they have `extents`, and `goal`, `node_starts` and `draw_runs` are
    those of the longest. If their outputs differ in shape they have `shapes`, and `layout` holds
    them all. Draws are padded with NaN, and `cut.cut` gives a cell without its padding.
    """

    spec: Spec
    goal: int  # samples asked for, or draws a chain
    complete: bool
    layout: Layout  # the columns of `moments`
    moments: Moments  # shaped (cell, chain, node); all of a chain's nodes but the last are equal
    node_starts: np.ndarray  # the first draw of each node
    chain_ids: np.ndarray
    draw_runs: list[tuple[int, int]]  # the ranges of draws that were done, in every cell
    draws: dict[str, Any] = field(default_factory=dict)  # (cell, chain, draw, ...)
    stats: dict[str, Any] = field(default_factory=dict)  # (cell, chain, draw, ...)
    report: Arrays = field(default_factory=dict)  # (cell, chain, ...)
    sketches: Arrays = field(default_factory=dict)  # (cell, chain, node, column, width)
    failures: tuple[Failure, ...] = ()
    warnings: tuple[JobWarning, ...] = ()  # the digest ignores them
    extents: tuple[Extent, ...] = ()
    shapes: tuple[Shapes, ...] = ()
    notes: dict[str, Any] = field(default_factory=dict)
    """JSON that the digest ignores.

    seconds, warmup_seconds, observe_seconds
        Time in tasks, summed over workers: in all, in warm-up, and in `observe` (None if unknown).
    stopped
        Why an unfinished run stopped.
    hazards
        Sentences on generators that the job used and should not have.
    untested
        Why no work was computed twice to test that the job repeats, if none was.
    held_up
        Words on a call that had gone on for long when the run stopped.
    until
        {"met": bool, "reason": str}, if the run had a stopping rule, and "each_cell" if it was so.
    versions
        The libraries that made the numbers.
    """

    @property
    def padded(self) -> bool:
        """Whether any cell is shorter, or has smaller outputs, than the arrays that hold it."""
        return bool(self.extents or self.shapes)

    @property
    def lengths(self) -> list[int]:
        """The samples, or draws a chain, of each cell."""
        done = sum(hi - lo for lo, hi in self.draw_runs)
        return [extent.length for extent in self.extents] or [done] * self.spec.cells
