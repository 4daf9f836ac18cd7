"""What a user's function may return, and how its outputs become columns of numbers."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cache, cached_property
from operator import attrgetter
from typing import Any

import numpy as np

from mcdist.errors import OutputError
from mcdist.records import categories
from mcdist.records.meanings import Meant, agreed, caution, is_pandas, magnitude, meant
from mcdist.records.values import NUMBERS, READY, SEQUENCES, as_output, mixed
from mcdist.records.values import as_array as as_array

Arrays = dict[str, np.ndarray]

RESERVED = ("chain", "draw", "batch", "batch_size", "batch_start")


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


def named(output: Any) -> Mapping[str, Any]:
    """An output as a flat mapping of real values. An unnamed output is `x`.

    A named tuple or dataclass gives its fields, and a pandas table or series labelled by strings
    its labels. A dict or dataclass within these gives `outer.inner`, and a complex value
    `name.real` and `name.imag`.
    """
    flat: dict[str, Any] = {}
    for name, value in _fields(output).items():
        _flatten(flat, name, value)
    return flat


def _fields(output: Any) -> Mapping[str, Any]:
    if type(output) is np.ndarray or type(output) is list:
        return {"x": output}
    if isinstance(output, Mapping):
        return output
    if isinstance(output, tuple) and hasattr(output, "_asdict"):
        # SciPy's results add their private attributes, such as the data that were tested.
        own = getattr(output, "_fields", ())
        return {k: v for k, v in output._asdict().items() if k in own or not k.startswith("_")}
    if _is_record(output):
        return {field.name: getattr(output, field.name) for field in fields(output)}
    if is_pandas(output):
        names = output.keys()
        if names.inferred_type == "string" and names.is_unique:
            return dict(output.items())
    return {"x": output}


def _is_record(value: Any) -> bool:
    """Whether `value` is an instance of a dataclass that does not stand for an array."""
    kind = type(value)
    return hasattr(kind, "__dataclass_fields__") and not any(
        hasattr(kind, name) for name in ("__array__", "__array_interface__", "__getitem__")
    )


def _flatten(flat: dict[str, Any], name: str, value: Any) -> None:
    parts: Mapping[Any, Any] = {}
    if type(value) is np.ndarray:
        if value.dtype.kind == "c":
            parts = {"real": value.real, "imag": value.imag}
    elif type(value) in NUMBERS:
        pass
    elif isinstance(value, SEQUENCES):
        if not NUMBERS.issuperset(map(type, value)) and _is_complex(value):
            parts = {part: _part(value, part) for part in ("real", "imag")}
    elif isinstance(value, Mapping):
        parts = value
    elif _is_record(value):
        parts = _fields(value)
    elif _is_complex(value):
        parts = {part: _part(value, part) for part in ("real", "imag")}
    if parts:
        for key, part in parts.items():
            _flatten(flat, f"{name}.{key}", part)
    elif name in flat:
        raise OutputError(f"Two outputs are both called {name!r} once flattened. Rename one.")
    else:
        flat[name] = value


def _is_complex(value: Any) -> bool:
    if isinstance(value, SEQUENCES):
        return any(map(_is_complex, value))
    value = magnitude(value)
    return isinstance(value, complex) or getattr(getattr(value, "dtype", None), "kind", "") == "c"


def _part(value: Any, part: str) -> Any:
    """The real or the imaginary part, with any unit or labels."""
    if isinstance(value, SEQUENCES):
        return [_part(item, part) for item in value]
    if is_pandas(value):
        return value.map(attrgetter(part))
    return getattr(value, part, value)


def snapshot(output: Any) -> Any:
    """A copy of one sample's output that later changes in place cannot reach."""
    kind = type(output)
    if kind is float or kind in NUMBERS:
        return output
    if kind is np.ndarray and output.dtype in READY:
        return output.copy()
    row: dict[str, Any] = {}
    for name, value in (output if kind is dict else _fields(output)).items():
        if type(value) in NUMBERS:
            row[name] = value
        elif type(value) is np.ndarray and value.dtype in READY:
            row[name] = value.copy()
        elif type(value) in (list, tuple) and NUMBERS.issuperset(map(type, value)):
            row[name] = np.array(value)
        else:
            return {
                name: value if type(value) in NUMBERS else as_output(name, value, 0).copy()
                for name, value in named(output).items()
            }
    return row


