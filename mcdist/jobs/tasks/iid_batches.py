"""Computing batches of independent samples."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mcdist.errors import OutputError
from mcdist.jobs.batched import note_call_cost
from mcdist.jobs.iid import IID
from mcdist.jobs.seeding import integer_seed, seed_globals
from mcdist.jobs.tasks.running import RunningTask
from mcdist.jobs.tasks.tally import Tally
from mcdist.records.meanings import Meant, meant
from mcdist.records.outputs import Arrays, Layout, as_output, named, snapshot, stack
from mcdist.records.spec import Spec
from mcdist.records.work import Span
from mcdist.streams.addresses import Streams
from mcdist.streams.fast import Chooser

_MOST_ROWS = 1024
_MOST_ROW_BYTES = 2**21


class IIDCell:
    """One cell of an IID run."""

    def __init__(
        self, spec: Spec, cell: int, job: IID, params: Mapping[str, Any], streams: Streams
    ) -> None:
        self.spec, self.cell, self.job, self.params, self.streams = spec, cell, job, params, streams
        self._quickest = Chooser()
        self._plain = type(job)._tally is IID._tally
        self._bare = self._plain and not spec.keep  # whether an output may go straight to a tally
        self._simple = spec.seeding == "generator"
        self._rows = 1  # replicates to stack at once, known once one has been seen
        self.fresh: Callable[[], dict[str, Any]] | None = None  # copies of the params that it edits

    def run(self, span: Span, running: RunningTask) -> Span | None:
        """Work through `span`, and return what is left of it."""
        spec, at = self.spec, span.start
        ahead: list[Any] = []
        while at < span.stop and not running.over():
            whole = at < running.whole_batches
            size = spec.batch_size if whole else running.n % spec.batch_size
            tally = running.full if whole else running.short
            if spec.vectorized:
                # Streams are made together: between batches, with the caches cold, each costs
                # several times as much.
                ahead = ahead or [*map(self.source, range(at, min(at + 32, span.stop)))][::-1]
                self._vector(at, self._quickest(ahead.pop()), size, tally, running)
                at += 1
            else:
                stop = min(span.stop, running.whole_batches) if whole else at + 1
                first, began = at, time.process_time()
                at = self._replicates(at, stop, size, tally, running)
                if spec.seeding == "generator":
                    note_call_cost(tally.work, self.job._fn, (at - first) * size, began)
        return Span(span.track, at, span.stop) if at < span.stop else None

    def source(self, index: int) -> Any:
        """What the user's function is given for a stream: its generator, or an integer."""
        spec = self.spec
        if spec.nets:  # whose scrambles are fixed, so that a batch is known by its place alone
            return index
        if spec.seeding != "integer":
            return self.streams(index)
        return integer_seed(spec.seed, index if spec.common else index * spec.cells + self.cell)

    def call(self, index: int, source: Any, *args: int) -> Any:
        """The user's function, as the run calls it for a stream."""
        if not self._simple:
            seed_globals(self.streams.seed, index)
        if self.fresh:
            return self.job._fn(source, *args, **{**self.params, **self.fresh()})
        return self.job._fn(source, *args, **self.params)

    def _call(self, index: int, source: Any, running: RunningTask, *args: int) -> Any:
        if running.doomed and (error := running.doomed.get((self.cell, index))):
            raise error.with_traceback(None)
        halt = running.halt
        halt.calling(self.cell, index)
        try:
            halt.exposed = True
            return self.call(index, source, *args)
        finally:
            halt.__exit__()

    def _vector(self, batch: int, rng: Any, size: int, tally: Tally, running: RunningTask) -> None:
        try:
            output = self._call(batch, rng, running, size)
            if self._bare and tally.add_bare(self.cell, batch, output):
                running.batches += 1
                return
            arrays = {name: as_output(name, value) for name, value in named(output).items()}
            for name, array in arrays.items():
                if array.shape[:1] != (size,):
                    raise _wrong_length(name, array.shape, size)
            self._count(tally, batch, 1, arrays, self.job._sketches(output))
        except BaseException as error:
            running.fail(tally, error, self.cell, range(batch, batch + 1))
        else:
            if self.spec.keep:  # copied, since the function may fill one buffer every time
                draws = {name: array[None].copy() for name, array in arrays.items()}
                tally.keep(self.cell, batch * self.spec.batch_size, draws, {})
        running.batches += 1

    def _replicates(
        self, start: int, stop: int, size: int, tally: Tally, running: RunningTask
    ) -> int:
        """Do some batches from `start`, stacking their rows together. Returns the next batch."""
        rows: list[Any] = []
        indices: list[int] = []
        at, stride, failures = start, self.spec.batch_size, tally.work.failures
        kept, failed = 0, len(failures)
        # Every call saved here shows in the cost of a trivial replicate.
        halt, cell, stream = running.halt, self.cell, self.streams.__call__
        direct = self._simple and not (self.fresh or running.doomed)
        fn = functools.partial(self.job._fn, **self.params)
        try:
            while at < stop and kept < self._rows:
                for index in range(at * stride, at * stride + size):
                    try:
                        if direct:
                            rng = stream(index)
                            halt.calling(cell, index)
                            try:
                                halt.exposed = True
                                output = fn(rng)
                            finally:
                                halt.__exit__()
                        else:
                            output = self._call(index, self.source(index), running)
                        rows.append(output if type(output) is float else snapshot(output))
                    except BaseException as error:
                        running.fail(tally, error, self.cell, range(index, index + 1))
                    else:
                        indices.append(index)
                at, kept, failed = at + 1, len(rows), len(failures)
                running.batches += 1
                if running.over():
                    break
        finally:
            del failures[failed:]  # a batch that was cut short leaves no trace
            if kept:
                self._absorb(tally, rows[:kept], np.array(indices[:kept]), size)
        return at

    def _absorb(self, tally: Tally, rows: list[Any], indices: np.ndarray, size: int) -> None:
        arrays = stack(rows)
        layout = Layout.of(arrays, 1)
        layout.validate()
        self._rows = min(_MOST_ROWS, max(1, _MOST_ROW_BYTES // (layout.nbytes + 8 * layout.size)))
        batch = indices // self.spec.batch_size
        if self._plain and len(rows) == (batch[-1] - batch[0] + 1) * size:
            self._count(tally, int(batch[0]), len(rows) // size, arrays)
        else:
            for lo, hi in _runs(np.diff(batch) != 0):
                self._count(tally, int(batch[lo]), 1, {k: a[lo:hi] for k, a in arrays.items()})
        if self.spec.keep:
            for lo, hi in _runs(np.diff(indices) != 1):
                draws = {name: array[None, lo:hi] for name, array in arrays.items()}
                tally.keep(self.cell, int(indices[lo]), draws, {})

    def _count(
        self, tally: Tally, first: int, batches: int, arrays: Arrays, sketches: Arrays | None = None
    ) -> None:
        if not arrays:
            Layout().validate()
        columns, exponents = self.job._tally(arrays)
        lifted = {name: array[None] for name, array in columns.items()}
        for name, array in arrays.items():
            if type(array) is Meant and name in lifted:  # a method's arithmetic may have lost it
                lifted[name] = meant(lifted[name], array.meaning)
        tally.add(self.cell, first, batches, lifted, exponents, sketches)


def _runs(breaks: np.ndarray) -> list[tuple[int, int]]:
    """The stretches of a sequence, given for each neighbouring pair whether one ends there."""
    edges = [0, *(np.flatnonzero(breaks) + 1).tolist(), len(breaks) + 1]
    return [(edges[i], edges[i + 1]) for i in range(len(edges) - 1)]


def _wrong_length(name: str, shape: tuple[int, ...], size: int) -> OutputError:
    if not shape:
        hint = "If the function makes one replicate a call, pass vectorized=False."
    elif size in shape:
        hint = "Move the samples to axis 0, and return several quantities as a dict, not a tuple."
    else:
        hint = "Use the n that the function is given: it is called once a batch."
    return OutputError(
        f"Output {name!r} has shape {shape}, but its length along axis 0 must be the {size} "
        f"samples that were asked for. {hint}"
    )
