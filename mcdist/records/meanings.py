"""Units, labels and masks: what a value says of its numbers that a plain array would lose.

Other libraries' types are known by their attributes, so that none is imported.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from mcdist.errors import OutputError

_LONGEST = 120  # characters of a meaning, beyond which a hash stands for the rest


class Meant(np.ndarray):
    """An array that carries its unit or its labels, in words, through slicing and arithmetic."""

    meaning = ""

    def __array_finalize__(self, source: Any) -> None:
        self.meaning = getattr(source, "meaning", "")


def meant(array: np.ndarray, meaning: str) -> np.ndarray:
    """`array` with this meaning, or as it is if there is none."""
    if not meaning:
        return array
    if len(meaning) > _LONGEST:
        meaning = f"{meaning[:80]}... ({hashlib.sha256(meaning.encode()).hexdigest()[:12]})"
    marked = array.view(Meant)
    marked.meaning = meaning
    return marked


def agreed(name: str, meanings: Iterable[str]) -> str:
    """The one meaning of all an output's samples. A plain number or array fits any."""
    first, second, *_ = *filter(None, dict.fromkeys(meanings)), "", ""
    if second:
        raise OutputError(
            f"Output {name!r} has {first} in one sample and {second} in another, so its numbers "
            "cannot be averaged by position. Convert quantities to one unit, as with .to('m'), and "
            "put labels in one order, as with .reindex(labels). If position is what you mean, "
            "return a plain array."
        )
    return first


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
    elif hasattr(type(value), "indexes") and hasattr(type(value), "dims"):
        indexes = value.indexes
        axes = [indexes[dim].tolist() if dim in indexes else dim for dim in value.dims[lead:]]
    elif (unit := unit_of(value)) is not None:
        return f"the unit {str(unit)!r}"
    else:
        return value.meaning if type(value) is Meant else ""
    return f"the labels {' by '.join(map(str, axes))}" if axes else ""
