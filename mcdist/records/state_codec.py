"""A chain's state as bytes that hold plain data only, so that reading them never runs code.

The bytes are a JSON description, a zero byte, and then each array in NumPy's .npy format.
"""

from __future__ import annotations

import dataclasses
import io
import json
from collections import Counter, OrderedDict, deque
from collections.abc import Mapping
from fractions import Fraction
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds

from mcdist.errors import StoreError
from mcdist.records import foreign_state

_PLAIN = (type(None), bool, str)
_MAPPINGS: dict[str, type] = {"dict": dict, "counter": Counter, "ordered": OrderedDict}
_MAPPING_TAGS = {kind: tag for tag, kind in _MAPPINGS.items()}


def type_name(kind: type) -> str:
    # Not the module: one file has different module names as a script and under `mcdist run`.
    return kind.__qualname__


def is_record_type(kind: type) -> bool:
    """Whether instances are nothing but named fields: a named tuple or a dataclass."""
    return dataclasses.is_dataclass(kind) or (issubclass(kind, tuple) and hasattr(kind, "_fields"))


def encode(value: Any, types: Mapping[str, type]) -> bytes:
    """`value` as bytes. `types` holds the named tuples and dataclasses that `decode` will have."""
    arrays: list[tuple[dict[str, Any], np.ndarray]] = []
    seen: dict[int, int] = {}

    def describe(item: Any) -> Any:
        kind = type(item)
        if kind in _PLAIN or (kind is float and item - item == 0):
            return item
        if kind is int:  # Python refuses to read very long decimal integers
            return item if item.bit_length() <= 1024 else {"int": hex(item)}
        if kind is Fraction:
            return {"fraction": [describe(item.numerator), describe(item.denominator)]}
        if kind is range:
            return {"range": [item.start, item.stop, item.step]}
        if kind is float:
            return {"float": repr(item)}
        if kind is complex:
            return {"complex": repr(item)}
        if kind is bytes:
            return {"bytes": item.hex()}
        if kind is tuple:
            return {"tuple": [describe(part) for part in item]}
        if isinstance(item, np.generic) and item.dtype.char in "?bhilqBHILQefdFD":
            return {"number": [item.dtype.str, item.tobytes().hex()]}
        if isinstance(item, np.generic) and not item.dtype.hasobject:
            arrays.append(({"scalar": None}, np.array(item)))
            return arrays[-1][0]
        known = types.get(type_name(kind)) is kind
        if known and isinstance(item, tuple):
            return {"named": [type_name(kind), [describe(part) for part in item]]}
        if isinstance(item, tuple) and (name := foreign_state.tuple_name(kind)):
            return {"library": [*name, [describe(part) for part in item]]}
        if found := foreign_state.from_jax(item):
            return {found[0]: [describe(part) for part in found[1]]}
        # What can change in place must come back as one object, however often it is held.
        if id(item) in seen:
            return {"same": seen[id(item)]}
        seen[id(item)] = len(seen)
        if kind is np.ndarray and not item.dtype.hasobject:
            arrays.append(({"array": None}, item))
            return arrays[-1][0]
        if parts := foreign_state.from_torch(item):
            return {"torch": [describe(part) for part in parts]}
        if kind is list:
            return {"list": [describe(part) for part in item]}
        if kind is deque:
            return {"deque": [item.maxlen, [describe(part) for part in item]]}
        if kind in _MAPPING_TAGS:
            return {_MAPPING_TAGS[kind]: [[describe(k), describe(v)] for k, v in item.items()]}
        if kind is SimpleNamespace:
            return {"namespace": {name: describe(part) for name, part in vars(item).items()}}
        if known:
            fields = {f.name: getattr(item, f.name) for f in dataclasses.fields(item)}
            fields |= getattr(item, "__dict__", {})
            return {"record": [type_name(kind), {k: describe(v) for k, v in fields.items()}]}
        why = " (a set's order would not survive)" if isinstance(item, set | frozenset) else ""
        raise StoreError(
            f"The chain's state holds a {kind.__name__}, which a store cannot keep without "
            f"pickle{why}. Build the state from numeric arrays, numbers, strings, lists, tuples, "
            "dicts, named tuples and your own dataclasses, or run without a store."
        )

    try:
        return _save(describe(value), arrays)
    except RecursionError:
        raise StoreError("The chain's state is nested too deeply for a store to keep.") from None
    finally:
        arrays.clear()  # `describe` refers to itself, and would hold them until a collection


