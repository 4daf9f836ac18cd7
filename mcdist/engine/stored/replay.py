"""Doing one batch, replicate or stretch of chain again, and comparing it with the store."""

from __future__ import annotations

import ast
import contextlib
import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcdist.arguments import whole
from mcdist.engine.plan import plan
from mcdist.engine.process import one_thread
from mcdist.engine.stored import recheck
from mcdist.errors import InputError, StoreError
from mcdist.io.store.folder import Store
from mcdist.io.store.goals import goals
from mcdist.io.store.plans import differences
from mcdist.jobs.base import Job
from mcdist.jobs.tasks.program import Program
from mcdist.records import categories
from mcdist.records.ledger import Effort
from mcdist.records.outputs import Arrays, as_output, named
from mcdist.records.record import Failure
from mcdist.records.spec import Spec
from mcdist.records.work import Block, Mark, Span
from mcdist.stats.streaming.tree import Nodes

_PATIENCE_SECONDS = 10.0


def rebuild(store: Store, job: Job, params: Mapping[str, Any]) -> Program:
    """The store's run, from the user's job. Numbers and text need not be in `params`."""
    spec, known = store.spec, {}
    for name, text in spec.params.items():
        with contextlib.suppress(ValueError, SyntaxError):
            value = ast.literal_eval(text)
            if isinstance(value, bool | int | float | str | None) and repr(value) == text:
                known[name] = value
    given = known | dict(params)
    if lacking := [name for name in spec.params if name not in given]:
        raise InputError(
            f"The run had the parameter {lacking[0]!r}, {spec.params[lacking[0]]}, of which a "
            "store keeps only a description. Give it with --param."
        )
    if spec.objects:
        raise InputError(
            f"The run swept {next(iter(spec.objects))!r} over objects, of which a store keeps only "
            "the labels. To compute its work again, call mcdist.run with the same sweep."
        )
    with one_thread:
        settings = (spec.design, spec.common, spec.rng, spec.streams)
        program = plan(job, spec.seed, given, *settings, stored=True)
    if found := differences(spec, program.spec):
        raise InputError(f"This is not the job of the store {store.path}: {'; '.join(found)}.")
    return program


@dataclass(frozen=True)
class Target:
    """A stream of one cell, and for a chain one of its steps, counted from the start of warm-up."""

    stream: int
    cell: int
    step: int | None


@dataclass
class Held:
    """What a store has on a target."""

    target: Target
    batch: int
    n: int  # of the run whose batch this is
    pace: float
    failure: Failure | None = None
    marks: dict[int, Any] = field(default_factory=dict)
    node: Nodes | None = None  # the smallest that covers the batch
    short: int = 0
    block: Block | None = None


@dataclass
class Replay:
    error: BaseException | None = None  # what the user's function raised
    matches: bool | None = None  # None if the store has nothing to compare with
    remark: str = ""
    outputs: Arrays = field(default_factory=dict)


def look_up(
    store: Store, stream: int | None, cell: int | None, step: int | None, draw: int | None
) -> Held:
    """Find what was asked for. What is left open is taken from the first failure that fits."""
    spec = store.spec
    _checked_step(spec, stream, cell, step, draw)
    works, effort = list(store.works()), Effort(spec)
    for work in works:
        effort.add(work)
    failures = [
        failure
        for work in works
        for failure in work.failures
        if stream in (None, failure.stream) and cell in (None, failure.cell)
    ]
    failure = min(failures, key=lambda f: (f.cell, f.stream), default=None)
    if failure is not None:
        stream, cell = failure.stream, failure.cell
    elif stream is None:
        unit = "--chain I" if spec.kind == "chains" else "--stream I"
        raise InputError(
            f"The store {store.path} records no failure{' in that cell' * (cell is not None)}. "
            f"Say what to replay with {unit}; the error that ended a run names its stream."
        )
    cell = cell or 0
    spec, goal = spec.at(cell), goals(store, store.journals())[cell]
    step = _checked_step(spec, stream, cell, step, draw)
    track = spec.track_of(cell, stream if spec.kind == "chains" else 0)
    marks = {m.batch: m for w in works if not w.short for m in w.marks if m.track == track}
    if spec.kind == "iid":
        batch = spec.batch_of(stream)
    elif step is not None or (failure is not None and failure.step is not None):
        at = failure.step if step is None and failure is not None else step
        batch = _batch_of_step(spec, at or 0)
        failure = failure if failure and _batch_of_step(spec, failure.step or 0) <= batch else None
    elif failure is not None:  # at an unknown step, after the last mark
        batch = spec.batches(goal) - 1
    else:
        batch = max(marks, default=spec.first_batch + 1) - 1
    n = goal if batch == goal // spec.batch_size < spec.batches(goal) else 0
    held = Held(Target(stream, cell, step), batch, n, effort.pace, failure, marks)
    lane = cell * spec.chains + (stream if spec.kind == "chains" else 0)
    first = stream if spec.kind == "iid" and not spec.vectorized else batch * spec.batch_size
    for work in (work for work in works if work.short == n):
        for block in work.blocks:
            if block.track == track and block.first <= first < block.first + block.count:
                held.block = block
        if nodes := work.nodes:
            over = (nodes.lane == lane) & (nodes.start <= batch) & (batch < nodes.stop)
            for row in np.flatnonzero(over & recheck.intact(spec, nodes, work.short)):
                if held.node is None or nodes.level[row] < held.node.level[0]:
                    held.node = nodes[[row]]
    return dataclasses.replace(held, short=n, n=n or max(batch + 1, 1) * spec.batch_size)


