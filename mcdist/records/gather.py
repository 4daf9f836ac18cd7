"""From a ledger, finished or not, to the regular arrays of a `Record`."""

from __future__ import annotations

import functools
from collections import defaultdict
from typing import Any

import numpy as np

from mcdist.records import ranges
from mcdist.records.hazard_messages import (
    DUPLICATED,
    SET,
)
from mcdist.records.kept_draws import Selection
from mcdist.records.ledger import Ledger, spans
from mcdist.records.outputs import Arrays
from mcdist.records.ranges import Ranges
from mcdist.records.record import Record
from mcdist.records.shares import with_shares
from mcdist.stats.streaming.moments import Moments, empty
from mcdist.stats.streaming.sketches import REDUCERS
from mcdist.stats.streaming.tree import Nodes, flatten, level_for


def gather(ledger: Ledger, notes: dict[str, Any], eager_bytes: int = 0) -> Record:
    """What the ledger has of its run. Draws in a store are read now if they fit `eager_bytes`."""
    spec, nodes = ledger.spec, ledger.nodes()
    if nodes is None:
        nodes = Nodes(np.zeros((0, 3), np.int64), empty(spec.form(ledger.layout.size), (0,)))
    nodes, selection = (_common_samples if spec.kind == "iid" else _rectangle)(ledger, nodes)
    moments, sketches, starts = _regular(ledger, nodes, selection.chain_ids)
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
        complete=not any(ledger.gaps(track) for track in range(spec.tracks)),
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
        notes={k: None if v != v else v for k, v in seconds.items()} | {"hazards": found} | notes,
    )
    return with_shares(record)


def _common_samples(ledger: Ledger, nodes: Nodes) -> tuple[Nodes, Selection]:
    """Keep the batches that every cell has done, so that cells stay paired."""
    spec, cells = ledger.spec, range(ledger.spec.cells)
    covers = [ledger.covered[cell] for cell in cells]
    # A node cannot be split, so one that reaches outside goes, and takes its batches with it.
    while any(cover != covers[0] for cover in covers):
        shared = functools.reduce(ranges.common, covers)
        ends = np.array([*shared, (2**62, 2**62)])
        inside = ends[np.searchsorted(ends[:, 1], nodes.stop), 0] <= nodes.start
        nodes = nodes[inside]
        covers = [
            ranges.common(shared, ranges.joined((b, b + 1) for b in ledger.lost_batches(cell)))
            for cell in cells
        ]
        for lane, lo, hi in spans(nodes):
            ranges.insert(covers[lane], lo, hi)

    def samples(lo: int, hi: int, size: int) -> tuple[int, int]:
        return lo * size, min(hi * size, ledger.n)

    failed: dict[int, Ranges] = defaultdict(list)
    for cell, stream in sorted(ledger.failures):
        size = spec.batch_size if spec.vectorized else 1
        ranges.insert(failed[cell], *samples(stream, stream + 1, size))
    everywhere = functools.reduce(ranges.common, (failed[cell] for cell in cells))
    runs = ranges.without([samples(*pair, spec.batch_size) for pair in covers[0]], everywhere)
    holes = {(cell, 0): hole for cell in cells if (hole := ranges.common(failed[cell], runs))}
    return nodes, Selection(np.zeros(1, np.int64), runs, holes)


def _rectangle(ledger: Ledger, nodes: Nodes) -> tuple[Nodes, Selection]:
    """Choose chains and a length that all of them have reached in every cell."""
    spec = ledger.spec
    reach = np.zeros((spec.cells, spec.chains), np.int64)
    failed = np.zeros(reach.shape, bool)
    for track in range(spec.tracks):
        cell, chains = spec.track(track)
        gaps = ledger.gaps(track)
        reach[cell, chains.start : chains.stop] = gaps[0][0] if gaps else ledger.batches
        failed[cell, chains.start : chains.stop] = track in ledger.failed
    lengths = np.where(failed.all(axis=0), 0, reach.min(axis=0))
    # Leaving a slow chain out could hide that it disagrees, so as many stay as hold half the
    # draws that the best choice would.
    ordered = np.sort(lengths)[::-1]
    areas = ordered * np.arange(1.0, spec.chains + 1)
    length = int(ordered[np.flatnonzero(areas >= areas.max() / 2)[-1]])
    chosen = lengths >= length if length else ~failed.all(axis=0)
    nodes = nodes[(chosen & ~failed).ravel()[nodes.lane]]
    while (across := (nodes.start < length) & (nodes.stop > length)).any():
        length = int(nodes.start[across].min())
    draws = min(length * spec.batch_size, ledger.n)
    holes = {(int(cell), int(chain)): [(0, draws)] for cell, chain in np.argwhere(failed & chosen)}
    selection = Selection(np.flatnonzero(chosen), [(0, draws)] if draws else [], holes)
    return nodes[nodes.stop <= length], selection


def _regular(
    ledger: Ledger, nodes: Nodes, chain_ids: np.ndarray
) -> tuple[Moments, Arrays, np.ndarray]:
    """Nodes of one level, shaped (cell, chain, node), and the first batch of each."""
    spec = ledger.spec
    if nodes:
        level = level_for(nodes.stop.max(), spec.node_limit(ledger.layout.size))
        nodes = flatten(nodes, max(int(level), int(nodes.level.max())))
    starts, column = np.unique(nodes.start, return_inverse=True)
    moments = empty(nodes.moments.form, (spec.cells, len(chain_ids), len(starts)))
    cell, chain = np.divmod(nodes.lane, spec.chains)
    where = cell, np.searchsorted(chain_ids, chain), column
    moments.data[where] = nodes.moments.data
    sketches = {}
    for name, rows in nodes.sketches.items() if nodes else ():
        sketches[name] = np.full(moments.shape + rows.shape[1:], REDUCERS[name].nothing)
        sketches[name][where] = rows
    return moments, sketches, starts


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
    varied = max(len(np.unique(column)) for column in a.slice_mean) >= 16
    return varied and np.array_equal(a.data, b.data)
