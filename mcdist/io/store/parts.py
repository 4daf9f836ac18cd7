"""One part of a store: some `Work` as an immutable netCDF file, named by its checksum."""

from __future__ import annotations

import functools
import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mcdist.io.store import states as state_files
from mcdist.io.store.container import ALTERED, Container, Damaged, checksum, pack
from mcdist.records import heard, state_codec
from mcdist.records.kept_draws import GROUPS
from mcdist.records.outputs import Arrays, Layout, Variable
from mcdist.records.record import Failure
from mcdist.records.spec import Spec
from mcdist.records.work import Block, Mark, Work
from mcdist.stats.streaming import histogram, sketches
from mcdist.stats.streaming.moments import Moments
from mcdist.stats.streaming.tree import Nodes

NAME = re.compile(r"part-(?:(\d+)of(\d+)-)?([0-9a-f]{32})\.nc")


def shard_tag(shard: tuple[int, int] | None) -> str:
    return f"{shard[0]}of{shard[1]}-" if shard else ""


def encode(
    spec: Spec,
    work: Work,
    identity: dict[str, Any],
    shard: tuple[int, int] | None = None,
    outside: Sequence[tuple[Mark, str]] = (),
) -> tuple[str, memoryview]:
    """A part's file name and contents. The marks `outside` have their carries in named files."""
    blocks = sorted(work.blocks, key=lambda block: (block.track, block.first))
    runs = list(_consecutive(blocks))
    layouts = {
        group: functools.reduce(
            Layout.join, (Layout.of(getattr(b, group), 2) for b in blocks), Layout()
        )
        for group in GROUPS
    }
    states = [(mark.carry or b"", state_codec.encode(mark.report, {})) for mark in work.marks]
    tracebacks = {
        text: i for i, text in enumerate(dict.fromkeys(f.traceback for f in work.failures))
    }
    header: dict[str, Any] = identity | {
        "short": work.short,
        "layout": work.layout.to_json(),
        "kept": {group: layout.to_json() for group, layout in layouts.items()},
        "blocks": [[run[0].track, run[0].first, sum(b.count for b in run)] for run in runs],
        "marks": [
            [m.track, m.batch, *map(len, s)] for m, s in zip(work.marks, states, strict=True)
        ],
        "failures": [
            [f.stream, f.step, f.cell, f.error, tracebacks[f.traceback]] for f in work.failures
        ],
        "tracebacks": list(tracebacks),
        "seconds": {what: None if time != time else time for what, time in work.seconds.items()},
        "hazards": work.hazards,
    }
    if work.warnings:
        header["warnings"] = heard.to_json(work.warnings)
    for mark, name in outside:
        report = state_codec.encode(mark.report, {})
        header.setdefault("outside", []).append([mark.track, mark.batch, name, len(report)])
        states.append((b"", report))
    sketched: dict[str, Any] = {}
    fixed = dict(work.nodes.sketches) if work.nodes else {}
    if (counts := fixed.pop(sketches.HISTOGRAM, None)) is not None:
        sketched["histograms"] = (("histogram_byte",), histogram.encode(counts))
    if fixed:
        header["sketches"], rows = sketches.packed(fixed)
        sketched["sketches"] = (("node", "column", "sketch"), rows)
    text = json.dumps(header, separators=(",", ":")).encode()
    arrays = {"header": (("header_byte",), np.frombuffer(text, np.uint8))} | sketched
    if work.nodes:
        table = np.column_stack([work.nodes.keys, work.nodes.moments.data]).astype("<f8")
        arrays["nodes"] = (("node", "field"), table)
    if states:
        arrays["states"] = (("byte",), np.frombuffer(b"".join(map(b"".join, states)), np.uint8))
    for group, layout in layouts.items():
        for v in layout.variables:
            axes = ("row", *(f"axis{i}_{length}" for i, length in enumerate(v.shape)))
            arrays[f"{group}.{v.name}"] = (axes, _rows(runs, group, v))
    contents = pack(arrays)
    return f"part-{shard_tag(shard)}{checksum(contents)}.nc", contents


def _consecutive(blocks: list[Block]) -> Iterator[list[Block]]:
    run: list[Block] = []
    for block in blocks:
        if run and (block.track, block.first) != (run[-1].track, run[-1].first + run[-1].count):
            yield run
            run = []
        run.append(block)
    if run:
        yield run


