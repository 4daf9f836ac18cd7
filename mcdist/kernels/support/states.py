"""States as flat vectors, and copies of states. Each helper also works in compiled code."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from mcdist.errors import InputError, OutputError
from mcdist.jobs.stepping.compiled import (
    Function,
    compiled_form,
    from_numba,
    generate,
    is_compile_error,
    to_numba,
)

_ATOMS = {bool, int, float, complex, str, bytes, frozenset, type(None)}


def continuous(x: Any, kernel: str, is_compiled: bool = False) -> Any:
    """A start as a float, an array of floats or a dict of these."""
    if isinstance(x, Mapping) and is_compiled:
        raise InputError(f"With a Numba logp, {kernel} moves a number or an array, not a dict.")
    if isinstance(x, Mapping) and x:
        return {name: continuous(part, kernel) for name, part in x.items()}
    try:
        array = np.asarray(x)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf" or array.size == 0:
        raise InputError(
            f"{kernel} moves a number, an array of numbers or a dict of these, but the start is "
            f"{brief(x)}. MetropolisHastings takes any state."
        )
    if not np.isfinite(array).all():
        raise InputError(f"The start {brief(x)} holds NaN or infinity. Start at finite numbers.")
    if isinstance(x, tuple) and hasattr(x, "_fields"):
        raise InputError(f"{kernel} cannot keep a named tuple's fields. Start from a dict.")
    return np.array(array, np.float64, order="C") if array.ndim else float(array)


def brief(x: Any) -> str:
    """A state, short enough for a message."""
    with np.printoptions(threshold=12, edgeitems=3, precision=6, linewidth=200):
        text = str(x) if isinstance(x, np.ndarray | np.generic) else repr(x)
    return text if len(text) <= 200 else text[:200] + "..."


def flat(x: Any) -> np.ndarray:
    """A state's numbers as one vector, which may share its memory."""
    if type(x) is np.ndarray:
        return x.ravel()
    if type(x) is dict:
        return np.concatenate([flat(part) for part in x.values()])
    return np.array([x])


@compiled_form(flat)
def _flat(x: Any) -> Function:
    from numba import types

    def of_number(x: Any) -> np.ndarray:
        vector = np.empty(1, type(x))
        vector[0] = x
        return vector

    if not isinstance(x, types.Array):
        return of_number
    return (lambda x: x) if x.ndim == 1 else (lambda x: x.ravel())


def like(x: Any, vector: np.ndarray) -> Any:
    """`vector` in the form of the state `x`. It undoes `flat`."""
    if type(x) is np.ndarray:
        return vector if x.ndim == 1 else vector.reshape(x.shape)
    if type(x) is not dict:
        return vector[0]
    parts, start = {}, 0
    for name, part in x.items():
        size = flat(part).size
        parts[name] = like(part, vector[start : start + size])
        start += size
    return parts


@compiled_form(like)
def _like(x: Any, vector: Any) -> Function:
    from numba import types

    if not isinstance(x, types.Array):
        return lambda x, vector: vector[0]
    return (lambda x, vector: vector) if x.ndim == 1 else lambda x, vector: vector.reshape(x.shape)


def like_rows(x: Any, vectors: np.ndarray) -> Any:
    """Vectors along the last axis in the form of the state `x`, behind their other axes."""
    if type(x) is not dict:
        return vectors.reshape(vectors.shape[:-1] + np.shape(x))
    parts, start = {}, 0
    for name, part in x.items():
        size = flat(part).size
        parts[name] = like_rows(part, vectors[..., start : start + size])
        start += size
    return parts


def clone(x: Any) -> Any:
    """A deep copy, quick for the usual containers."""
    kind = type(x)
    if kind is np.ndarray and not x.dtype.hasobject:
        return x.copy()
    if kind in _ATOMS or isinstance(x, np.number | np.bool_):
        return x
    if kind is list or kind is set or kind is tuple:
        return kind(x) if _ATOMS.issuperset(map(type, x)) else kind(map(clone, x))
    if kind is dict:
        return {name: clone(part) for name, part in x.items()}
    if kind.__module__.startswith("numba.typed"):
        return to_numba(clone(from_numba(x)))
    return copy.deepcopy(x)


