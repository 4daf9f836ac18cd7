"""A result as one file for other programs: netCDF, Zarr, or CSV written a slab at a time."""

from __future__ import annotations

import csv
import gzip
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from mcdist.errors import InputError, StoreError
from mcdist.io import files
from mcdist.io.readers.percent import encoded
from mcdist.io.results import datasets, saved
from mcdist.io.store.folder import is_store
from mcdist.records.outputs import Layout, Variable
from mcdist.records.record import Record
from mcdist.records.spec import Spec

SUFFIXES = (".nc", ".zarr", ".csv", ".csv.gz")
_SLAB_CELLS = 2**18


def check_target(path: Path, force: bool) -> None:
    """Refuse a name of no known format, or that would cost the user something that is not ours."""
    if not path.name.endswith(SUFFIXES):
        raise InputError(
            f"Cannot tell the format of {path.name!r}: end it with one of {', '.join(SUFFIXES)}."
        )
    if path.is_dir():
        if path.suffix != ".zarr" or (any(path.iterdir()) and not saved.is_saved(path)):
            kind = "store" if is_store(path) else "folder"
            raise InputError(f"{path} is a {kind}, so it is left as it is. Choose another name.")
    elif path.exists() and not force and not (path.suffix == ".nc" and saved.is_saved(path)):
        raise InputError(f"{path} exists, and is left as it is. Pass --force to replace it.")


def export(record: Record, path: Path) -> None:
    """Write the file that `path`'s suffix asks for. It appears whole or not at all."""
    if path.suffix in (".nc", ".zarr"):
        saved.save(record, path)
        return
    opener: Any = gzip.open if path.suffix == ".gz" else open
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with (
            files.replacing(path) as temporary,
            opener(temporary, "wt", encoding="utf-8", newline="") as file,
        ):
            (_write_draws if record.draws else _write_batches)(record, file)
    except OSError as error:
        raise StoreError(f"Cannot write {path}: {error.strerror or error}.") from error


def _labels(values: Sequence[Any], prefix: str = "") -> list[str]:
    return encoded([f"{prefix}{value}" for value in values])


def _names(spec: Spec, variable: Variable, suffix: str = "") -> list[str]:
    """A variable's columns in the order (cell, *axes), such as ``x[scale=2.0,0]``."""
    factors = [_labels(values, f"{name}=") for name, values in spec.sweep.items()]
    cells = [",".join(map(list.__getitem__, factors, row)) for row in spec.design.codes.tolist()]
    axes = [cells] if factors else []
    named = spec.axes(variable) if not suffix else ()
    for length, axis in itertools.zip_longest(variable.shape, named[: len(variable.shape)]):
        labels = spec.coords.get(axis or "", ())
        axes.append(_labels(labels if len(labels) == length else range(length)))
    # A spreadsheet takes a cell that begins with one of these for a formula.
    name = "'" * (variable.name[0] in "=+-@") + variable.name + suffix
    return [f"{name}[{','.join(index)}]" if axes else name for index in itertools.product(*axes)]


def _write_header(file: TextIO, names: list[str]) -> None:
    # All quoted, so that a semicolon in a name cannot start a cell where that is the separator.
    odd = any(re.search(r"[;|\s]", name) for name in names)
    quoting: Any = csv.QUOTE_ALL if odd else csv.QUOTE_MINIMAL
    csv.writer(file, lineterminator="\n", quoting=quoting).writerow(names)


def _write_rows(file: TextIO, tables: list[np.ndarray]) -> None:
    """Tables shaped (row, ...), side by side. `repr` has the fewest digits that read back."""
    columns: list[list[Any]] = []
    for table in tables:
        flat = table.reshape(len(table), -1)
        columns += (flat.astype(np.int8) if flat.dtype == bool else flat).T.tolist()
    text = "\n".join([",".join(map(repr, row)) for row in zip(*columns, strict=True)])
    file.write(text.replace("nan", "NaN") + "\n")


def _slabs(record: Record, rows: int) -> Iterator[tuple[slice, np.ndarray]]:
    """Positions along the draws, and those draws' numbers in the whole run."""
    at = 0
    for lo, hi in record.draw_runs:
        for first in range(lo, hi, rows):
            numbers = np.arange(first, min(first + rows, hi))
            yield slice(at, at + len(numbers)), numbers
            at += len(numbers)


def _write_draws(record: Record, file: TextIO) -> None:
    """A row a draw. The sampler's own columns end in two underscores, as CmdStan's do."""
    spec, chains = record.spec, record.spec.kind == "chains"
    names = ["chain"] * chains + ["draw"]
    for group, suffix in ((record.draws, ""), (record.stats, "__")):
        for variable in Layout.of(group, 3).variables:
            names += _names(spec, variable, suffix)
    _write_header(file, names)
    arrays = [*record.draws.values(), *record.stats.values()]
    for position, chain in enumerate(record.chain_ids):
        for where, numbers in _slabs(record, max(1, _SLAB_CELLS // len(names))):
            lead = [np.full(len(numbers), chain)] * chains + [numbers]
            _write_rows(file, lead + [a[:, position, where].swapaxes(0, 1) for a in arrays])


def _write_batches(record: Record, file: TextIO) -> None:
    """A row for each of a chain's batch means, as in `Result.batches`."""
    spec, moments, chains = record.spec, record.moments, record.spec.kind == "chains"
    places = datasets.node_places(record) if record.extents else {}  # a column for each cell
    names = [name for key in places for name in _names(spec, Variable(key, (), "int64"))]
    names = ["chain"] * chains + ["batch", *(names or ["batch_start", "batch_size"])]
    _write_header(file, names + [n for v in record.layout.variables for n in _names(spec, v)])
    means = datasets.node_means(record)
    sizes = moments.count.max(axis=0).astype(np.int64)
    for position, chain in enumerate(record.chain_ids):
        count = len(record.node_starts)
        lead = [np.full(count, chain)] * chains
        own = [values.T for values in places.values()] or [record.node_starts, sizes[position]]
        lead += [np.arange(count), *own]
        columns = record.layout.columns.values()
        _write_rows(file, lead + [means[:, position, :, c].swapaxes(0, 1) for c in columns])
