"""The value of one output as an array, or the reason why it cannot be one."""

from __future__ import annotations

import math
from collections import deque
from typing import Any

import numpy as np

from mcdist.errors import OutputError
from mcdist.records.meanings import agreed, is_masked, magnitude, meaning_of, meant, side_by_side

READY = frozenset(map(np.dtype, (float, bool, np.int64)))
NUMBERS = frozenset({float, int, bool, *(np.dtype(code).type for code in "?bBhHiIlLqQfd")})
SEQUENCES = (list, tuple, deque)


def as_array(name: str, value: Any, lead: int = 1) -> np.ndarray:
    """One output as an array of bools, integers or floats. Its first `lead` axes count samples."""
    if type(value) is np.ndarray and value.dtype in READY:
        return value
    array = as_output(name, value, lead)
    if array.dtype.kind == "O":
        raise OutputError(
            f"Output {name!r} holds strings, which only IID and Chains count as categories. "
            "Return a bool for each category that matters, such as label == 'a'."
        )
    return array


def as_output(name: str, value: Any, lead: int = 1) -> np.ndarray:
    """As `as_array`, but strings are let through, in an array of objects."""
    kind, meaning = type(value), ""
    if kind is np.ndarray:
        if value.dtype in READY:
            return value
    elif isinstance(value, str):  # NumPy would cut an enumeration's member short
        return np.array(str.__str__(value), object)
    elif isinstance(value, SEQUENCES):
        if not NUMBERS.issuperset(map(type, value)):
            return _from_parts(name, value, lead)
    elif kind not in NUMBERS:
        if is_masked(value):
            raise _masked(name)
        if value is None and lead:
            raise OutputError(f"Output {name!r} is None. Is a return statement missing?")
        value, meaning = magnitude(value), meaning_of(value, lead)
    try:
        array = np.asarray(value)
    except ValueError:
        raise _ragged(name) from None
    if array.dtype not in READY:
        array = _converted(name, array, lead)
    return meant(array, meaning) if meaning else array


def _from_parts(name: str, parts: Any, lead: int) -> np.ndarray:
    """A list of arrays, quantities, strings or the like."""
    if set(map(type, parts)) <= {str, np.str_}:
        return np.array([*map(str, parts)], object)
    if NUMBERS.issuperset(type(part) for part in parts if part is not None):
        return np.array(parts, float)
    arrays = []
    for part in parts:
        if is_masked(part) and not np.any(part.mask):
            part = part.filled(0)
        arrays.append(as_output(name, math.nan if part is None else part, max(lead - 1, 0)))
    if len({array.shape for array in arrays}) > 1:
        raise _ragged(name)
    if len({array.dtype.kind == "O" for array in arrays}) > 1:
        raise mixed(name)
    meanings = [getattr(array, "meaning", "") for array in arrays]
    meaning = agreed(name, meanings) if lead else side_by_side(meanings)
    return meant(np.stack([np.asarray(array) for array in arrays]), meaning)


def _converted(name: str, array: np.ndarray, lead: int) -> np.ndarray:
    kind = array.dtype.kind
    if kind in "UT":
        return array.astype(object)
    if kind == "O" and array.size:
        return _from_objects(name, array, lead)
    if kind == "c":
        raise OutputError(
            f"Output {name!r} has complex numbers in a place where they cannot be split. Return "
            "one complex array, or its real and imaginary parts as two outputs."
        )
    if kind not in "biuf":
        raise _not_numbers(name, array)
    # Files hold neither half nor extended precision.
    if kind == "f" and array.itemsize not in (4, 8):
        return array.astype(np.float32 if array.itemsize < 4 else np.float64)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _from_objects(name: str, array: np.ndarray, lead: int) -> np.ndarray:
    """Strings, or numbers among which None is NaN."""
    items = array.ravel().tolist()
    kinds = set(map(type, items))
    if strings := {kind for kind in kinds if issubclass(kind, str)}:
        if strings != kinds:
            raise mixed(name)
        if kinds == {str}:
            return array
        return np.array([str.__str__(item) for item in items], object).reshape(array.shape)
    if {kind.__name__ for kind in kinds - NUMBERS} in ({"NoneType"}, {"NAType"}):
        numbers = [item if type(item) in NUMBERS else math.nan for item in items]
        return np.array(numbers, float).reshape(array.shape)
    if any(map(is_masked, items)):
        raise _masked(name)
    if kinds & {list, tuple, np.ndarray} and len(set(map(np.shape, items))) > 1:
        raise _ragged(name)
    raise _not_numbers(name, array)


def _not_numbers(name: str, array: np.ndarray) -> OutputError:
    odd = (item for item in array.flat if not isinstance(item, int | float | np.number))
    held = next((type(item).__name__ for item in odd), "Python objects")
    hints = {
        "Python objects": " Convert it with .astype(float).",
        "void": " Return the fields of a structured array as a dict.",
    }
    return OutputError(
        f"Output {name!r} holds {held}, but an output must be a number, a string, an array of "
        f"either or a dict of these, with integers of at most 64 bits.{hints.get(held, '')}"
    )


def _masked(name: str) -> OutputError:
    return OutputError(
        f"Output {name!r} is or holds a masked array, whose mask would be lost. "
        "Return .filled(value)."
    )


def _ragged(name: str) -> OutputError:
    return OutputError(
        f"Output {name!r} is ragged: its parts differ in shape. Pad them to one length, return "
        "summaries such as their lengths and means, or return a dict with an array for each part."
    )


def mixed(name: str) -> OutputError:
    return OutputError(
        f"Output {name!r} holds both strings and numbers or None. Return numbers and strings as "
        "separate outputs, and a string such as 'none' where no category applies."
    )
