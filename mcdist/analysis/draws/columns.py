"""Labelled variables as named columns, read a slab at a time so that they may exceed memory."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mcdist.analysis.draws.inputs import chain_lengths
from mcdist.errors import spelt
from mcdist.stats.chains.series import Series

SLAB_VALUES = 2**23
"""Values read at once, unless one column has more."""

_GROUP_VALUES = 2**17  # values worked on at once, which keeps the temporaries in the cache


def row_names(name: Any, labels: Sequence[Sequence[Any]]) -> list[str]:
    """`name`, or `name[0, 1]` and so on in C order, from the labels along each axis."""
    if not labels:
        return [str(name)]
    texts = [[spelt(str(label)) for label in axis] for axis in labels]
    return [f"{name}[{', '.join(index)}]" for index in itertools.product(*texts)]


@dataclass(frozen=True)
class Source:
    """The draws of one variable. `read(key)` gives an array for slices of (chain, draw, ...)."""

    name: str
    labels: Sequence[Sequence[Any]]
    lengths: np.ndarray
    read: Callable[[tuple[slice, ...]], Any]
    is_bool: bool = False

    @property
    def names(self) -> list[str]:
        return row_names(self.name, self.labels)

    def series(self) -> Iterator[Series]:
        """Its columns in C order, a few at a time."""
        draws = max(1, len(self.lengths) * int(self.lengths.max(initial=0)))
        group = max(1, _GROUP_VALUES // draws)
        # Once glibc has seen a large block freed, it keeps each group's temporaries for the next
        # instead of faulting them in again, which is a sixth of a summary's time.
        np.empty(2**24, np.uint8)
        for key in _slabs([len(axis) for axis in self.labels], max(1, SLAB_VALUES // draws)):
            slab = np.asarray(self.read((slice(None), slice(None), *key)))
            slab = slab.reshape(*slab.shape[:2], math.prod(slab.shape[2:]))
            for first in range(0, slab.shape[2], group):
                yield Series.of(slab[..., first : first + group], self.lengths)


def sources(draws: xr.Dataset) -> list[Source]:
    """A source for each variable of a Dataset from `as_dataset`, less those with no elements."""
    lengths = chain_lengths(draws)
    return [
        Source(
            str(name),
            [_labels(variable, dim) for dim in variable.dims[2:]],
            lengths,
            variable.variable.__getitem__,
            variable.dtype == bool,
        )
        for name, variable in draws.data_vars.items()
        if math.prod(variable.shape[2:])
    ]


def _labels(variable: xr.DataArray, dim: Any) -> Sequence[Any]:
    index = variable.indexes.get(dim)
    return list(index) if index is not None and index.is_unique else range(variable.sizes[dim])


def _slabs(shape: list[int], most: int) -> Iterator[tuple[slice, ...]]:
    """Slices that cover an array in C order, each with at most `most` elements."""
    if not shape:
        yield ()
    elif (inner := math.prod(shape[1:])) <= most:
        for first in range(0, shape[0], most // inner):
            yield (slice(first, first + most // inner),)
    else:
        for first in range(shape[0]):
            yield from ((slice(first, first + 1), *rest) for rest in _slabs(shape[1:], most))