def _regions(arrays: list[np.ndarray]) -> dict[int, tuple[int, int, int]]:
    """For each array that must keep its strides: its region's number, address and length.

    Arrays that overlap must go on sharing their memory. The order of one alone in memory affects
    the rounding of its sums, and is kept unless that takes far more room.
    """
    if all(array.base is None and array.flags.forc for array in arrays):
        return {}
    groups: list[tuple[list[int], list[int]]] = []
    for (lo, hi), i in sorted((byte_bounds(a), i) for i, a in enumerate(arrays) if a.size):
        if not groups or lo >= groups[-1][0][1]:
            groups.append(([lo, hi], []))
        groups[-1][0][1] = max(groups[-1][0][1], hi)
        groups[-1][1].append(i)
    found: dict[int, tuple[int, int, int]] = {}
    for (lo, hi), members in groups:
        one = arrays[members[0]]
        if len(members) > 1 or (not one.flags.forc and hi - lo <= 16 * one.nbytes):
            found |= dict.fromkeys(members, (min(members), lo, hi - lo))
    return found


def _save(description: Any, arrays: list[tuple[dict[str, Any], np.ndarray]]) -> bytes:
    """The description and the arrays. The entries of those that are views are changed to say so."""
    regions, out = _regions([array for _, array in arrays]), io.BytesIO()
    memory = {number: np.zeros(length, np.uint8) for number, _, length in regions.values()}
    for i, (number, address, _) in regions.items():
        entry, array = arrays[i]
        offset = array.__array_interface__["data"][0] - address
        np.ndarray(array.shape, array.dtype, memory[number], offset, array.strides)[...] = array
        entry["view"] = [number, offset, array.shape, array.strides]
        del entry["array"]
    out.write(json.dumps(description, separators=(",", ":")).encode() + b"\0")
    for i, (_, array) in enumerate(arrays):
        if i in memory:
            _write(out, memory[i])
        _write(out, np.empty(0, array.dtype) if i in regions else array)
    return out.getvalue()


def _write(out: io.BytesIO, array: np.ndarray) -> None:
    """As `np.save`, which would first copy the numbers."""
    if array.flags.forc and array.dtype.kind in "biufc":
        np.lib.format.write_array_header_1_0(out, np.lib.format.header_data_from_array_1_0(array))
        out.write(array.ravel("K").view(np.uint8).data)
    else:
        np.save(out, array, allow_pickle=False)


def length(data: bytes) -> int:
    """How many items an encoded list has."""
    return len(json.loads(data[: data.index(b"\0")])["list"])


def decode(data: bytes, types: Mapping[str, type]) -> Any:
    """The value that `encode` was given. Classes come from the job, never from the bytes."""
    arrays = io.BytesIO(data)
    text = arrays.read(data.find(b"\0") + 1)[:-1]
    seen: list[Any] = []
    memory: dict[int, np.ndarray] = {}

    def known(name: str) -> Any:
        if name not in types:
            raise StoreError(f"The stored state holds a {name}, which this job does not define.")
        return types[name]

    def note(item: Any) -> Any:
        seen.append(item)
        return item

    def build(item: Any) -> Any:
        if not isinstance(item, dict):
            return item
        ((tag, body),) = item.items()
        match tag:
            case "float":
                return float(body)
            case "int":
                return int(body, 16)
            case "fraction":
                return Fraction(*map(build, body))
            case "range":
                return range(*body)
            case "number":
                return np.frombuffer(bytes.fromhex(body[1]), body[0])[0]
            case "view":
                number, offset, shape, strides = body
                if number not in memory:
                    memory[number] = np.load(arrays, allow_pickle=False)
                dtype = np.load(arrays, allow_pickle=False).dtype
                return note(np.ndarray(shape, dtype, memory[number], offset, strides))
            case "complex":
                return complex(body)
            case "bytes":
                return bytes.fromhex(body)
            case "tuple":
                return tuple(map(build, body))
            case "named":
                return tuple.__new__(known(body[0]), [build(part) for part in body[1]])
            case "library":
                return tuple.__new__(foreign_state.tuple_class(*body[:3]), map(build, body[3]))
            case "jax":
                return foreign_state.to_jax(*map(build, body))
            case "jax_key":
                return foreign_state.to_jax_key(*map(build, body))
            case "torch":
                place = len(seen)
                note(None)  # a tensor is numbered before its parts
                out = seen[place] = foreign_state.to_torch(*map(build, body))
            case "scalar":
                return np.load(arrays, allow_pickle=False)[()]
            case "same":
                return seen[body]
            case "array":
                return note(np.load(arrays, allow_pickle=False))
            case "list":
                (out := note([])).extend(map(build, body))
            case "deque":
                (out := note(deque(maxlen=body[0]))).extend(map(build, body[1]))
            case "dict" | "counter" | "ordered":
                out = note(_MAPPINGS[tag]())
                for pair in body:
                    key, part = map(build, pair)
                    out[key] = part
            case "namespace":
                vars(out := note(SimpleNamespace())).update({k: build(v) for k, v in body.items()})
            case "record":
                out = note(object.__new__(known(body[0])))
                for name, part in body[1].items():
                    object.__setattr__(out, name, build(part))
            case _:
                raise StoreError(f"The stored state holds something unknown, marked {tag!r}.")
        return out

    try:
        return build(json.loads(text))
    finally:  # `build` refers to itself, and would hold all these until a collection
        arrays.close()
        seen.clear()
        memory.clear()