@compiled_form(clone)
def _clone(x: Any) -> Function | None:
    from numba import types

    if isinstance(x, types.BaseTuple):
        return rebuild(x, "x", [f"clone(x[{i}])" for i in range(len(x))], clone=clone)
    if isinstance(x, types.Number | types.Boolean | types.UnicodeType):
        return lambda x: x
    inner = x.value_type if isinstance(x, types.DictType) else getattr(x, "dtype", None)
    return None if getattr(inner, "mutable", True) and not isinstance(x, types.Array) else _copy


def _copy(x: Any) -> Any:
    return x.copy()


def rebuild(kind: Any, arguments: str, parts: list[str], **names: Any) -> Function:
    """A function that makes a tuple or named tuple of Numba's type `kind` from `parts`."""
    named = getattr(kind, "instance_class", None)
    listed = "".join(f"{part}, " for part in parts)
    return generate(
        arguments, [f"return {'named' if named else ''}({listed})"], named=named, **names
    )


def same(a: Any, b: Any) -> bool:
    """Whether two states are equal. Objects that cannot be compared count as equal."""
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return a.keys() == b.keys() and all(same(a[name], b[name]) for name in a)
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(map(same, a, b))
    if isinstance(a, np.ndarray | np.generic | int | float | str | set | frozenset):
        floats = isinstance(a, np.ndarray) and a.dtype.kind == "f"
        return bool(np.array_equal(a, b, equal_nan=floats))  # type: ignore[arg-type]
    return True


def nearby(x: Any) -> list[Any]:
    """Two states like `x`, just above it and well below; none unless it holds floats."""
    if isinstance(x, float):
        return [x + 0.001, x - 0.9]
    if type(x) is dict:
        moved = {name: found for name, part in x.items() if (found := nearby(part))}
        return [x | {name: pair[k] for name, pair in moved.items()} for k in (0, 1) if moved]
    if type(x) is not np.ndarray or x.dtype.kind != "f" or not x.ndim:
        return []
    uneven = np.linspace(0.9, 0.6, x.size, dtype=x.dtype).reshape(x.shape)
    return [x + uneven / 1000, x - uneven]


def shifted(vector: np.ndarray, direction: np.ndarray, distance: float) -> np.ndarray:
    """``vector + distance * direction``."""
    return vector + distance * direction


@compiled_form(shifted)
def _shifted(vector: Any, direction: Any, distance: Any) -> Function:
    def loop(vector: Any, direction: Any, distance: float) -> np.ndarray:
        out = np.empty(len(vector))
        for i in range(len(vector)):
            out[i] = vector[i] + distance * direction[i]
        return out

    return loop


def nudged(rng: np.random.Generator, vector: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """`vector` plus a standard normal multiple of each row of `axes`."""
    return vector + rng.standard_normal(len(vector)) @ axes


@compiled_form(nudged)
def _nudged(rng: Any, vector: Any, axes: Any) -> Function:
    def loop(rng: Any, vector: Any, axes: Any) -> np.ndarray:
        out = vector.copy()
        for i in range(len(vector)):
            normal = rng.standard_normal()
            for j in range(len(vector)):
                out[j] += normal * axes[i, j]
        return out

    return loop


def trial(fn: Function, x: Any) -> list[Any]:
    """``[fn(rng, a copy of x)]``, with a generator of its own, to see what kind of thing it gives.

    The list is empty if `fn` fails: the chain's own steps will raise that, if it is theirs to.
    """
    try:
        with np.errstate(all="ignore"):
            return [fn(np.random.default_rng(0), clone(x))]
    except Exception as error:
        if isinstance(error, OutputError) or is_compile_error(error):
            raise
        return []
