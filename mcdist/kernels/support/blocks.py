"""Reading and writing one block of a state, by name or by index, in Python or compiled."""

from __future__ import annotations

import dataclasses
import functools
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mcdist.errors import InputError, OutputError
from mcdist.jobs.stepping.compiled import Function, compiled_form, generate, widen
from mcdist.kernels.support.gradients import of_block
from mcdist.kernels.support.states import brief, clone, rebuild

_TRUNCATED = "A block of floats would be cut to whole numbers. Start from an array of floats."


class Access(NamedTuple):
    """``get(x)`` gives a block. ``put(x, value)`` gives the new state, and may work in place.

    ``gradient(x, found)`` gives the block's part of what the user's gradient found, as a vector.
    """

    get: Function
    put: Function
    gradient: Function


def check_key(key: Any) -> Any:
    """`key` as a name, an index, a tuple of either, or a slice."""
    if isinstance(key, str | slice):
        return key
    if isinstance(key, numbers.Integral):
        return int(key)
    if isinstance(key, tuple | list | range | np.ndarray) and len(key):
        if all(isinstance(part, str) for part in key):
            return tuple(key)
        if all(isinstance(part, numbers.Integral) and not isinstance(part, bool) for part in key):
            return tuple(map(int, key))
    raise InputError(
        f"A block is a name, an index, a slice, or several names or indices, not {key!r}."
    )


def _get(x: Any, key: Any) -> Any:
    if type(key) is tuple:
        if isinstance(key[0], str):
            return {name: _get(x, name) for name in key}
        return x[list(key)] if isinstance(x, np.ndarray) else np.array([x[i] for i in key])
    if type(key) is str and not isinstance(x, Mapping):
        return getattr(x, key)
    return clone(x[key]) if isinstance(x, np.ndarray) else x[key]


def _put(x: Any, key: Any, value: Any) -> Any:
    if type(x) is np.ndarray:
        if x.dtype.kind in "biu" and np.asarray(value).dtype.kind == "f":
            raise OutputError(_TRUNCATED)
        x[list(key) if type(key) is tuple else key] = value
    elif type(key) is tuple:
        values = [value[name] for name in key] if isinstance(value, Mapping) else value
        for name, part in zip(key, values, strict=True):
            x = _put(x, name, part)
    elif isinstance(x, tuple):
        parts = list(x)
        parts[x._fields.index(key) if type(key) is str else key] = value  # type: ignore[attr-defined]
        return tuple(parts) if type(x) is tuple else type(x)(*parts)
    elif type(key) is str and dataclasses.is_dataclass(x):
        return dataclasses.replace(x, **{key: value})  # type: ignore[type-var]
    else:
        x[key] = value
    return x


def access(key: Any) -> Access:
    """The functions for a block. They are made once, so that they are compiled once."""
    return _access(*((key.start, key.stop, key.step) if isinstance(key, slice) else (key,)))


@functools.lru_cache(maxsize=4096)
def _access(*parts: Any) -> Access:
    key: Any = parts[0] if len(parts) == 1 else slice(*parts)
    index = np.array(key) if type(key) is tuple else None
    text = repr(key) if len(parts) == 1 else ":".join("" if p is None else str(p) for p in parts)
    text = text if index is None else "index"

    def get(x: Any) -> Any:
        return _get(x, key)

    def put(x: Any, value: Any) -> Any:
        return _put(x, key, value)

    @compiled_form(get)
    def get_compiled(x: Any) -> Function:
        where = x.fields.index(key) if hasattr(x, "fields") and type(key) is str else text
        return generate("x", [f"return clone(x[{where}])"], clone=clone, index=index)

    @compiled_form(put)
    def put_compiled(x: Any, value: Any) -> Function:
        from numba import types

        if isinstance(x, types.BaseTuple):
            at = x.fields.index(key) if type(key) is str else key % len(x)  # type: ignore[attr-defined]
            return rebuild(
                x, "x, value", ["value" if i == at else f"x[{i}]" for i in range(len(x))]
            )
        lines = [f"x[{text}] = value", "return x"]
        floats = [isinstance(getattr(kind, "dtype", kind), types.Float) for kind in (x, value)]
        if isinstance(x, types.Array) and floats == [False, True]:
            lines = ["if x.size:", "    raise error(message)", "return x"]
        return generate("x, value", lines, index=index, error=OutputError, message=_TRUNCATED)

    return Access(get, put, of_block(key, get))


def read(x: Any, key: Any) -> Any:
    """The block `key` of a chain's start."""
    try:
        return _get(x, key)
    except (AttributeError, IndexError, KeyError, TypeError):
        raise InputError(f"The start has no block {key!r}: it is {brief(x)}.") from None


def fitted(x: Any, key: Any, value: Any) -> Any:
    """The start `x`, with its block `key` in a type that can hold `value`."""
    old = read(x, key)
    if value is None:
        raise OutputError(f"The update of block {key!r} returned None. Return its new value.")
    if isinstance(old, Mapping) and not isinstance(value, Mapping) and type(key) is tuple:
        return x
    is_numeric = isinstance(old, np.ndarray | np.generic | int | float)
    if is_numeric and (isinstance(value, Mapping) or np.shape(old) != np.shape(value)):
        raise OutputError(
            f"The update of block {key!r} must return that block's new value, of shape "
            f"{np.shape(old)} as in the start, but it returned {brief(value)}."
        )
    if not isinstance(x, np.ndarray):
        return _put(x, key, widen(old, value))
    return x.astype(float) if x.dtype.kind != "f" and np.asarray(value).dtype.kind == "f" else x
