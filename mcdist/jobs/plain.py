"""A chain's state as bytes that hold plain data only, so that reading them never runs code.

The bytes are a JSON description, a zero byte, and then each array in NumPy's .npy format.
"""

from __future__ import annotations

import dataclasses
import io
import json
from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from mcdist.errors import StoreError

_PLAIN = (type(None), bool, int, str)


def type_name(kind: type) -> str:
    # Not the module: one file has different module names as a script and under `mcdist run`.
    return kind.__qualname__


def is_record_type(kind: type) -> bool:
    """Whether instances are nothing but named fields: a named tuple or a dataclass."""
    return dataclasses.is_dataclass(kind) or (issubclass(kind, tuple) and hasattr(kind, "_fields"))


def encode(value: Any, types: Mapping[str, type]) -> bytes:
    """`value` as bytes. `types` holds the named tuples and dataclasses that `decode` will have."""
    arrays = io.BytesIO()
    seen: dict[int, int] = {}

    def describe(item: Any) -> Any:
        kind = type(item)
        if kind in _PLAIN or (kind is float and item - item == 0):
            return item
        if kind is float:
            return {"float": repr(item)}
        if kind is complex:
            return {"complex": repr(item)}
        if kind is bytes:
            return {"bytes": item.hex()}
        if kind is tuple:
            return {"tuple": [describe(part) for part in item]}
        if isinstance(item, np.generic) and not item.dtype.hasobject:
            np.save(arrays, item, allow_pickle=False)
            return {"scalar": None}
        known = types.get(type_name(kind)) is kind
        if known and isinstance(item, tuple):
            return {"named": [type_name(kind), [describe(part) for part in item]]}
        # What can change in place must come back as one object, however often it is held.
        if id(item) in seen:
            return {"same": seen[id(item)]}
        seen[id(item)] = len(seen)
        if kind is np.ndarray and not item.dtype.hasobject:
            np.save(arrays, item, allow_pickle=False)
            return {"array": None}
        if kind is list:
            return {"list": [describe(part) for part in item]}
        if kind is deque:
            return {"deque": [item.maxlen, [describe(part) for part in item]]}
        if kind is dict:
            return {"dict": [[describe(key), describe(part)] for key, part in item.items()]}
        if known:
            fields = {f.name: getattr(item, f.name) for f in dataclasses.fields(item)}
            fields |= getattr(item, "__dict__", {})
            return {"record": [type_name(kind), {k: describe(v) for k, v in fields.items()}]}
        why = " (a set's order would not survive)" if isinstance(item, set | frozenset) else ""
        raise StoreError(
            f"The chain's state holds a {kind.__name__}, which a store cannot keep without "
            f"pickle{why}. Build the state from numeric arrays, numbers, strings, lists, tuples, "
            "dicts and your own named tuples or dataclasses, or run without a store."
        )

    return json.dumps(describe(value), separators=(",", ":")).encode() + b"\0" + arrays.getvalue()


def decode(data: bytes, types: Mapping[str, type]) -> Any:
    """The value that `encode` was given. Classes come from the job, never from the bytes."""
    text, _, rest = data.partition(b"\0")
    arrays = io.BytesIO(rest)
    seen: list[Any] = []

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
            case "complex":
                return complex(body)
            case "bytes":
                return bytes.fromhex(body)
            case "tuple":
                return tuple(map(build, body))
            case "named":
                return tuple.__new__(known(body[0]), [build(part) for part in body[1]])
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
            case "dict":
                (out := note({})).update((build(key), build(part)) for key, part in body)
            case "record":
                out = note(object.__new__(known(body[0])))
                for name, part in body[1].items():
                    object.__setattr__(out, name, build(part))
            case _:
                raise StoreError(f"The stored state holds something unknown, marked {tag!r}.")
        return out

    return build(json.loads(text))
