"""A run's arrays as labelled datasets."""

from __future__ import annotations

import math
import secrets
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from mcdist.io.results import model_data
from mcdist.records.outputs import Layout, Variable
from mcdist.records.padding import own_columns
from mcdist.records.record import Record
from mcdist.records.spec import Spec
from mcdist.stats.streaming.moments import rescaled

_CHUNK_BYTES = 2**25


class _OnDisk(xr.backends.BackendArray):
    def __init__(self, array: Any) -> None:
        self.array, self.shape, self.dtype = array, array.shape, array.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self.array.__getitem__)


def _chunked(array: Any) -> Any:
    """A lazy array shaped (cell, chain, draw, ...) as one that xarray can compute with."""
    _, _, draws, *tail = array.shape
    rows = max(1, _CHUNK_BYTES // (array.dtype.itemsize * math.prod(tail)))
    dims = [f"axis_{i}" for i in range(len(array.shape))]
    chunks = dict(zip(dims, (1, max(1, rows // max(draws, 1)), rows), strict=False))
    lazy = xr.Variable(dims, indexing.LazilyIndexedArray(_OnDisk(array)))
    return lazy.chunk(chunks, name=f"mcdist-{secrets.token_hex(8)}").data


def label(spec: Spec, variable: Variable, values: Any, lead: Sequence[str] = ()) -> xr.DataArray:
    """An array shaped (cell, *lead, *variable.shape), with dims (*lead, *sweep, *axes)."""
    axes = spec.axes(variable)
    sizes = zip(axes, variable.shape, strict=False)
    if len(axes) != len(variable.shape) or any(
        axis in spec.coords and len(spec.coords[axis]) != size for axis, size in sizes
    ):  # a kernel's or method's own variable, which shares its name with one of the user's
        axes = tuple(f"{variable.name}_dim_{i}" for i in range(len(variable.shape)))
    design = spec.design
    values = values.reshape((*design.shape, *values.shape[1:]))
    coords = {axis: spec.coords[axis] for axis in axes if axis in spec.coords} | design.coords
    array = xr.DataArray(values, dims=(*design.dims, *lead, *axes), coords=coords)
    return array.transpose(*lead, *design.dims, *axes).rename(variable.name)


def _dataset(record: Record, arrays: Mapping[str, Any], lead: Sequence[str]) -> xr.Dataset:
    labelled = {}
    for variable in Layout.of(arrays, 1 + len(lead)).variables:
        values = arrays[variable.name]
        values = values if isinstance(values, np.ndarray) else _chunked(values)
        labelled[variable.name] = label(record.spec, variable, values, lead)
    return xr.Dataset(labelled, coords={"chain": record.chain_ids} if labelled else {})


def _numbered(record: Record, dataset: xr.Dataset) -> xr.Dataset:
    """With each draw's number in the whole run, which for a replicate is its stream."""
    runs = record.draw_runs
    if "draw" not in dataset.dims:
        return dataset
    if len(runs) == 1:
        import pandas as pd

        # A range, since billions of lazy draws could not afford an array of their numbers.
        index = xr.indexes.PandasIndex(pd.RangeIndex(*runs[0]), "draw")
        return dataset.assign_coords(xr.Coordinates.from_xindex(index))
    return dataset.assign_coords(
        draw=np.concatenate([np.arange(0), *(np.arange(*r) for r in runs)])
    )


def draws(record: Record) -> xr.Dataset:
    """The kept draws, with a `chain` dimension even for an IID run."""
    return _numbered(record, _dataset(record, record.draws, ("chain", "draw")))


def sample_stats(record: Record) -> xr.Dataset:
    each_draw = _numbered(record, _dataset(record, record.stats, ("chain", "draw")))
    whole = {name: array for name, array in record.report.items() if name not in record.stats}
    return each_draw.assign(_dataset(record, whole, ("chain",)))


def node_means(record: Record) -> np.ndarray:
    """The mean of every node, shaped (cell, chain, node, column), with NaN where there is none."""
    moments = record.moments
    means = (rescaled(moments, 0) if moments.exponent.any() else moments).mean
    means = np.where(moments.count[..., None] > 0, means, np.nan)
    for cell, shapes in enumerate(record.shapes):
        padding = np.delete(np.arange(record.layout.size), own_columns(record.layout, shapes))
        means[cell][..., padding] = np.nan
    return means


def node_places(record: Record) -> dict[str, np.ndarray]:
    """Where each node starts and its size, shaped (cell, node), for cells of unequal lengths."""
    sizes = record.moments.count.max(axis=1, initial=0).astype(np.int64)
    starts = np.outer([extent.stride for extent in record.extents], np.arange(sizes.shape[1]))
    return {"batch_start": starts, "batch_size": sizes}


def batches(record: Record) -> xr.Dataset:
    """The mean of every node."""
    moments, means = record.moments, node_means(record)
    arrays = {
        v.name: means[..., record.layout.columns[v.name]].reshape(*moments.shape, *v.shape)
        for v in record.layout.variables
    }
    sizes = moments.count.max(axis=(0, 1), initial=0).astype(np.int64)
    places: dict[str, Any] = {
        "batch_size": ("batch", sizes),
        "batch_start": ("batch", record.node_starts),
    }
    for name, values in node_places(record).items() if record.extents else ():
        places[name] = label(record.spec, Variable(name, (), "int64"), values, ["batch"]).variable
    dataset = _dataset(record, arrays, ("chain", "batch"))
    return dataset.assign_coords({"batch": np.arange(len(sizes))} | places)


def tree(record: Record) -> xr.DataTree:
    """ArviZ's layout. A run that kept no draws has only its batch means to show."""
    groups = {"posterior": draws(record), "sample_stats": sample_stats(record)}
    if not record.draws:
        groups["batches"] = batches(record)
    made_by = {"inference_library": "mcdist", "seed": str(record.spec.seed)}
    return xr.DataTree.from_dict(
        {name: group.assign_attrs(made_by) for name, group in groups.items() if group.data_vars}
    )


def with_model_data(tree: xr.DataTree, spec: Spec) -> xr.DataTree:
    """The tree with a model's data, and with the model's own coordinates on every axis.

    PyMC's predictive sampling draws a variable from its prior again unless it finds these.
    """
    if not (entries := model_data.decode(spec.data)):
        return tree
    coords = {entry.name: entry.values for entry in entries if entry.group == model_data.COORDS}
    groups = {name: node.to_dataset() for name, node in tree.children.items()}
    for name, group, dims, values in entries:
        if group != model_data.COORDS:
            groups[group] = groups.get(group, xr.Dataset()).assign({name: (dims, values)})
    for name, dataset in groups.items():
        axes = {dim: np.arange(n) for dim, n in dataset.sizes.items() if dim not in dataset.coords}
        axes |= {dim: v for dim, v in coords.items() if dataset.sizes.get(dim) == len(v)}
        groups[name] = dataset.assign_coords(axes)
    return xr.DataTree.from_dict(groups)
