"""A compiled loop over a Numba function of one replicate."""

from __future__ import annotations

import contextlib
import functools
import inspect
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mcdist.arguments import whole
from mcdist.errors import InputError, OutputError
from mcdist.jobs.introspection import is_compiled
from mcdist.jobs.stepping.compiled import Function, compiled_form, generate, is_compile_error, jit
from mcdist.records.work import Work

_ENOUGH_TO_TIME = 256  # replicates in a row
_SLOWEST_CALL = 5e-4  # seconds


def batched(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Turn a Numba function of one replicate into a vectorized function for `IID`.

    Handing a generator to Numba takes tens of microseconds, which can be a thousand times the
    cost of a replicate. The function returned pays that once a batch, and loops in compiled code.

    Parameters
    ----------
    fn : Numba function
        ``fn(rng, **params)`` returns one replicate: a number, an array, a tuple or list of these,
        or a named tuple or dict, whose names become the outputs. Shapes and names must be the
        same every time.

    Returns
    -------
    callable
        ``fn(rng, n, **params)``, which stacks n replicates along axis 0. They draw from `rng` in
        turn, so they differ from those of ``vectorized=False``, which have a stream each.

    Examples
    --------
    >>> import numba, mcdist
    >>> @numba.njit
    ... def terms(rng, limit):
    ...     total, count = 0.0, 0
    ...     while total < limit:
    ...         total, count = total + rng.random(), count + 1
    ...     return count
    >>> job = mcdist.IID(mcdist.batched(terms))
    >>> result = mcdist.run(job, 10**6, params={"limit": 1.0}, seed=1)
    >>> round(float(result.summary().loc["x", "mean"]), 2)
    2.72
    """
    if not is_compiled(fn):
        raise InputError(
            f"batched needs a Numba function, not {fn!r}. Decorate it with numba.njit, or run it "
            "as it is with IID(fn, vectorized=False)."
        )
    return _Batched(fn)


class _Batched:
    def __init__(self, fn: Any) -> None:
        self._fn, self.__name__, self.__doc__ = fn, fn.__name__, fn.__doc__
        slots = list(inspect.signature(fn.py_func).parameters.values())
        if not slots or any(slot.kind is slot.VAR_POSITIONAL for slot in slots):
            raise InputError(
                f"batched calls {self.__name__} as fn(rng, **params), so it must take the "
                "generator first, and name each of its other arguments."
            )

    @property
    def __signature__(self) -> inspect.Signature:
        rng, *rest = inspect.signature(self._fn.py_func).parameters.values()
        count = "n"
        while count in (slot.name for slot in (rng, *rest)):  # n is a common name for a parameter
            count += "_"
        leading = [inspect.Parameter(name, rng.POSITIONAL_ONLY) for name in (rng.name, count)]
        return inspect.Signature([*leading, *rest])

    def __repr__(self) -> str:
        return f"batched({self.__name__})"

    def __call__(self, rng: np.random.Generator, n: int, /, **params: Any) -> Any:
        if not isinstance(rng, np.random.Generator):
            raise InputError(
                f"{self!r} needs a numpy.random.Generator, not {rng!r}: with one seed, every "
                "replicate of a batch would be the same. Leave the job's seeding at its default."
            )
        try:
            first, columns = self._replicates(rng, whole("n", n, 1), params)
        except Exception as error:
            if not is_compile_error(error):
                raise
            raise OutputError(
                f"Numba could not compile a loop over {self.__name__}. It must compile for these "
                "params, and return a number, an array, or a tuple, list, named tuple or dict of "
                f"these. Numba said:\n{error}"
            ) from error
        if hasattr(first, "_fields"):
            return dict(zip(first._fields, map(_named, first, columns), strict=True))
        return _named(first, columns)

    def _replicates(self, rng: np.random.Generator, n: int, params: dict[str, Any]) -> Any:
        from mcdist.streams import inline

        if inline.serves(rng):
            with contextlib.suppress(inline.Escaped):
                loop = _loop(self._fn, tuple(params), inline.generator)
                return inline.call(loop, rng, n, *params.values())
        return _loop(self._fn, tuple(params), None)(rng, n, *params.values())


def _named(first: Any, columns: Any) -> Any:
    if isinstance(first, Mapping):
        return dict(zip(first, map(_named, first.values(), columns), strict=True))
    return _joined(columns)


def _joined(columns: Any) -> np.ndarray:
    """The parts of a tuple as one array, as NumPy would make of a single replicate."""
    if isinstance(columns, np.ndarray):
        return columns
    parts = [_joined(part) for part in columns]
    if len({part.shape for part in parts}) != 1:
        raise OutputError(
            "The replicate is empty, or is a tuple whose parts differ in shape. "
            "Return a named tuple, with a field for each part."
        )
    return np.stack(parts, axis=1)


@functools.lru_cache(maxsize=64)
def _loop(fn: Function, names: tuple[str, ...], generator: Any) -> Function:
    """The params are arguments and not constants, so one compilation serves a whole sweep."""
    slots = inspect.signature(fn.py_func)  # type: ignore[attr-defined]
    slots.bind(None, **dict.fromkeys(names))  # only the function's own names enter the source
    call = "fn(rng" + "".join(f", {name}=p{i}" for i, name in enumerate(names)) + ")"
    lines = [
        "rng = stream" if generator is None else "rng = generator(stream[0], stream[1])",
        f"first = {call}",
        "columns = allocate(first, n)",
        "put(columns, 0, first, first)",
        "for i in range(1, n):",
        f"    put(columns, i, {call}, first)",
        "return first, columns",
    ]
    arguments = "stream, n" + "".join(f", p{i}" for i in range(len(names)))
    return jit(generate(arguments, lines, fn=fn, generator=generator, allocate=_allocate, put=_put))


def _allocate(first: Any, n: int) -> Any:
    """Room for n replicates like `first`: an array, or a tuple or list with one for each part."""
    raise TypeError("Only compiled code calls this.")


def _put(columns: Any, i: int, value: Any, first: Any) -> None:
    """Write replicate i, which must have the shapes and names of the `first`."""
    raise TypeError("Only compiled code calls this.")


@compiled_form(_allocate)
def _allocate_for(first: Any, n: Any) -> Function | None:
    from numba import types
    from numba.np.numpy_support import as_dtype

    first, dtype = types.unliteral(first), None
    if isinstance(first, types.Number | types.Boolean):
        made, dtype = "np.empty(n, dtype)", as_dtype(first)
    elif isinstance(first, types.Array):
        made, dtype = "np.empty((n,) + first.shape, dtype)", as_dtype(first.dtype)
    elif isinstance(first, types.BaseTuple):
        made = "(" + "".join(f"allocate(first[{k}], n), " for k in range(len(first))) + ")"
    elif isinstance(first, types.List | types.ListType):
        made = "[allocate(part, n) for part in first]"
    elif isinstance(first, types.DictType):
        made = "[allocate(part, n) for part in first.values()]"
    else:
        return None
    return generate("first, n", [f"return {made}"], np=np, dtype=dtype, allocate=_allocate)


@compiled_form(_put)
def _put_for(columns: Any, i: Any, value: Any, first: Any) -> Function:
    from numba import types

    refuse = "    raise OutputError(message)"
    if isinstance(value, types.Array):
        lines = ["if value.shape != first.shape:", refuse, "row = columns[i : i + 1].reshape(-1)"]
        lines += ["for k, number in enumerate(value.flat):", "    row[k] = number"]
    elif isinstance(value, types.BaseTuple):
        lines = [f"put(columns[{k}], i, value[{k}], first[{k}])" for k in range(len(value))]
    elif isinstance(value, types.List | types.ListType):
        lines = ["if len(value) != len(columns):", refuse]
        lines += ["for k in range(len(columns)):", "    put(columns[k], i, value[k], first[k])"]
    elif isinstance(value, types.DictType):
        lines = ["if len(value) != len(columns):", refuse, "for k, name in enumerate(first):"]
        lines += ["    if name not in value:", f"    {refuse}"]
        lines += ["    put(columns[k], i, value[name], first[name])"]
    else:
        lines = ["columns[i] = value"]
    message = (
        "The shape or the names of a replicate changed. Every replicate must have the same: "
        "pad it, or return summaries of it."
    )
    names = {"put": _put, "OutputError": OutputError, "message": message}
    return generate("columns, i, value, first", [*lines, "return"], **names)


def note_call_cost(work: Work, fn: Any, replicates: int, began: float) -> None:
    """Record, for `check`, how much of the time since `began` went in calling Numba replicates.

    These are processor times, which other work on the machine does not stretch.
    """
    seconds = time.process_time() - began
    if is_compiled(fn) and replicates >= _ENOUGH_TO_TIME and seconds < _SLOWEST_CALL * replicates:
        work.spend("numba_seconds", seconds)
        work.spend("numba_call_seconds", replicates * _call_seconds())


@functools.cache
def _call_seconds() -> float:
    """The time that Numba takes to call an empty function with a generator that is new to it."""
    empty, rngs = jit(lambda rng: None), [np.random.default_rng(seed) for seed in range(201)]
    empty(rngs.pop())
    began = time.process_time()
    while rngs:
        empty(rngs.pop())
    return (time.process_time() - began) / 200
