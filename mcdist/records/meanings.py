"""Units, labels and masks: what a value says of its numbers that a plain array would lose.

Other libraries' types are known by their attributes, so that none is imported.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from mcdist.errors import OutputError

_LONGEST = 120  # characters of a meaning, beyond which a hash stands for the rest
_OR = "\n"  # parts the readings of a meaning that has several


class Meant(np.ndarray):
    """An array that carries its unit or its labels, in words, through slicing and arithmetic."""

    meaning = ""

    def __array_finalize__(self, source: Any) -> None:
        self.meaning = getattr(source, "meaning", "")


def meant(array: np.ndarray, meaning: str) -> np.ndarray:
    """`array` with this meaning, or as it is if there is none."""
    if not meaning:
        return array
    marked = array.view(Meant)
    marked.meaning = _OR.join(map(_shortened, meaning.split(_OR)))
    return marked


def _shortened(words: str) -> str:
    if len(words) <= _LONGEST:
        return words
    return f"{words[:80]}... ({hashlib.sha256(words.encode()).hexdigest()[:12]})"


def side_by_side(meanings: Iterable[str]) -> str:
    """The meaning of a list within one sample: all its parts' first readings, or all their last."""
    parts = [meaning.split(_OR) for meaning in meanings if meaning]
    return _OR.join(dict.fromkeys(", ".join(part[end] for part in parts) for end in (0, -1)))


def agreed(name: str, meanings: Iterable[str]) -> str:
    """The readings that fit all an output's samples. A plain number or array fits any."""
    shared: list[str] = []
    for meaning in filter(None, dict.fromkeys(meanings)):
        readings = meaning.split(_OR)
        if shared and set(shared).isdisjoint(readings):
            raise OutputError(
                f"Output {name!r} has {shared[0]} in one sample and {readings[0]} in another, so "
                "its numbers cannot be averaged by position. Convert quantities to one unit, as "
                "with .to('m'), and put labels in one order, as with .reindex(labels). If position "
                "is what you mean, return a plain array, as from .to_numpy()."
            )
        shared = [reading for reading in readings if reading in shared or not shared]
    return _OR.join(shared)


def is_pandas(value: Any) -> bool:
    """Whether `value` is a Series or a DataFrame."""
    return hasattr(type(value), "iloc") and hasattr(value, "axes")


def is_masked(value: Any) -> bool:
    """Whether `value` is a masked array of NumPy's or Astropy's."""
    return isinstance(value, np.ndarray) and hasattr(value, "mask") and hasattr(value, "filled")


def unit_of(value: Any) -> Any:
    """The unit of a quantity of Astropy's, Pint's or unyt's, or None."""
    if not hasattr(type(value), "to"):
        return None
    unit = getattr(value, "unit", None)
    return getattr(value, "units", None) if unit is None else unit


def magnitude(value: Any) -> Any:
    """A quantity's numbers in its own unit. Pint alone warns if NumPy takes them."""
    return value.magnitude if hasattr(type(value), "magnitude") else value


def meaning_of(value: Any, lead: int) -> str:
    """The unit of `value`, or the labels of all but its first `lead` axes, in words."""
    if is_pandas(value):
        axes = [axis.tolist() for axis in value.axes[lead:]]
        if not lead:
            return _OR.join([_labels(axes), *_by_position(value)])
    elif hasattr(type(value), "indexes") and hasattr(type(value), "dims"):
        indexes = value.indexes
        axes = [indexes[dim].tolist() if dim in indexes else dim for dim in value.dims[lead:]]
    elif (unit := unit_of(value)) is not None:
        return f"the unit {str(unit)!r}"
    else:
        return value.meaning if type(value) is Meant else ""
    return _labels(axes)


def _labels(axes: list[Any]) -> str:
    return f"the labels {' by '.join(map(str, axes))}" if axes else ""


def _by_position(value: Any) -> Iterator[str]:
    """Readings of pandas rows whose labels are mere row numbers, as after `nlargest` or `tail`."""
    index, table = value.index, value.ndim > 1
    if index.name is not None or index.dtype.kind != "i":
        return
    columns = list(value.items()) if table else [(value.name, value)]
    if any(name in ("count", "proportion") for name, _ in columns):
        return  # value_counts sorts unasked, and its labels are the values counted
    of = f" of {value.columns.tolist()}" if table else ""
    if getattr(index, "step", 0) == 1:
        yield f"consecutive rows{of}"
    for name, column in columns:
        rises, falls = column.is_monotonic_increasing, column.is_monotonic_decreasing
        if table and rises and falls:
            continue  # a constant column says nothing of the others' order
        for way, holds in (("rising", rises), ("falling", falls)):
            if holds:
                yield f"rows{of} in {way} order" + f" of {name!r}" * table
