"""Units, labels and masks: what a value says of its numbers that a plain array would lose.

A meaning is a list of readings, the strictest first. That of an output is the readings that fit all
its samples, which does not depend on how they were split among tasks. If only a loose one is left,
`caution` and `refusal` say what the user must hear.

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
# How the loose readings begin.
_ANY_ORDER, _ANY_LABELS, _SOME_PLAIN = "any order of ", "any labels", "plain numbers or "
_REMEDY = (
    "Put labels in one order, as with .reindex(labels). If position is what you mean, return a "
    "plain array, as from .to_numpy()."
)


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
    """The meaning of a list within one sample, from that of each of its parts."""
    every = [meaning.split(_OR) for meaning in meanings]
    if not (parts := [part for part in every if part[0]]):
        return ""
    if len(units := {part[-1] for part in parts}) == 1 and min(units).startswith(_SOME_PLAIN):
        return _OR.join([", ".join(part[0] or "a plain number" for part in every), *units])
    loose = (_ANY_ORDER, _ANY_LABELS, _SOME_PLAIN)
    strict = [[one for one in part if not one.startswith(loose)] or part for part in parts]
    readings = [", ".join(part[end] for part in strict) for end in (0, -1)]
    if any(part[-1].startswith(_ANY_LABELS) for part in parts):
        for start in (_ANY_ORDER, _ANY_LABELS):
            own = (next((one for one in part if one.startswith(start)), part[0]) for part in parts)
            readings.append(start + ", ".join(own).removeprefix(start))
    return _OR.join(dict.fromkeys(readings))


def agreed(name: str, meanings: Iterable[str]) -> str:
    """The readings that fit all an output's samples. A plain array fits any labels."""
    shared: list[str] = []
    distinct = dict.fromkeys(meanings)
    for meaning in filter(None, distinct):
        readings = meaning.split(_OR)
        if shared and set(shared).isdisjoint(readings):
            raise OutputError(
                f"Output {name!r} has {shared[0]} in one sample and {readings[0]} in another, so "
                "its numbers cannot be averaged by position. Convert quantities to one unit, as "
                f"with .to('m'). {_REMEDY}"
            )
        shared = [reading for reading in readings if reading in shared or not shared]
    if "" in distinct and shared and shared[-1].startswith(_SOME_PLAIN):
        return shared[-1]
    return _OR.join(shared)


def refusal(name: str, meaning: str) -> OutputError | None:
    """The error for an output whose samples all have the same labels, but not in one order.

    A few samples can be so by chance when each picks some labels out of many.
    """
    if not meaning.startswith(_ANY_ORDER):
        return None
    labels = meaning.split(_OR)[0].removeprefix(_ANY_ORDER)
    return OutputError(
        f"Output {name!r} has {labels} in an order that changes from sample to sample, so "
        f"averages by position would mix them up. {_REMEDY}"
    )


def caution(name: str, meaning: str) -> str:
    """Words on what was assumed of an output whose samples did not all mean the same, if any."""
    if meaning.startswith(_SOME_PLAIN):
        return (
            f"Output {name!r} has {meaning.removeprefix(_SOME_PLAIN)} in some samples and plain "
            "numbers in others, which were taken to be in that unit. Give every sample its unit, "
            "even a 0 or a NaN."
        )
    if meaning.startswith((_ANY_ORDER, _ANY_LABELS)):
        return (
            f"The labels of output {name!r} differ from sample to sample, and its numbers were "
            f"averaged by position. {_REMEDY}"
        )
    return ""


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
        return _labels(axes, () if lead else _by_position(value))
    if hasattr(type(value), "indexes") and hasattr(type(value), "dims"):
        indexes = value.indexes
        dims = value.dims[lead:]
        return _labels([indexes[dim].tolist() if dim in indexes else dim for dim in dims])
    if (unit := unit_of(value)) is None:
        return value.meaning if type(value) is Meant else ""
    words = f"the unit {str(unit)!r}"
    return words if str(unit) in ("", "dimensionless") else f"{words}{_OR}{_SOME_PLAIN}{words}"


def _labels(axes: list[Any], by_position: Iterable[str] = ()) -> str:
    """The readings of axes that are each a list of labels, or a name."""
    if not axes:
        return ""
    sets = [sorted(axis, key=str) if isinstance(axis, list) else axis for axis in axes]
    exact, unordered = (f"the labels {' by '.join(map(str, one))}" for one in (axes, sets))
    return _OR.join([exact, *by_position, _ANY_ORDER + unordered, _ANY_LABELS])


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
