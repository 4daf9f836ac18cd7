"""One part of a store: some `Work` as an immutable netCDF file, named by its checksum."""

from __future__ import annotations

import functools
import hashlib
import io
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mcdist.errors import StoreError
from mcdist.jobs import plain
from mcdist.jobs.outputs import Arrays, Layout, Variable
from mcdist.jobs.record import Failure
from mcdist.jobs.shelf import GROUPS
from mcdist.jobs.spec import Spec
from mcdist.jobs.work import Block, Work
from mcdist.stats.moments import Moments
from mcdist.stats.tree import Nodes

NAME = re.compile(r"part-(?:(\d+)of(\d+)-)?([0-9a-f]{32})\.nc")

# A larger part is opened on the checksum of its statistics, and checked whole when first read.
_CHECKED_AT_ONCE = 2**22


class Damaged(Exception):
    """A part that cannot be used. The message says why."""


def shard_tag(shard: tuple[int, int] | None) -> str:
    return f"{shard[0]}of{shard[1]}-" if shard else ""


def _checksum(*pieces: Any) -> str:
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(piece)
    return digest.hexdigest()[:32]


def encode(
    spec: Spec, work: Work, identity: dict[str, str], shard: tuple[int, int] | None = None
) -> tuple[str, memoryview]:
    """A part's file name and contents."""
    import h5netcdf

    blocks = sorted(work.blocks, key=lambda block: (block.track, block.first))
    runs = list(_consecutive(blocks))
    layouts = {
        group: functools.reduce(
            Layout.join, (Layout.of(getattr(b, group), 2) for b in blocks), Layout()
        )
        for group in GROUPS
    }
    states = [(mark.carry or b"", plain.encode(mark.report, {})) for mark in work.marks]
    tracebacks = {
        text: i for i, text in enumerate(dict.fromkeys(f.traceback for f in work.failures))
    }
    header = identity | {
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
    text, table = json.dumps(header, separators=(",", ":")), np.zeros((0, 0))
    if work.nodes is not None:
        table = np.column_stack([work.nodes.keys, work.nodes.moments.data]).astype("<f8")
    arrays: dict[str, Any] = {"nodes": (("node", "field"), table)} if table.size else {}
    if states:
        arrays["states"] = (("byte",), np.frombuffer(b"".join(map(b"".join, states)), np.uint8))
    for group, layout in layouts.items():
        for v in layout.variables:
            name = f"{group}.{v.name}"
            axes = ("row", *(f"{name}.{i}" for i in range(len(v.shape))))
            arrays[name] = (axes, _rows(runs, group, v))

    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        file.attrs["mcdist"] = text
        file.attrs["checksum"] = _checksum(text.encode(), table.tobytes())
        for name, (dims, array) in arrays.items():
            for dim, length in zip(dims, array.shape, strict=True):
                if dim not in file.dimensions:
                    file.dimensions[dim] = length
            file.create_variable(name, dims, data=array)
    contents = buffer.getbuffer()
    return f"part-{shard_tag(shard)}{_checksum(contents)}.nc", contents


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


@dataclass
class Part:
    path: Path
    checked: bool = False

    def check(self) -> None:
        """Compare the whole file with the checksum in its name."""
        if not self.checked:
            with self.path.open("rb") as file:
                small = file.read(2**16)
                digest = hashlib.sha256(small)
                while len(small) == 2**16 and (chunk := file.read(2**22)):
                    digest.update(chunk)
            if not self.path.name.endswith(f"-{digest.hexdigest()[:32]}.nc"):
                raise Damaged("is truncated or altered")
            self.checked = True

    def read(self, name: str, where: slice) -> np.ndarray:
        try:
            self.check()
            with h5py.File(self.path, "r", locking=False) as file:
                return file[name][where]
        except (Damaged, OSError) as error:
            why = error if isinstance(error, Damaged) else f"cannot be read ({error})"
            raise StoreError(
                f"The part {self.path} {why}. Run the job again on this store to replace it."
            ) from None


@dataclass(frozen=True)
class StoredDraws:
    """One variable of one block, shaped (chain, draw, ...) and read a chain at a time."""

    part: Part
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
    part: Part
    edges: tuple[int, int, int]

    @property
    def carry(self) -> bytes:
        return self.part.read("states", slice(*self.edges[:2])).tobytes()

    @property
    def report(self) -> Arrays:
        if self.edges[2] - self.edges[1] == len(_NO_REPORT):
            return {}
        return plain.decode(self.part.read("states", slice(*self.edges[1:])).tobytes(), {})


_NO_REPORT = plain.encode({}, {})


def read(part: Part, spec: Spec, identity: dict[str, str], thorough: bool) -> Work:
    """A part's work, with draws and states left on disk. Raises `Damaged`."""
    try:
        if thorough or part.path.stat().st_size <= _CHECKED_AT_ONCE:
            part.check()
        with h5py.File(part.path, "r", locking=False) as file:
            text, table = file.attrs["mcdist"], file.get("nodes")
            table = np.zeros((0, 0)) if table is None else table[...]
            if not part.checked and file.attrs["checksum"] != _checksum(
                text.encode(), table.tobytes()
            ):
                raise Damaged("is truncated or altered")
        header = json.loads(text)
        if any(header[key] != value for key, value in identity.items()):
            raise Damaged("belongs to another run")
        return _work(part, spec, header, table)
    except FileNotFoundError:
        raise Damaged("is missing") from None
    except PermissionError as error:
        raise StoreError(f"Cannot read {part.path}: {error.strerror}.") from None
    except (OSError, KeyError, ValueError, TypeError, AttributeError):
        raise Damaged("is truncated or altered") from None


def _work(part: Part, spec: Spec, header: dict[str, Any], table: np.ndarray) -> Work:
    work = Work(header["short"], Layout.from_json(header["layout"]), hazards=header["hazards"])
    work.seconds = {k: np.nan if v is None else v for k, v in header["seconds"].items()}
    if table.size:
        moments = Moments(spec.form(work.layout.size), table[:, 3:])
        work.nodes = Nodes(table[:, :3].astype(np.int64), moments)
    for stream, step, cell, error, index in header["failures"]:
        work.failures.append(Failure(stream, step, cell, error, header["tracebacks"][index]))
    at = 0
    for track, batch, carry, report in header["marks"]:
        mark: Any = StoredMark(track, batch, part, (at, at + carry, at + carry + report))
        work.marks.append(mark)
        at += carry + report
    row, kept = 0, {group: Layout.from_json(header["kept"][group]) for group in GROUPS}
    for track, first, count in header["blocks"]:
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
        work.blocks.append(Block(track, first, count, arrays["draws"], arrays["stats"]))
        row += lead[0] * count
    return work
