"""From a ledger, finished or not, to the regular arrays of a `Record`."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from mcdist.records import padding, ranges
from mcdist.records.assembly.nets import balanced, with_nets
from mcdist.records.assembly.shares import with_shares
from mcdist.records.hazard_messages import DUPLICATED, SET
from mcdist.records.heard import JobWarning
from mcdist.records.kept_draws import Selection
from mcdist.records.ledger import Ledger, spans
from mcdist.records.outputs import Arrays
from mcdist.records.padding import Shapes
from mcdist.records.ranges import Ranges
from mcdist.records.record import Extent, Record
from mcdist.records.spec import Spec
from mcdist.stats.streaming.moments import Moments, empty
from mcdist.stats.streaming.sketches import REDUCERS
from mcdist.stats.streaming.tree import Nodes, flatten, level_for

Tables = dict[Shapes, Nodes]


def gather(ledger: Ledger, notes: dict[str, Any], eager_bytes: int = 0) -> Record:
    """What the ledger has of its run. Draws in a store are read now if they fit `eager_bytes`."""
    spec, tables, complete = ledger.spec.fitted(ledger.layout), ledger.tables(), ledger.complete
    apart = not ledger.even or (ledger.grown and not complete)
    choose = _each_alone if apart else _common_samples if spec.kind == "iid" else _rectangle
    tables, selection = choose(ledger, tables)
    shapes: tuple[Shapes, ...] = ()
    if set(tables) - {whole := padding.shapes_of(ledger.layout)}:
        shapes = tuple(ledger.shapes.get(cell, whole) for cell in range(spec.cells))
        forms = [nodes.moments.form for nodes in tables.values()]
        spec = dataclasses.replace(spec, slices=math.gcd(*(form.slices for form in forms)))
    moments, sketches, starts, levels = _regular(ledger, spec, tables, selection)
    extents = tuple(
        map(Extent, ledger.goals, selection.lengths, (spec.batch_size << levels).tolist())
    )
    groups = [ledger.kept_draws.arrays(group, selection) for group in ("draws", "stats")]
    arrays = [array for group in groups for array in group.values()]
    if sum(np.prod(a.shape, dtype=float) * a.dtype.itemsize for a in arrays) <= eager_bytes:
        groups = [{name: np.asarray(array) for name, array in group.items()} for group in groups]
    seconds = {"seconds": 0.0, "warmup_seconds": 0.0, "observe_seconds": 0.0} | ledger.seconds
    # A set is mostly used for membership, which does no harm: it earns a warning and no more.
    found = [hazard for hazard in ledger.hazards if hazard != SET]
    found = found or ([DUPLICATED] if _repeats(ledger, moments) else [])
    record = Record(
        spec=spec,
        goal=ledger.n,
        complete=complete,
        layout=ledger.layout,
        moments=moments,
        node_starts=starts * spec.batch_size,
        chain_ids=selection.chain_ids,
        draw_runs=selection.runs,
        draws=groups[0],
        stats=groups[1],
        report=_reports(ledger, selection.chain_ids),
        sketches=sketches,
        failures=tuple(ledger.failures[key] for key in sorted(ledger.failures)),
        warnings=ledger.warnings.totals(functools.partial(_holds, spec, selection)),
        extents=extents,
        shapes=shapes,
        notes={k: None if v != v else v for k, v in seconds.items()} | {"hazards": found} | notes,
    )
    return with_nets(with_shares(record))


def _holds(spec: Spec, selection: Selection, batch: int, one: JobWarning) -> bool:
    """Whether the work that raised a warning is in the result."""
    first = (spec.batch_of(one.stream) if spec.kind == "iid" else max(batch, 0)) * spec.batch_size
    first = first if spec.kind == "chains" or spec.vectorized else one.stream
    runs = [(0, selection.lengths[one.cell])] if selection.lengths else selection.runs
    return any(lo <= first < hi for lo, hi in runs)


def _where(tables: Tables, wanted: Callable[[Nodes], np.ndarray]) -> Tables:
    return {shapes: nodes[wanted(nodes)] for shapes, nodes in tables.items()}


def _failed(ledger: Ledger) -> dict[int, Ranges]:
    """The samples of an IID run that failed, by cell."""
    size = ledger.spec.batch_size if ledger.spec.vectorized else 1
    failed: dict[int, Ranges] = defaultdict(list)
    for cell, stream in sorted(ledger.failures):
        ranges.insert(failed[cell], stream * size, min((stream + 1) * size, ledger.goals[cell]))
    return failed


def _common_samples(ledger: Ledger, tables: Tables) -> tuple[Tables, Selection]:
    """Keep the batches that every cell has done, so that cells stay paired."""
    spec, cells = ledger.spec, range(ledger.spec.cells)
    covers = [ledger.covered[cell] for cell in cells]
    # A node cannot be split, so one that reaches outside goes, and takes its batches with it.
    while any(cover != covers[0] for cover in covers):
        shared = functools.reduce(ranges.common, covers)
        ends = np.array([*shared, (2**62, 2**62)])
        tables = {
            shapes: nodes[ends[np.searchsorted(ends[:, 1], nodes.stop), 0] <= nodes.start]
            for shapes, nodes in tables.items()
        }
        covers = [
            ranges.common(shared, ranges.joined((b, b + 1) for b in ledger.lost_batches(cell)))
            for cell in cells
        ]
        for lane, lo, hi in (span for nodes in tables.values() for span in spans(nodes)):
            ranges.insert(covers[lane], lo, hi)

    if spec.nets and (covers := [balanced(covers[0])])[0]:
        lo, hi = covers[0][0]
        tables = _where(tables, lambda nodes: (nodes.start >= lo) & (nodes.stop <= hi))
    failed, size = _failed(ledger), spec.batch_size
    everywhere = functools.reduce(ranges.common, (failed[cell] for cell in cells))
    done = [(lo * size, min(hi * size, ledger.n)) for lo, hi in covers[0]]
    runs = ranges.without(done, everywhere)
    holes = {(cell, 0): hole for cell in cells if (hole := ranges.common(failed[cell], runs))}
    return tables, Selection(np.zeros(1, np.int64), runs, holes)


def _reach(ledger: Ledger) -> tuple[np.ndarray, np.ndarray]:
    """The batches that each chain has done without a gap, and whether it failed, by cell."""
    spec = ledger.spec
    reach = np.zeros((spec.cells, spec.chains), np.int64)
    failed = np.zeros(reach.shape, bool)
    for track in range(spec.tracks):
        cell, chains = spec.track(track)
        gaps = ledger.gaps(track)
        reach[cell, chains.start : chains.stop] = gaps[0][0] if gaps else ledger.end(track)
        failed[cell, chains.start : chains.stop] = track in ledger.failed
    return reach, failed


def _each_alone(ledger: Ledger, tables: Tables) -> tuple[Tables, Selection]:
    """Keep in each cell the batches, from the first on, that all its chains have done."""
    spec, (reach, failed) = ledger.spec, _reach(ledger)
    tables, ends = _where(tables, lambda nodes: ~failed.ravel()[nodes.lane]), reach.min(axis=1)
    for nodes in tables.values():
        cell = nodes.lane // spec.chains
        while (across := (nodes.start < ends[cell]) & (nodes.stop > ends[cell])).any():
            np.minimum.at(ends, cell[across], nodes.start[across])
    if spec.nets:
        ends = np.array([end and balanced([(0, end)])[0][1] for end in ends.tolist()])
    tables = _where(tables, lambda nodes: nodes.stop <= ends[nodes.lane // spec.chains])
    lengths = np.minimum(ends * spec.batch_size, ledger.goals).tolist()
    lost = _failed(ledger) if spec.kind == "iid" else {}
    holes = {(cell, 0): hole for cell, hole in lost.items()}
    holes |= {(int(c), int(chain)): [(0, max(lengths))] for c, chain in np.argwhere(failed)}
    runs = [(0, max(lengths))] if any(lengths) else []
    return tables, Selection(np.flatnonzero(~failed.all(axis=0)), runs, holes, lengths)


def _rectangle(ledger: Ledger, tables: Tables) -> tuple[Tables, Selection]:
    """Choose chains and a length that all of them have reached in every cell."""
    spec, (reach, failed) = ledger.spec, _reach(ledger)
    lengths = np.where(failed.all(axis=0), 0, reach.min(axis=0))
    # Leaving a slow chain out could hide that it disagrees, so as many stay as hold half the
    # draws that the best choice would.
    ordered = np.sort(lengths)[::-1]
    areas = ordered * np.arange(1.0, spec.chains + 1)
    length = int(ordered[np.flatnonzero(areas >= areas.max() / 2)[-1]])
    chosen = lengths >= length if length else ~failed.all(axis=0)
    tables = _where(tables, lambda nodes: (chosen & ~failed).ravel()[nodes.lane])
    start, stop = (
        np.concatenate([np.arange(0), *(getattr(nodes, end) for nodes in tables.values())])
        for end in ("start", "stop")
    )
    while (across := (start < length) & (stop > length)).any():
        length = int(start[across].min())
    draws = min(length * spec.batch_size, ledger.n)
    holes = {(int(cell), int(chain)): [(0, draws)] for cell, chain in np.argwhere(failed & chosen)}
    selection = Selection(np.flatnonzero(chosen), [(0, draws)] if draws else [], holes)
    return _where(tables, lambda nodes: nodes.stop <= length), selection


def _regular(
    ledger: Ledger, spec: Spec, tables: Tables, selection: Selection
) -> tuple[Moments, Arrays, np.ndarray, np.ndarray]:
    """Nodes shaped (cell, chain, node), the first batch of each, and each cell's one level."""
    layout, tables = ledger.layout, {shapes: nodes for shapes, nodes in tables.items() if nodes}
    levels, limit = np.zeros(spec.cells, np.int64), ledger.spec.node_limit(layout.size)
    for nodes in tables.values():
        needed = np.maximum(level_for(nodes.stop, limit), nodes.level)
        np.maximum.at(levels, nodes.lane // spec.chains, needed)
    if not selection.lengths:
        levels[:] = levels.max()
    tables = {k: flatten(nodes, levels[nodes.lane // spec.chains]) for k, nodes in tables.items()}
    if selection.lengths:
        strides = spec.batch_size << levels
        count = int((-(-np.array(selection.lengths) // strides)).max())
        starts = np.arange(count) << levels[np.argmax(selection.lengths)]
    else:
        # Sets, since `np.unique` imports NumPy's masked arrays, a tenth of a short run's time.
        firsts = {start for nodes in tables.values() for start in nodes.start.tolist()}
        starts = np.array(sorted(firsts), np.int64)
    moments = empty(spec.form(layout.size), (spec.cells, len(selection.chain_ids), len(starts)))
    sketches: Arrays = {}
    for shapes, nodes in tables.items():
        cell, chain = np.divmod(nodes.lane, spec.chains)
        column = nodes.start >> nodes.level
        column = column if selection.lengths else np.searchsorted(starts, nodes.start)
        where = cell, np.searchsorted(selection.chain_ids, chain), column
        own, columns = nodes.moments, padding.own_columns(layout, shapes)
        if own.form != moments.form:
            own = padding.moved(own, np.arange(len(columns)), moments.form, columns)
        moments.data[where] = own.data
        for name, rows in nodes.sketches.items():
            if all(name in other.sketches for other in tables.values()):
                if name not in sketches:
                    shape = (*moments.shape, layout.size, rows.shape[-1])
                    sketches[name] = np.full(shape, REDUCERS[name].nothing)
                sketches[name][(*(at[:, None] for at in where), columns)] = rows
    return moments, sketches, starts, levels


def _reports(ledger: Ledger, chain_ids: np.ndarray) -> Arrays:
    spec = ledger.spec
    tracks = range(spec.tracks if spec.kind == "chains" else 0)
    reports = {track: report for track in tracks if (report := ledger.report(track))}
    out = {}
    for name, example in next(iter(reports.values()), {}).items():
        table = np.zeros((spec.cells, spec.chains, *example.shape[1:]), example.dtype)
        known = np.zeros(table.shape[:2], bool)
        for track, report in reports.items():
            if name in report and report[name].shape[1:] == example.shape[1:]:
                cell, chains = spec.track(track)
                table[cell, chains.start : chains.stop] = report[name]
                known[cell, chains.start : chains.stop] = track not in ledger.failed
        out[name] = table[:, chain_ids]
        if not known[:, chain_ids].all():
            out[name] = out[name].astype(float)
            out[name][~known[:, chain_ids]] = np.nan
    return out


def _repeats(ledger: Ledger, moments: Moments) -> bool:
    """Whether an IID run's first two nodes agree in a way that chance cannot explain."""
    if ledger.spec.kind != "iid" or moments.shape[2] < 2 or moments.count[0, 0, 0] < 32:
        return False
    a, b = moments[0, 0, 0], moments[0, 0, 1]
    # Rare events can agree by chance, but not in many slices with different means.
    varied = max(len(set(column[column == column].tolist())) for column in a.slice_mean) >= 16
    return varied and np.array_equal(a.data, b.data)