def _rows(runs: list[list[Block]], group: str, variable: Variable) -> np.ndarray:
    """A variable's draws end to end: block by block, and chain by chain within a block."""
    dtype = np.dtype(np.int8 if variable.dtype == "bool" else variable.dtype)
    rows = []
    for run in runs:
        arrays = [getattr(block, group)[variable.name] for block in run]
        rows += [array[member] for member in range(len(arrays[0])) for array in arrays]
    return np.concatenate(rows, dtype=dtype)


@dataclass(frozen=True)
class StoredDraws:
    """One variable of one block, shaped (chain, draw, ...) and read a chain at a time."""

    part: Container
    name: str
    row: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        member, draws, *tail = key
        first = self.row + member * self.shape[1]
        rows = self.part.read(self.name, slice(first + draws.start, first + draws.stop))
        return rows[(slice(None), *tail)].astype(self.dtype, copy=False)


@dataclass(frozen=True, slots=True)
class StoredMark:
    """A `Mark` whose contents stay on disk until they are wanted."""

    track: int
    batch: int
    part: Container
    edges: tuple[int, int, int]
    file: Path | None = None  # that holds the carry, if the part does not

    @property
    def carry(self) -> bytes:
        if self.file:
            return state_files.read(self.file)
        return self.part.read("states", slice(*self.edges[:2])).tobytes()

    @property
    def report(self) -> Arrays:
        if self.edges[2] - self.edges[1] == len(_NO_REPORT):
            return {}
        return state_codec.decode(self.part.read("states", slice(*self.edges[1:])).tobytes(), {})


_NO_REPORT = state_codec.encode({}, {})


def read(part: Container, spec: Spec, check_up_to: float) -> tuple[dict[str, Any], Work]:
    """A part's header and work, with draws and states left on disk. Raises `Damaged`."""
    first = part.open(check_up_to)
    try:
        header = json.loads(first["header"].tobytes())
        if not {"run", "model", "probe"} <= header.keys():
            raise Damaged(ALTERED)
        return header, _work(part, spec, header, first)
    except (KeyError, IndexError, ValueError, TypeError, AttributeError):
        raise Damaged(ALTERED) from None


def _layout(data: list[Any]) -> Layout:
    return _shared_layout(tuple((name, tuple(shape), *rest) for name, shape, *rest in data))


# A store's parts nearly all have one layout, and thousands of copies would be slow to compare.
_shared_layout: Any = functools.lru_cache(maxsize=16)(Layout.from_json)


def _work(part: Container, spec: Spec, header: dict[str, Any], first: Arrays) -> Work:
    work = Work(header["short"], _layout(header["layout"]), hazards=header["hazards"])
    work.seconds = {k: np.nan if v is None else v for k, v in header["seconds"].items()}
    work.warnings = heard.from_json(header.get("warnings"))
    if (table := first.get("nodes")) is not None:
        moments = Moments(spec.form(work.layout.size), table[:, 3:].astype(float, copy=False))
        sketched = sketches.unpacked(header.get("sketches", {}), first.get("sketches", table))
        if spec.quantiles:
            shape = (len(table), work.layout.size, 1)
            sketched[sketches.HISTOGRAM] = histogram.decode(first["histograms"], shape)
        work.nodes = Nodes(table[:, :3].astype(np.int64), moments, sketched)
    for stream, step, cell, error, index in header["failures"]:
        work.failures.append(Failure(stream, step, cell, error, header["tracebacks"][index]))
    at = 0
    for track, batch, carry, report in header["marks"]:
        mark: Any = StoredMark(track, batch, part, (at, at + carry, at + carry + report))
        work.marks.append(mark)
        at += carry + report
    for track, batch, name, report in header.get("outside", ()):
        if not state_files.NAME.fullmatch(name):  # it must not lead out of the folder
            raise Damaged(ALTERED)
        file = part.path.parents[1] / state_files.FOLDER / name
        mark = StoredMark(track, batch, part, (at, at, at + report), file)
        (work.marks if file.exists() else work.spent).append(mark)
        at += report
    row, kept = 0, {group: _layout(header["kept"][group]) for group in GROUPS}
    for track, start, count in header["blocks"]:
        lead = (len(spec.track(track)[1]), count)
        arrays = {
            group: {
                v.name: StoredDraws(
                    part, f"{group}.{v.name}", row, lead + v.shape, np.dtype(v.dtype)
                )
                for v in layout.variables
            }
            for group, layout in kept.items()
        }
        work.blocks.append(Block(track, start, count, arrays["draws"], arrays["stats"]))
        row += lead[0] * count
    return work
