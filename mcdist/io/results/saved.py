"""A result as one netCDF file or Zarr folder, which ArviZ opens and `load` restores whole."""

from __future__ import annotations

import dataclasses
import json
import os
import shutil
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mcdist.errors import InputError, StoreError
from mcdist.io import files
from mcdist.io.results import datasets
from mcdist.io.store.access import check_version
from mcdist.records import heard
from mcdist.records.assembly.digest import digest
from mcdist.records.outputs import Layout
from mcdist.records.record import Extent, Failure, Record
from mcdist.records.spec import Spec
from mcdist.stats.streaming import histogram
from mcdist.stats.streaming.moments import Moments
from mcdist.stats.streaming.sketches import HISTOGRAM, REDUCERS

FORMAT, VERSION = "mcdist result", 2
# Beyond this, draws numbered 0, 1, ... are saved without their numbers, which xarray would build
# in memory.
_MOST_NUMBERED = 2**22
EAGER_BYTES = 2**25
"""`load` reads draws at once up to this size, and leaves larger ones on disk."""


def save(record: Record, path: Path) -> None:
    """Write a result beside `path`, then move it into place."""
    if path.suffix not in (".nc", ".zarr"):
        raise InputError(f"Cannot tell the format of {path.name!r}: end it with .nc or .zarr.")
    if path.is_dir() and any(path.iterdir()) and not is_saved(path):
        raise InputError(f"{path} is a folder that holds no saved result, so it is left as it is.")
    tree = datasets.tree(record)
    if len(runs := record.draw_runs) == 1 and runs[0][0] == 0 and runs[0][1] > _MOST_NUMBERED:
        for group in tree.children.values():
            group.dataset = group.to_dataset().drop_vars("draw", errors="ignore")
    inner = xr.Dataset({"nodes": (("cell", "lane", "node", "field"), record.moments.data)})
    for name, rows in record.sketches.items():
        if name == HISTOGRAM:
            inner["histograms"] = "histogram_byte", histogram.encode(rows)
            continue
        inner[f"sketch_{name}"] = ("cell", "lane", "node", "column", f"{name}_field"), rows
    tree["mcdist"] = inner
    tree["mcdist"].attrs["record"] = json.dumps(_header(record))
    tree.attrs["format"] = FORMAT
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with _in_this_process():
            if path.suffix == ".zarr":
                _write_zarr(tree, path)
            else:
                with files.for_hdf5(path) as file:
                    tree.to_netcdf(file, engine="h5netcdf")
    except OSError as error:
        raise StoreError(
            f"Cannot write {path}: {error.strerror or error}. The result is unharmed, and can be "
            "saved elsewhere."
        ) from error


def _in_this_process() -> Any:
    """Keep lazy draws from going to an active cluster, whose workers may not see these files."""
    from importlib import import_module

    return import_module("dask").config.set(scheduler="synchronous")


def _header(record: Record) -> dict[str, Any]:
    """It claims format 1 unless a reader of that would misread it."""
    plain = all(len(variable) == 3 for variable in record.layout.to_json())
    later = {"extents": record.extents, "shapes": record.shapes} if record.padded else {}
    return later | {
        "format_version": 1 if plain and not later and record.spec.is_first_format else VERSION,
        "digest": digest(record),
        "spec": record.spec.to_json(),
        "goal": record.goal,
        "complete": record.complete,
        "layout": record.layout.to_json(),
        "node_starts": record.node_starts.tolist(),
        "chain_ids": record.chain_ids.tolist(),
        "draw_runs": record.draw_runs,
        "draws": list(record.draws),
        "stats": list(record.stats),
        "report": [name for name in record.report if name not in record.stats],
        "failures": [dataclasses.astuple(failure) for failure in record.failures],
        "warnings": heard.to_json((0, one) for one in record.warnings),
        "notes": record.notes,
    }


def _write_zarr(tree: xr.DataTree, path: Path) -> None:
    temporary, old = files.temporary_beside(path), files.temporary_beside(path)
    try:
        with warnings.catch_warnings():
            # String labels have no settled Zarr 3 type yet. `load` takes labels from the JSON.
            warnings.filterwarnings("ignore", message=".*Zarr (V3|format 3) specification")
            tree.to_zarr(temporary, mode="w-", consolidated=False, write_empty_chunks=True)
        for file in temporary.rglob("*"):
            files.sync(file)
        if path.exists():
            os.replace(path, old)
        os.replace(temporary, path)
        files.sync(path.parent)
        shutil.rmtree(old, ignore_errors=True)
    finally:
        shutil.rmtree(temporary, ignore_errors=True)


