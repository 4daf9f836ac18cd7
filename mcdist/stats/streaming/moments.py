"""Statistics of a stretch of samples, in a form that merges.

Spread is held as standard deviations and correlations, not as sums of squares, so that nothing
overflows before the samples themselves do. Merging uses only correctly rounded, elementwise
operations: a node gets the same bits whether it is merged alone or among thousands.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

# Deviations within these bounds can be squared and summed as they are.
_TINY, _HUGE = 1e-100, 1e100


@dataclass(frozen=True)
class Form:
    """Which statistics a node holds, and where they lie in its row of numbers.

    Each batch is cut into `slices` consecutive runs of samples, and slice j of a node pools
    slice j of its batches. For independent samples this gives many block means and block
    extremes even from one batch, which serve for paired errors and for judging tails.
    """

    columns: int
    slices: int = 1
    correlated: bool = True

    @cached_property
    def fields(self) -> dict[str, tuple[slice, tuple[int, ...]]]:
        p, s = self.columns, self.slices
        shapes: dict[str, tuple[int, ...]] = {"count": (), "slice_count": (s,)}
        shapes |= dict.fromkeys(("mean", "sd", "nonfinite", "exponent"), (p,))
        shapes |= dict.fromkeys(("slice_mean", "slice_low", "slice_high"), (p, s))
        shapes["corr"] = (p, p) if self.correlated else (0, 0)
        ends = list(itertools.accumulate(map(math.prod, shapes.values()), initial=0))
        return {
            name: (slice(ends[i], ends[i + 1]), shape)
            for i, (name, shape) in enumerate(shapes.items())
        }

    @property
    def width(self) -> int:
        return self.fields["corr"][0].stop


class _Field:
    """A named, writable view of part of each node's row."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, moments: Moments, owner: type | None = None) -> np.ndarray:
        where, shape = moments.form.fields[self.name]
        return moments.data[..., where].reshape(moments.shape + shape)


@dataclass(frozen=True, eq=False)
class Moments:
    """An array of nodes. With p columns and s slices, each attribute has the array's shape plus:

    count ()
        Samples in the node. A node of none is the identity of `merge`.
    mean, sd (p,)
        `sd` divides by the count. Both are NaN or infinite if any sample was.
    nonfinite (p,)
        How many samples were NaN or infinite.
    exponent (p,)
        The true values are the stored ones times 2**exponent. Zero except for weights.
    slice_count (s,), and slice_mean, slice_low, slice_high (p, s)
        An empty slice has mean 0, low +inf and high -inf.
    corr (p, p)
        Correlations, 0 beside a constant column. Empty unless `form.correlated`.
    """

    form: Form
    data: np.ndarray

    count = _Field()
    slice_count = _Field()
    mean = _Field()
    sd = _Field()
    nonfinite = _Field()
    exponent = _Field()
    slice_mean = _Field()
    slice_low = _Field()
    slice_high = _Field()
    corr = _Field()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape[:-1]

    @property
    def low(self) -> np.ndarray:
        return self.slice_low.min(axis=-1)

    @property
    def high(self) -> np.ndarray:
        return self.slice_high.max(axis=-1)

    def __getitem__(self, index: Any) -> Moments:
        index = index if isinstance(index, tuple) else (index,)
        return Moments(self.form, self.data[(*index, slice(None))])

    def total(self, axis: int = -1) -> Moments:
        """All the nodes along `axis`, merged in pairs until one is left."""
        nodes = Moments(self.form, np.moveaxis(self.data, axis % len(self.shape), 0))
        if nodes.shape[0] == 0:
            return empty(self.form, nodes.shape[1:])
        while (size := nodes.shape[0]) > 1:
            even = size - size % 2
            nodes = concatenate([merge(nodes[0:even:2], nodes[1:even:2]), nodes[even:]])
        return nodes[0]


def empty(form: Form, shape: tuple[int, ...]) -> Moments:
    """Nodes of no samples."""
    nodes = Moments(form, np.zeros((*shape, form.width)))
    nodes.slice_low[...] = np.inf
    nodes.slice_high[...] = -np.inf
    return nodes


def concatenate(parts: Sequence[Moments]) -> Moments:
    """Join arrays of nodes along their first axis."""
    return Moments(parts[0].form, np.concatenate([part.data for part in parts]))


