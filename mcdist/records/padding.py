"""Outputs whose shapes differ between cells, laid out in the shape that holds them all."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from mcdist.records.outputs import Layout
from mcdist.stats.streaming.moments import Form, Moments, empty

Shapes = tuple[tuple[int, ...], ...]
"""The shape of each variable of a layout."""


def shapes_of(layout: Layout) -> Shapes:
    return tuple(variable.shape for variable in layout.variables)


def reshaped(layout: Layout, shapes: Sequence[tuple[int, ...]]) -> Layout:
    """The layout with other shapes. Axes that they leave out at the end stay as they are."""
    pairs = zip(layout.variables, shapes, strict=True)
    return Layout(tuple(dataclasses.replace(v, shape=s + v.shape[len(s) :]) for v, s in pairs))


def widest(a: Layout, b: Layout) -> Layout:
    """As `Layout.join`, for two cells: each axis takes the greater of its lengths."""
    if a != b and [*map(len, shapes_of(a))] == [*map(len, shapes_of(b))]:
        pairs = zip(shapes_of(a), shapes_of(b), strict=True)
        shapes = [tuple(map(max, *pair)) for pair in pairs]
        a, b = reshaped(a, shapes), reshaped(b, shapes)
    return a.join(b)


def corner(shape: Sequence[int]) -> tuple[slice, ...]:
    """The part of a padded array that holds one of this shape."""
    return tuple(map(slice, shape))


def own_columns(layout: Layout, shapes: Shapes) -> np.ndarray:
    """The columns of a padded layout that a cell with these shapes fills."""
    parts = [
        np.arange(span.start, span.stop).reshape(*v.shape, -1)[corner(shape)].ravel()
        for v, span, shape in zip(layout.variables, layout.columns.values(), shapes, strict=True)
    ]
    return np.concatenate(parts)


def moved(nodes: Moments, taken: np.ndarray, form: Form, given: np.ndarray) -> Moments:
    """Nodes of another form, whose columns `given` are the columns `taken` of these.

    The new form's slices must divide the old one's, whose neighbours are then pooled.
    """
    out = empty(form, nodes.shape)
    out.count[...] = nodes.count
    for name in ("mean", "sd", "nonfinite", "exponent"):
        getattr(out, name)[..., given] = getattr(nodes, name)[..., taken]
    if form.correlated:
        out.corr[..., given[:, None], given] = nodes.corr[..., taken[:, None], taken]

    def runs(values: np.ndarray) -> np.ndarray:
        return values.reshape(*values.shape[:-1], form.slices, nodes.form.slices // form.slices)

    counts = runs(nodes.slice_count)
    out.slice_count[...] = counts.sum(axis=-1)
    shares = (counts / np.maximum(out.slice_count, 1)[..., None])[..., None, :, :]
    with np.errstate(invalid="ignore"):
        parts = np.moveaxis(runs(nodes.slice_mean[..., taken, :]) * shares, -1, 0)
        out.slice_mean[..., given, :] = sum(parts[1:], parts[0])  # in one order on any processor
    out.slice_low[..., given, :] = runs(nodes.slice_low[..., taken, :]).min(axis=-1)
    out.slice_high[..., given, :] = runs(nodes.slice_high[..., taken, :]).max(axis=-1)
    return out