def _open(path: Path, group: str | None) -> xr.Dataset:
    options: dict[str, Any] = {"group": group, "decode_times": False, "decode_timedelta": False}
    if path.is_dir():
        return xr.open_dataset(path, engine="zarr", consolidated=False, **options)
    return xr.open_dataset(path, engine="h5netcdf", **files.hdf5_options(path), **options)


def is_saved(path: Path) -> bool:
    """Whether `path` is a result written by `save`."""
    try:
        if path.is_dir():
            root = json.loads((path / "zarr.json").read_bytes())
            return bool(root["attributes"]["format"] == FORMAT)
        with _open(path, None) as dataset:
            return bool(dataset.attrs.get("format") == FORMAT)
    except (OSError, ValueError, KeyError, TypeError):
        return False


class _Cells:
    """A saved variable with dims (chain, draw, *sweep, ...), sliced as (cell, chain, draw, ...)."""

    def __init__(self, spec: Spec, variable: xr.Variable, lead: int) -> None:
        self._variable, self._sweep, self._lead = variable, spec.design.shape, lead
        shape, self.dtype = variable.shape, variable.dtype
        self.shape = (spec.cells, *shape[:lead], *shape[lead + len(self._sweep) :])

    def __getitem__(self, key: Any) -> np.ndarray:
        cells, *rest = key if isinstance(key, tuple) else (key,)
        rest += [slice(None)] * (len(self.shape) - 1 - len(rest))

        def one(cell: int) -> np.ndarray:
            where = np.unravel_index(cell, self._sweep) if self._sweep else ()
            return self._variable[(*rest[: self._lead], *where, *rest[self._lead :])].values

        picked = range(self.shape[0])[cells]
        if isinstance(picked, int):
            return one(picked)
        return np.stack([one(cell) for cell in picked]) if picked else one(0)[None][:0]


def load(path: Path) -> Record:
    try:
        return _load(path)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise StoreError(f"The saved result {path} is damaged: {error}.") from error


def _load(path: Path) -> Record:
    with _open(path, "mcdist") as inner:
        header = json.loads(inner.attrs["record"])
        check_version(header["format_version"], VERSION, f"The saved result {path}")
        nodes = inner["nodes"].values
        sketches = {k: inner[f"sketch_{k}"].values for k in REDUCERS if f"sketch_{k}" in inner}
        counts = inner["histograms"].values if "histograms" in inner else None
    spec = Spec.from_json(header["spec"], f"The saved result {path}")
    layout = Layout.from_json(header["layout"])
    if counts is not None:
        sketches[HISTOGRAM] = histogram.decode(counts, (*nodes.shape[:3], layout.size, 1))
    homes = {"draws": "posterior", "stats": "sample_stats", "report": "sample_stats"}
    opened = {home: _open(path, home) for group, home in homes.items() if header[group]}
    eager = sum(dataset.nbytes for dataset in opened.values()) <= EAGER_BYTES
    groups: dict[str, dict[str, Any]] = {group: {} for group in homes}
    for group, home in homes.items():
        for name in header[group]:
            variable, lead = opened[home][name].variable, 1 if group == "report" else 2
            if eager or group == "report":  # in one read, however many cells there are
                groups[group][name] = _Cells(spec, variable.load(), lead)[:]
            else:
                groups[group][name] = _Cells(spec, variable, lead)
    for dataset in opened.values() if eager else ():
        dataset.close()
    record = Record(
        spec=spec,
        goal=header["goal"],
        complete=header["complete"],
        layout=layout,
        moments=Moments(spec.form(layout.size), nodes),
        node_starts=np.array(header["node_starts"], np.int64),
        chain_ids=np.array(header["chain_ids"], np.int64),
        draw_runs=[(lo, hi) for lo, hi in header["draw_runs"]],
        draws=groups["draws"],
        stats=groups["stats"],
        report=groups["report"],
        sketches=sketches,
        failures=tuple(Failure(*failure) for failure in header["failures"]),
        warnings=tuple(one for _, one in heard.from_json(header.get("warnings"))),
        extents=tuple(Extent(*extent) for extent in header.get("extents", ())),
        shapes=tuple(tuple(map(tuple, shapes)) for shapes in header.get("shapes", ())),
        notes=header["notes"],
    )
    # Zarr reads a lost chunk as zeros without a word, so even a lazy folder is read through once.
    if (eager or path.is_dir()) and digest(record) != header["digest"]:
        raise StoreError(
            f"The saved result {path} is damaged: its numbers do not match its digest."
        )
    return record
