"""PyTensor graphs as functions from a vector to a vector, which compiled code calls by address.

Every routine has one signature, whatever its model and data. So the loop of NUTS is compiled once
for all models, and a model once for all its data.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from mcdist.jobs.stepping.compiled import generate

Shape = tuple[int, ...]

# For functions that only compiled code calls, which compile sooner with no wrappers.
_inner_jit = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)  # type: ignore[call-overload]


@intrinsic
def _pointer(typing: Any, address: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(numba.types.voidptr))

    return numba.types.voidptr(numba.intp), build


@intrinsic
def _call(typing: Any, table: Any, x: Any, out: Any) -> Any:
    """Call the routine whose address begins `table`, with the addresses of the three arrays."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arrays = zip(signature.args, arguments, strict=True)
        data = [context.make_array(kind)(context, builder, array).data for kind, array in arrays]
        word = context.get_value_type(numba.intp)
        kind = ir.FunctionType(ir.VoidType(), [word] * 3).as_pointer()
        routine = builder.inttoptr(builder.load(data[0]), kind)
        builder.call(routine, [builder.ptrtoint(pointer, word) for pointer in data])

    if table.layout == x.layout == out.layout == "C":
        return numba.void(table, x, out), build
    return None


@numba.njit(nogil=True)
def value_and_gradient(x: np.ndarray, table: np.ndarray) -> tuple[float, np.ndarray]:
    out = np.empty(len(x) + 1)
    _call(table, x, out)
    return out[0], out[1:]


@numba.njit(nogil=True)
def _each_row(table: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(rows)):
        _call(table, rows[i], out[i])


@_inner_jit
def _spoil(out: int, size: int) -> None:
    results = numba.carray(_pointer(out), size, np.float64)
    for i in range(size):
        results[i] = np.nan


@_inner_jit
def _write(out: np.ndarray, at: int, size: int, value: np.ndarray) -> None:
    if value.size != size:
        raise ValueError
    for item in value.flat:
        out[at] = item
        at += 1


def spans(shapes: Sequence[Shape]) -> list[slice]:
    """Where arrays of these shapes lie, flattened and end to end."""
    ends = np.cumsum([0, *map(math.prod, shapes)]).tolist()
    return list(map(slice, ends, ends[1:]))


def split(rows: np.ndarray, shapes: Sequence[Shape]) -> list[np.ndarray]:
    """The arrays that lie end to end along the last axis."""
    parts = zip(spans(shapes), shapes, strict=True)
    return [rows[..., span].reshape((*rows.shape[:-1], *shape)) for span, shape in parts]


def _compiled(
    build: Any, takes: Sequence[Shape], data: Sequence[Any], gives: Sequence[Shape]
) -> Any:
    """A C function that unpacks a graph's arguments, and packs its results or else NaN."""
    inner = build("NUMBA").vm.jit_fn
    arguments = [
        f"view(pointer(x + {8 * span.start}), {shape}, np.float64)"
        for span, shape in zip(spans(takes), takes, strict=True)
    ]
    at = 1
    for kind in data:
        shape = "".join(f"words[{at + 1 + axis}], " for axis in range(kind.ndim))
        arguments.append(f"view(pointer(words[{at}]), ({shape}), np.{np.dtype(kind.dtype).name})")
        at += 1 + kind.ndim
    size = spans(gives)[-1].stop
    lines = [
        f"words = view(pointer(table), {at}, np.intp)",
        f"results = view(pointer(out), {size}, np.float64)",
        f"found = inner({', '.join(arguments)})",
        *(
            f"write(results, {span.start}, {span.stop - span.start}, np.asarray(found[{i}]))"
            for i, span in enumerate(spans(gives))
        ),
    ]
    names = {"view": numba.carray, "pointer": _pointer, "write": _write, "np": np, "inner": inner}
    body = _inner_jit(generate("table, x, out", lines, **names))

    # The body stays out of this function: Numba takes many seconds to analyse a long try block.
    def guarded(table: int, x: int, out: int) -> None:
        try:
            body(table, x, out)
        except Exception:
            _spoil(out, size)

    return numba.cfunc("void(intp, intp, intp)")(guarded)


class Routine:
    """A graph whose inputs are float64 arrays shaped `takes`, and then the model's data.

    `build(mode)` compiles it by PyTensor. The Numba function inside the result is no public
    interface, so if that cannot be had, the graph is called from Python.
    """

    def __init__(
        self, build: Any, takes: Sequence[Shape], data: Sequence[Any], gives: Sequence[Shape]
    ) -> None:
        self.takes, self.gives, self.size = takes, gives, spans(gives)[-1].stop
        self.lock = threading.Lock()  # a PyTensor function keeps its arguments in itself
        self.compiled, self.fault = None, ""
        try:
            self.compiled = _compiled(build, takes, data, gives)
        except Exception as error:
            self.fault = f"{type(error).__name__}: {str(error).strip()[:200]}"
            self.function = build("FAST_RUN" if _default_is_c() else "FAST_COMPILE")


def _default_is_c() -> bool:
    """Whether PyTensor has a usual way of running that does not need Numba."""
    import pytensor
    from pytensor.compile.mode import get_mode

    return bool(pytensor.config.cxx) and "Numba" not in type(get_mode("FAST_RUN").linker).__name__


class Bound:
    """A routine with its data, which this keeps alive for as long as `table` points to them."""

    def __init__(self, routine: Routine, data: Sequence[np.ndarray]) -> None:
        self.routine, self._data, self.table = routine, data, None
        if routine.compiled is not None:
            words = [word for array in data for word in (array.ctypes.data, *array.shape)]
            self.table = np.array([routine.compiled.address, *words], np.intp)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        routine, rows = self.routine, np.array(rows, np.float64, order="C")
        if rows.shape[1:] != (size := spans(routine.takes)[-1].stop,):
            raise ValueError(f"Each row must have {size} numbers, but the shape is {rows.shape}.")
        out = np.full((len(rows), routine.size), np.nan)
        if self.table is not None:
            _each_row(self.table, rows, out)
            return out
        with routine.lock, np.errstate(all="ignore"):
            for row, results in zip(rows, out, strict=True):
                try:
                    found = routine.function(*split(row, routine.takes), *self._data)
                except (ArithmeticError, ValueError):
                    continue
                results[:] = np.concatenate([np.ravel(part) for part in found])
        return out