@lru_cache(maxsize=64)
def slice_bounds(size: int, slices: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each slice of a batch starts, and its length."""
    used = min(size, slices)
    edges = np.arange(used + 1) * size // used
    return edges[:-1], np.diff(edges).astype(float)


def measure(form: Form, values: np.ndarray, overwrite: bool = False) -> Moments:
    """One node for each batch in `values`, C-ordered float64 of shape (..., columns, samples)."""
    size = values.shape[-1]
    starts, lengths = slice_bounds(size, form.slices)
    used = len(starts)
    out = empty(form, values.shape[:-2])
    out.count[...] = size
    out.slice_count[..., :used] = lengths
    with np.errstate(all="ignore"):
        low = out.slice_low[..., :used] = np.minimum.reduceat(values, starts, axis=-1)
        high = out.slice_high[..., :used] = np.maximum.reduceat(values, starts, axis=-1)
        spread = high.max(axis=-1) - low.min(axis=-1)
        # Deviations from the first sample are exact for data such as 1e9 + 1e-3 x noise.
        pivot = values[..., :1].copy()
        unit: Any = 1.0
        if ((spread < _HUGE) & ((spread > _TINY) | (spread == 0))).all():
            deviations = np.subtract(values, pivot, out=values if overwrite else None)
        else:
            out.nonfinite[...] = size - np.isfinite(values).sum(axis=-1)
            pivot = np.where(np.isfinite(pivot), pivot, 0.0)
            reach = np.maximum(np.abs(low), np.abs(high)).max(axis=-1, keepdims=True)
            usual = (spread < _HUGE) & ((spread > _TINY) | (spread == 0))
            unit = np.where(usual[..., None], 1.0, np.ldexp(0.5, np.frexp(reach)[1]))
            deviations = values / unit - pivot / unit
        sums = np.add.reduceat(deviations, starts, axis=-1)
        shift = sums.sum(axis=-1, keepdims=True) / size
        out.slice_mean[..., :used] = pivot + sums / lengths * unit
        out.mean[...] = (pivot + shift * unit)[..., 0]
        cross = form.correlated and form.columns > 1
        if cross:
            deviations -= shift
            products = deviations @ deviations.swapaxes(-1, -2) / size
            sd = np.sqrt(products.diagonal(0, -1, -2))[..., None]
            inverse = _inverse(sd)
            out.corr[...] = products * (inverse * inverse.swapaxes(-1, -2))
        else:
            squares = np.square(deviations, out=deviations).sum(axis=-1, keepdims=True)
            sd = np.sqrt(np.maximum(squares / size - shift * shift, 0.0))
            if form.correlated:
                out.corr[...] = sd > 0
        out.sd[...] = (sd * unit)[..., 0]
    return out


def merge(a: Moments, b: Moments) -> Moments:
    """The nodes that pool `a` and `b`, element by element. The order affects rounding."""
    out = Moments(a.form, np.empty(a.data.shape))
    with np.errstate(all="ignore"):
        left, right = _on_one_scale(a, b)
        count = out.count[...] = a.count + b.count
        wa, wb = (a.count / count)[..., None], (b.count / count)[..., None]
        out.mean[...] = _blend(left.mean, right.mean, wb)
        out.nonfinite[...] = a.nonfinite + b.nonfinite
        out.exponent[...] = left.exponent

        gap = right.mean - left.mean
        unit = np.maximum(np.maximum(left.sd, right.sd), np.abs(gap))
        unit[unit == 0] = 1.0
        sa, sb = left.sd / unit * np.sqrt(wa), right.sd / unit * np.sqrt(wb)
        between = gap / unit * np.sqrt(wa * wb)
        sd = np.sqrt(sa * sa + sb * sb + between * between)
        out.sd[...] = sd * unit
        if a.form.correlated:
            inverse = _inverse(sd)
            out.corr[...] = (
                a.corr * _outer(sa * inverse)
                + b.corr * _outer(sb * inverse)
                + _outer(between * inverse)
            )

        slice_count = out.slice_count[...] = a.slice_count + b.slice_count
        share = (b.slice_count / np.maximum(slice_count, 1))[..., None, :]
        out.slice_mean[...] = _blend(left.slice_mean, right.slice_mean, share)
        np.minimum(left.slice_low, right.slice_low, out=out.slice_low)
        np.maximum(left.slice_high, right.slice_high, out=out.slice_high)
    for nothing, other in ((a.count == 0, b), (b.count == 0, a)):
        if nothing.any():
            out.data[nothing] = other.data[nothing]
    return out


def rescaled(nodes: Moments, exponent: np.ndarray | float) -> Moments:
    """The same nodes, expressed with another `exponent`."""
    out = Moments(nodes.form, nodes.data.copy())
    shift = np.clip(nodes.exponent - exponent, -4096, 4096).astype(np.int32)
    with np.errstate(over="ignore", under="ignore"):
        for field in (out.mean, out.sd):
            np.ldexp(field, shift, out=field)
        for field in (out.slice_mean, out.slice_low, out.slice_high):
            np.ldexp(field, shift[..., None], out=field)
    out.exponent[...] = exponent
    return out


def _on_one_scale(a: Moments, b: Moments) -> tuple[Moments, Moments]:
    if np.array_equal(a.exponent, b.exponent):
        return a, b
    exponent = np.maximum(a.exponent, b.exponent)
    return rescaled(a, exponent), rescaled(b, exponent)


def _blend(a: np.ndarray, b: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The mean that gives `b` this share: exact for equal values, and infinite if one is."""
    mean = a + (b - a) * share
    finite = np.isfinite(mean)
    return mean if finite.all() else np.where(finite, mean, a * (1 - share) + b * share)


def _inverse(x: np.ndarray) -> np.ndarray:
    return np.where(x == 0, 0.0, 1 / x)


def _outer(x: np.ndarray) -> np.ndarray:
    return x[..., :, None] * x[..., None, :]
