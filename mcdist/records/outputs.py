"""What a user's function may return, and how its outputs become columns of numbers."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from mcdist.errors import OutputError

Arrays = dict[str, np.ndarray]

RESERVED = ("chain", "draw", "batch", "batch_size", "batch_start")

_READY = frozenset(map(np.dtype, (float, bool, np.int64)))


def check_name(name: Any, what: str = "output") -> None:
    """Refuse a name that xarray, netCDF or Zarr would lose or misread."""
    if not isinstance(name, str):
        fault = "it is not a string"
    elif name in RESERVED:
        fault = f"mcdist reserves {', '.join(RESERVED)} for its own dimensions"
    elif not name or name != name.strip() or not name.isprintable():
        fault = "it is empty, has a space at one end, or has a control character"
    elif "/" in name or "\\" in name:
        fault = "files read a slash as a folder"
    elif name.startswith((".", "__", "_nc")) or name == "zarr.json":
        fault = "netCDF or Zarr reserves it"
    elif len(name.encode()) > 200:
        fault = "it is longer than 200 bytes"
    else:
        return
    raise OutputError(f"The {what} name {name!r} cannot be used: {fault}. Choose another name.")


def as_array(name: str, value: Any) -> np.ndarray:
    """One output as an array of bools, integers or floats."""
    if type(value) is np.ndarray and value.dtype in _READY:
        return value
    # Not `np.ma`, which would be imported just for this.
    if isinstance(value, getattr(sys.modules.get("numpy.ma"), "MaskedArray", ())):
        raise OutputError(
            f"Output {name!r} is a masked array, whose mask would be lost. Return .filled(value)."
        )
    try:
        array = np.asarray(value)
    except ValueError:
        raise OutputError(
            f"Output {name!r} is ragged: its parts differ in shape. "
            "Return a dict, with one array for each part."
        ) from None
    if array.dtype.kind == "c":
        raise OutputError(
            f"Output {name!r} is complex. Return its real and imaginary parts as two outputs."
        )
    if array.dtype.kind not in "biuf":
        odd = (item for item in array.flat if not isinstance(item, int | float | np.number))
        held = next((type(item).__name__ for item in odd), "Python objects")
        hints = {
            "NoneType": " Is a return statement missing?",
            "Python objects": " Convert it with .astype(float).",
            "void": " Return the fields of a structured array as a dict.",
        }
        hint = hints.get(held, "")
        raise OutputError(
            f"Output {name!r} holds {held}, but an output must be a number, an array of numbers "
            f"or a dict of these, with integers of at most 64 bits.{hint}"
        )
    # Files hold neither half nor extended precision.
    if array.dtype.kind == "f" and array.itemsize not in (4, 8):
        return array.astype(np.float32 if array.itemsize < 4 else np.float64)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def named(output: Any) -> Mapping[str, Any]:
    """An output as a mapping. An unnamed output is `x`.

    A named tuple gives its fields, and a pandas table or series labelled by strings its labels.
    """
    if isinstance(output, Mapping):
        return output
    if isinstance(output, tuple) and hasattr(output, "_asdict"):
        return output._asdict()
    if type(output) is not np.ndarray and _is_pandas(output):
        names = output.keys()
        if names.inferred_type == "string" and names.is_unique:
            return dict(output.items())
    return {"x": output}


def _is_pandas(value: Any) -> bool:
    return hasattr(type(value), "iloc") and hasattr(value, "axes")


def snapshot(output: Any) -> Any:
    """A copy of one sample's output that later changes in place cannot reach."""
    kind = type(output)
    if kind is float or kind is int or kind is bool or isinstance(output, np.generic):
        return output
    if kind is np.ndarray:
        return output.copy()
    return {
        name: value if type(value) is float else as_array(name, value).copy()
        for name, value in named(output).items()
    }


def stack(rows: Sequence[Any]) -> Arrays:
    """Samples from `snapshot`, as one array an output with the samples along axis 0."""
    if not any(type(row) is dict for row in rows):
        return {"x": _stack_one("x", rows)}
    mappings = [named(row) for row in rows]
    names = list(mappings[0])
    for mapping in mappings:
        if list(mapping) != names:  # order too, or whether it is refused would depend on the tasks
            raise _names_changed(names, list(mapping))
    return {name: _stack_one(name, [row[name] for row in mappings]) for name in names}


def _stack_one(name: str, values: Sequence[Any]) -> np.ndarray:
    try:
        array = np.array(values)
    except ValueError:
        first, *others = dict.fromkeys(np.shape(value) for value in values)
        raise _shape_changed(name, first, others[0]) from None
    return as_array(name, array)


def _names_changed(before: Sequence[Any], after: Sequence[Any]) -> OutputError:
    return OutputError(
        f"The outputs' names changed from {list(before)} to {list(after)}. "
        "Return the same names, in the same order, every time."
    )


def _shape_changed(name: str, before: tuple[int, ...], after: tuple[int, ...]) -> OutputError:
    return OutputError(
        f"The shape of output {name!r} changed from {before} to {after}. "
        "Every sample must have the same shape: pad it, or return summaries of it."
    )


@cache
def _type_name(dtype: np.dtype) -> str:
    # NumPy works the name out in Python each time, which shows in a loop over batches.
    return dtype.name


@dataclass(frozen=True)
class Variable:
    """One named output: the shape of a sample, and its type."""

    name: str
    shape: tuple[int, ...]
    dtype: str

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True)
class Layout:
    """Variables side by side, each flattened in C order, as the columns of one table."""

    variables: tuple[Variable, ...] = ()

    @classmethod
    def of(cls, arrays: Mapping[str, Any], lead: int) -> Layout:
        """The layout of arrays whose first `lead` axes count chains and samples."""
        return cls(
            tuple(
                Variable(name, tuple(array.shape[lead:]), _type_name(array.dtype))
                for name, array in arrays.items()
            )
        )

    @cached_property
    def columns(self) -> dict[str, slice]:
        """The columns that each variable takes."""
        spans, start = {}, 0
        for variable in self.variables:
            spans[variable.name] = slice(start, start + variable.size)
            start += variable.size
        return spans

    @property
    def size(self) -> int:
        return sum(variable.size for variable in self.variables)

    @property
    def nbytes(self) -> int:
        """The bytes of one sample."""
        return sum(v.size * np.dtype(v.dtype).itemsize for v in self.variables)

    def validate(self) -> None:
        if not self.variables:
            raise OutputError("The function returned an empty dict: there is nothing to record.")
        for variable in self.variables:
            check_name(variable.name)
            if variable.size == 0:
                raise OutputError(
                    f"Output {variable.name!r} is empty: its shape is {variable.shape}."
                )

    def join(self, other: Layout) -> Layout:
        """The layout that holds both. Types widen, but names and shapes must agree."""
        if self == other or not other.variables:
            return self
        if not self.variables:
            return other
        if list(self.columns) != list(other.columns):
            raise _names_changed(list(self.columns), list(other.columns))
        joined = []
        for a, b in zip(self.variables, other.variables, strict=True):
            if a.shape != b.shape:
                raise _shape_changed(a.name, a.shape, b.shape)
            joined.append(Variable(a.name, a.shape, np.result_type(a.dtype, b.dtype).name))
        return Layout(tuple(joined))

    def to_json(self) -> list[Any]:
        return [[v.name, list(v.shape), v.dtype] for v in self.variables]

    @classmethod
    def from_json(cls, data: list[Any]) -> Layout:
        return cls(tuple(Variable(name, tuple(shape), dtype) for name, shape, dtype in data))
