"""A record's strings as bools, one for each category, so that their means are the shares.

See `categories.py` for what was streamed. Only elementwise arithmetic is used here, so that a store
has one digest on any processor.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mcdist.errors import OutputError
from mcdist.records.categories import WIDTH, code, signatures
from mcdist.records.outputs import Layout, Variable
from mcdist.records.record import Record
from mcdist.stats.streaming.histogram import Histogram
from mcdist.stats.streaming.moments import Moments, empty
from mcdist.stats.streaming.sketches import HISTOGRAM


def with_shares(record: Record) -> Record:
    """The record with a last axis `<name>_category` on each output of strings."""
    if not record.layout.has_categories:
        return record
    spec, old = record.spec, record.layout
    dims, coords, draws = dict(spec.dims), dict(spec.coords), dict(record.draws)
    variables, seen = [], {}
    for v in old.variables:
        if v.categories:
            axis = f"{v.name}_category"
            if axis in {*old.columns, *coords, *spec.design.names}:
                raise OutputError(f"{axis!r} names the categories of {v.name!r}. Rename the other.")
            labels = seen[v.name] = _seen(record.moments, old.columns[v.name], v.categories)
            dims[v.name], coords[axis] = [*spec.axes(v), axis], list(labels)
            if v.name in draws:
                flags = Flags(draws[v.name], labels)
                draws[v.name] = flags[:] if isinstance(draws[v.name], np.ndarray) else flags
            v = Variable(v.name, (*v.shape, len(labels)), "bool")
        variables.append(v)
    spec = dataclasses.replace(spec, dims=dims, coords=coords, streamed_columns=old.size)
    layout = Layout(tuple(variables))
    moments = empty(spec.form(layout.size), record.moments.shape)
    with np.errstate(all="ignore"):
        _fill(moments, layout, record.moments, old, seen)
    record = dataclasses.replace(record, spec=spec, layout=layout, moments=moments, draws=draws)
    return _with_histograms(record, old, seen) if HISTOGRAM in record.sketches else record


def _with_histograms(record: Record, was: Layout, seen: dict[str, list[str]]) -> Record:
    """The histograms in their new columns, with those of the shares made from their counts."""
    nodes, parts = record.moments, []
    for name, span in record.layout.columns.items():
        if name in seen:
            count = nodes.count[..., None]
            hits = np.rint(nodes.mean[..., span] * count)
            parts.append(np.frompyfunc(Histogram.of_bools, 2, 1)(hits, count)[..., None])
        else:
            parts.append(record.sketches[HISTOGRAM][..., was.columns[name], :])
    sketches = record.sketches | {HISTOGRAM: np.concatenate(parts, axis=-2)}
    return dataclasses.replace(record, sketches=sketches)


class Flags:
    """Kept codes, perhaps on disk, as whether each draw is of each category."""

    def __init__(self, codes: Any, labels: Sequence[str]) -> None:
        self._codes, self._known = codes, np.array([code(label) for label in labels])
        self.shape = (*codes.shape, len(labels))
        self.ndim = len(self.shape)
        # Codes are floats where a failure has left NaN among them.
        self.dtype = np.dtype(float if codes.dtype.kind == "f" else bool)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        key = key if isinstance(key, tuple) else (key,)
        key += (slice(None),) * (self.ndim - len(key))
        codes = np.asarray(self._codes[key[:-1]])[..., None]
        flags = codes == self._known
        flags = flags if self.dtype == bool else np.where(np.isnan(codes), np.nan, flags)
        return flags[..., key[-1]]


def _unmixed(mixtures: np.ndarray, labels: Sequence[str]) -> np.ndarray:
    """How much of each label's signature is in each run of `WIDTH` numbers along the last axis."""
    rows = signatures(labels).astype(np.int64)
    system = np.hstack([rows @ rows.T, rows]).astype(float)  # the normal equations
    for i in range(len(labels)):
        pivot = system[i] / system[i, i]
        system -= system[:, i, None] * pivot
        system[i] = pivot
    *lead, size = mixtures.shape
    runs = mixtures.reshape(*lead, size // WIDTH, WIDTH)
    parts = (runs[..., i, None] * system[:, len(labels) + i] for i in range(WIDTH))
    return sum(parts, np.zeros(())).reshape(*lead, size // WIDTH * len(labels))


def _counts(means: np.ndarray, count: np.ndarray, labels: Sequence[str]) -> np.ndarray:
    return np.abs(np.rint(_unmixed(means, labels) * count[..., None]))


def _seen(moments: Moments, span: slice, labels: Sequence[str]) -> list[str]:
    """The labels that these samples have. A store may hold others, from a longer run."""
    counts = _counts(moments.mean[..., span], moments.count, labels).reshape(-1, len(labels))
    return [label for label, n in zip(labels, counts.sum(axis=0), strict=True) if n] or [*labels]


def _fill(
    new: Moments, layout: Layout, old: Moments, was: Layout, seen: dict[str, list[str]]
) -> None:
    new.count[...], new.slice_count[...] = old.count, old.slice_count
    sizes = old.slice_count[..., None, :]
    for name, to in layout.columns.items():
        span = was.columns[name]
        if name not in seen:
            for field in ("mean", "sd", "nonfinite", "exponent"):
                getattr(new, field)[..., to] = getattr(old, field)[..., span]
            for field in ("slice_mean", "slice_low", "slice_high"):
                getattr(new, field)[..., to, :] = getattr(old, field)[..., span, :]
            continue
        means = old.slice_mean[..., span, :].swapaxes(-1, -2)
        hits = _counts(means, old.slice_count, seen[name]).swapaxes(-1, -2)
        share = new.mean[..., to] = hits.sum(axis=-1) / np.maximum(old.count, 1)[..., None]
        new.sd[..., to] = np.sqrt(share * (1 - share))
        new.slice_mean[..., to, :] = hits / np.maximum(sizes, 1)
        new.slice_low[..., to, :] = np.where(sizes > 0, hits == sizes, math.inf)
        new.slice_high[..., to, :] = np.where(sizes > 0, hits > 0, -math.inf)
    if not old.form.correlated:
        return
    # Covariances are linear in each of their two columns, so they unmix as means do.
    corr = old.corr
    for _ in range(2):
        parts = []
        for name, span in was.columns.items():
            part = corr[..., span]
            if name in seen:
                sd = new.sd[..., None, layout.columns[name]]
                part = _unmixed(part * old.sd[..., None, span], seen[name])
                part = np.where(sd > 0, part / sd, 0.0)
            parts.append(part)
        corr = np.concatenate(parts, axis=-1).swapaxes(-1, -2)
    new.corr[...] = corr