def _checked_step(
    spec: Spec, stream: int | None, cell: int | None, step: int | None, draw: int | None
) -> int | None:
    if cell is not None:
        whole("--cell", cell, 0, spec.cells - 1)
    if spec.kind == "iid":
        if (step, draw) != (None, None):
            raise InputError("--step and --draw are for chains, and this run's samples are IID.")
        whole("--stream", stream or 0, 0, 2**32 - 1)
        return None
    whole("--chain", stream or 0, 0, spec.chains - 1)
    if step is not None and draw is not None:
        raise InputError("Give --step or --draw, not both.")
    if draw is not None:
        return spec.warmup + whole("--draw", draw, 0) * spec.thin
    return None if step is None else whole("--step", step, 0)


def _batch_of_step(spec: Spec, step: int) -> int:
    """Warm-up is cut into batches from its own start, so that its last is the short one."""
    steps = spec.batch_size * spec.thin
    return spec.first_batch + step // steps if step < spec.warmup else (step - spec.warmup) // steps


def start_of(spec: Spec, held: Held) -> int:
    """The batch from which a replay must begin."""
    if spec.kind == "iid":
        return held.batch
    return max(
        (batch for batch in held.marks if batch <= held.batch),
        default=spec.at(held.target.cell).first_batch,
    )


def replay(program: Program, held: Held, patient: bool) -> Replay:
    """Compute the target in this process. Unless `patient`, comparing must not take long."""
    spec = program.spec
    try:
        done = (_samples if spec.kind == "iid" else _stretch)(program, held)
    except StoreError:
        raise
    except (Exception, SystemExit) as error:
        return Replay(error=error)
    if held.failure is not None:
        return Replay(None, False, "It failed in the run, but does not now.", done.outputs)
    if done.matches is None and held.node is not None:
        piece = recheck.piece_of(spec, held.node, held.short, held.marks)
        seconds = piece.effort(spec) * held.pace
        if patient or seconds <= max(_PATIENCE_SECONDS, 1.5 * held.pace):
            done.matches = recheck.agrees(program, piece)
            done.remark = f"Compared by the statistics of {piece.words(spec)}."
        else:
            done.remark = (
                f"The store has only the merged statistics of {piece.words(spec)}. Pass --whole "
                f"to compute them all, in about {seconds:,.0f} s."
            )
    elif done.matches is None:
        done.remark = "The store holds no numbers for it."
    return done


def _stored(block: Block, member: int, first: int, count: int) -> Arrays:
    where = slice(first - block.first, first - block.first + count)
    return {name: array[member, where] for name, array in block.draws.items()}


def _equal(a: Arrays, b: Arrays) -> bool:
    return list(a) == list(b) and all(np.array_equal(a[k], b[k], equal_nan=True) for k in a)


def _samples(program: Program, held: Held) -> Replay:
    """One call of the user's function, so that a traceback holds little else."""
    spec, stream = program.spec, held.target.stream
    cell = program.cell(held.target.cell)
    size = min(spec.batch_size, held.n - held.batch * spec.batch_size) if spec.vectorized else 1
    with one_thread:
        output = cell.call(stream, cell.source(stream), *[size] * spec.vectorized)
    outputs = {
        name: as_output(name, value, spec.vectorized) for name, value in named(output).items()
    }
    if held.block is None:
        return Replay(outputs=outputs)
    first = stream * spec.batch_size if spec.vectorized else stream
    rows = outputs if spec.vectorized else {name: a[None] for name, a in outputs.items()}
    same = _equal(categories.kept(rows), _stored(held.block, 0, first, size))
    return Replay(None, same, "Compared draw by draw.", outputs)


def _stretch(program: Program, held: Held) -> Replay:
    """From the last stored state before the batch to its end."""
    spec, target, begin = program.spec, held.target, start_of(program.spec, held)
    track, member = spec.track_of(target.cell, target.stream), target.stream % spec.group
    carry = held.marks[begin].carry if begin in held.marks else None
    blocks: list[Block] = []
    for lo, hi in ((begin, held.batch), (held.batch, held.batch + 1)):
        for work in recheck.compute(program, Span(track, lo, hi, carry), held.n):
            carry = work.marks[-1].carry if work.marks else carry
            blocks = work.blocks if lo == held.batch else []
    if held.batch < 0 and held.failure is None:
        stop = min((batch for batch in held.marks if batch > held.batch), default=None)
        if stop is not None:
            n, here = max(stop, 1) * spec.batch_size, Mark(track, held.batch + 1, carry, {})
            rest = recheck.Piece(track, here.batch, stop, n, here, target=held.marks[stop])
            return Replay(None, recheck.agrees(program, rest), "Compared by the next stored state.")
    if not blocks:
        return Replay()
    outputs = _stored(blocks[0], member, blocks[0].first, blocks[0].count)
    if held.block is None:
        return Replay(outputs=outputs)
    same = _equal(outputs, _stored(held.block, member, blocks[0].first, blocks[0].count))
    return Replay(None, same, "Compared draw by draw.", outputs)
