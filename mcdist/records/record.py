"""The numbers of a run, gathered but not yet labelled."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcdist.records.outputs import Arrays, Layout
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
        Its cell of the sweep, in C order.
    error, traceback : str
        The exception's type and message, and its whole traceback.
    """

    stream: int
    step: int | None
    cell: int
    error: str
    traceback: str = field(repr=False)


@dataclass(frozen=True, eq=False)
class Record:
    """What a run has done. Chains form a rectangle: all that are here have the same length.

    Arrays in `draws` and `stats` may be lazy. They have `shape` and `dtype`, and slicing gives a
    NumPy array.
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
        {"met": bool, "reason": str}, if the run had a stopping rule.
    versions
        The libraries that made the numbers.
    """