def stack(rows: Sequence[Any]) -> Arrays:
    """Samples from `snapshot`, as one array an output with the samples along axis 0."""
    if dict not in set(map(type, rows)):
        return {"x": _stack_one("x", rows, bare=True)}
    mappings = [row if type(row) is dict else {"x": row} for row in rows]
    names = list(mappings[0])
    for mapping in mappings:
        if list(mapping) != names:  # order too, or whether it is refused would depend on the tasks
            raise _names_changed(names, list(mapping))
    return {name: _stack_one(name, [row[name] for row in mappings]) for name in names}


def _stack_one(name: str, values: Sequence[Any], bare: bool = False) -> np.ndarray:
    """One output's samples. Those that `snapshot` left `bare` have no unit or labels."""
    try:
        array = np.array(values)
    except ValueError:
        first, *others = dict.fromkeys(np.shape(value) for value in values)
        raise _shape_changed(name, first, others[0]) from None
    if array.dtype.kind == "O":  # NumPy leaves arrays with no axes as they are
        items = [item.item() if isinstance(item, np.ndarray) else item for item in array.flat]
        array = np.array(items, object).reshape(array.shape)
    array = as_output(name, array)
    if not bare and Meant in set(map(type, values)):
        return meant(array, agreed(name, (getattr(value, "meaning", "") for value in values)))
    return array


def _names_changed(before: Sequence[Any], after: Sequence[Any]) -> OutputError:
    hint = "None stands for one number, not for a dict, and what is ever complex must always be."
    if set(before) == set(after):
        hint = "Put a pandas object's labels in one order with .reindex(labels)."
    return OutputError(
        f"The outputs' names changed from {list(before)} to {list(after)}. "
        f"Return the same names, in the same order, every time. {hint}"
    )


def _shape_changed(name: str, before: tuple[int, ...], after: tuple[int, ...]) -> OutputError:
    return OutputError(
        f"The shape of output {name!r} changed from {before} to {after}. "
        "Every sample must have the same shape: pad it, or return summaries of it."
        + " None stands for one number: for an array, return one of NaN."
        * (() in (before, after))
    )


@cache
def _type_name(dtype: np.dtype) -> str:
    # NumPy works the name out in Python each time, which shows in a loop over batches.
    return dtype.name


@dataclass(frozen=True)
class Variable:
    """One named output: the shape of a sample, its type, and any unit, labels or categories."""

    name: str
    shape: tuple[int, ...]
    dtype: str
    meaning: str = ""
    categories: tuple[str, ...] = ()

    @classmethod
    def of(cls, name: str, array: Any, lead: int) -> Variable:
        labels = categories.checked(name, array.flat) if array.dtype.kind == "O" else ()
        meaning = array.meaning if type(array) is Meant else ""
        return cls(name, tuple(array.shape[lead:]), _type_name(array.dtype), meaning, labels)

    @property
    def size(self) -> int:
        """The columns that it takes."""
        return math.prod(self.shape) * (categories.WIDTH if self.categories else 1)

    def join(self, other: Variable) -> Variable:
        name = self.name
        if self.shape != other.shape:
            raise _shape_changed(name, self.shape, other.shape)
        if bool(self.categories) != bool(other.categories):
            raise mixed(name)
        return Variable(
            name,
            self.shape,
            np.result_type(self.dtype, other.dtype).name,
            agreed(name, (self.meaning, other.meaning)),
            categories.checked(name, self.categories + other.categories),
        )


@dataclass(frozen=True)
class Layout:
    """Variables side by side, each flattened in C order, as the columns of one table."""

    variables: tuple[Variable, ...] = ()

    @classmethod
    def of(cls, arrays: Mapping[str, Any], lead: int) -> Layout:
        """The layout of arrays whose first `lead` axes count chains and samples."""
        return cls(tuple(Variable.of(name, array, lead) for name, array in arrays.items()))

    @cached_property
    def has_categories(self) -> bool:
        return any(variable.categories for variable in self.variables)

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
        return sum(math.prod(v.shape) * np.dtype(v.dtype).itemsize for v in self.variables)

    def cautions(self) -> list[str]:
        """What was assumed of outputs whose units or labels differed between samples."""
        own = (v for v in self.variables if not v.name.startswith("("))  # and not a method's helper
        return [words for v in own if (words := caution(v.name, v.meaning))]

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
        return Layout(tuple(map(Variable.join, self.variables, other.variables)))

    def to_json(self) -> list[Any]:
        return [
            [v.name, list(v.shape), v.dtype]
            + ([v.meaning, *v.categories] if v.meaning or v.categories else [])
            for v in self.variables
        ]

    @classmethod
    def from_json(cls, data: list[Any]) -> Layout:
        return cls(
            tuple(
                Variable(name, tuple(shape), dtype, more[0] if more else "", tuple(more[1:]))
                for name, shape, dtype, *more in data
            )
        )
