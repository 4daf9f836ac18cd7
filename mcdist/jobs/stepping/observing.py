"""What is recorded of a chain's states, with or without `observe`, in Python or compiled."""

from __future__ import annotations

import collections
import functools
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.errors import OutputError
from mcdist.jobs.params import accepted, with_params
from mcdist.jobs.stepping import compiled
from mcdist.jobs.stepping.compiled import Function, compiled_form, generate
from mcdist.jobs.stepping.looking import harmless
from mcdist.jobs.stepping.sampler import Setting, StepFailure
from mcdist.records.meanings import meant
from mcdist.records.outputs import Arrays, Layout, snapshot, stack


def join(parts: Sequence[Arrays]) -> Arrays:
    """Stretches of draws end to end, once their names and shapes are seen to agree."""
    if len(parts) == 1:
        return parts[0]
    layout = functools.reduce(Layout.join, [Layout.of(part, 1) for part in parts])
    return {
        v.name: meant(np.concatenate([part[v.name] for part in parts]), v.meaning)
        for v in layout.variables
    }


def _put(value: Any, buffer: np.ndarray, row: int) -> bool:
    """Write `value` as a row of `buffer`, if it has the shape of one."""
    if np.shape(value) != buffer.shape[1:]:
        return False
    buffer[row] = value
    return True


@compiled_form(_put)
def _put_compiled(value: Any, buffer: Any, row: Any) -> Function:
    from numba import types

    def put_number(value: Any, buffer: Any, row: int) -> bool:
        buffer[row] = value
        return True

    def put_array(value: Any, buffer: Any, row: int) -> bool:
        if value.shape != buffer.shape[1:]:
            return False
        # Assigning a whole row takes seconds longer to compile, and runs no faster.
        flat = buffer.flat
        at = row * value.size
        for item in value.flat:
            flat[at] = item
            at += 1
        return True

    def put_sequence(value: Any, buffer: Any, row: int) -> bool:
        if len(value) != buffer.shape[1]:
            return False
        fits = True
        for i in range(len(value)):
            fits &= _put(value[i], buffer[row], i)
        return fits

    if isinstance(value, types.Array):
        return put_array
    if isinstance(value, types.BaseTuple):
        puts = " and ".join(f"put(value[{i}], buffer[row], {i})" for i in range(len(value)))
        return generate("value, buffer, row", [f"return {puts}"], put=_put)
    return put_sequence if isinstance(value, types.List | types.ListType) else put_number


@functools.lru_cache(maxsize=128)
def keep_row(names: tuple[str, ...]) -> Function:
    """``keep(output, buffers, row) -> whether it fitted``, for compiled code alone."""

    def keep(output: Any, buffers: Any, row: int) -> bool:
        raise NotImplementedError

    @compiled_form(keep)
    def keep_compiled(output: Any, buffers: Any, row: Any) -> Function:
        from numba import types

        tests = []
        if isinstance(output, types.DictType | types.LiteralStrKeyDict):
            parts = [f"output[{name!r}]" for name in names]
            if isinstance(output, types.DictType):
                tests = [f"len(output) == {len(names)}"]
        elif isinstance(output, types.BaseNamedTuple):
            parts = [f"output[{i}]" for i in range(len(names))]
        else:
            parts = ["output"]
        tests += [f"put({part}, buffers[{i}], row)" for i, part in enumerate(parts)]
        return generate("output, buffers, row", [f"return {' and '.join(tests)}"], put=_put)

    return keep


def _itself(x: Any, params: Any) -> Any:
    return x


def _portable(output: Any) -> Any:
    """An output that compiled code can return to Python."""
    return output


@compiled_form(_portable)
def _portable_compiled(output: Any) -> Function:
    from numba import types

    if not isinstance(output, types.LiteralStrKeyDict):
        return lambda output: output
    # A dict with values of several types exists only inside compiled code.
    fields = [f"f{i}" for i in range(len(output.fields))]
    kind = collections.namedtuple("_Pairs", fields)  # type: ignore[misc]
    pairs = "".join(f"({name!r}, output[{name!r}]), " for name in output.fields)
    return generate("output", [f"return kind({pairs})"], kind=kind)


def _from_python(look: Function) -> Function:
    """A compiled `look` as a function that Python can call."""

    def portable(x: Any, params: Any) -> Any:
        return _portable(look(x, params))

    return compiled.jit(portable)


def _each(look: Function, names: tuple[str, ...]) -> Function:
    def each(states: Any, buffers: Any, params: Any) -> int:
        for row in range(len(states)):
            if not keep(look(states[row], params), buffers, row):
                return row
        return len(states)

    keep = keep_row(names)
    return compiled.jit(each)


@dataclass(frozen=True)
class Observer:
    """`observe` with its params, as Python calls it (`function`) and compiled code (`look`)."""

    function: Function | None
    look: Function = _itself
    params: tuple[Any, ...] = ()
    in_python: bool = False

    @classmethod
    def of(cls, setting: Setting) -> Observer:
        observe = setting.observe
        if observe is None:
            return cls(None)
        if not compiled.is_compiled(observe):
            return cls(with_params(observe, setting.params), in_python=True)
        taken = accepted(observe, setting.params)
        look = compiled.canonical(compiled.caller(observe, 1, list(taken), taken))
        params, call = tuple(taken.values()), _from_python(look)

        def function(x: Any) -> Any:
            output = call(compiled.to_numba(x), params)
            return dict(output) if type(output).__name__ == "_Pairs" else output

        return cls(function, look, params)

    @functools.cached_property
    def harmless(self) -> Function | None:
        """`function`, for a caller that passes the chain's own state."""
        return self.function and harmless(self.function)

    def row(self, x: Any) -> Arrays:
        """One state's draw, in arrays shaped (1, ...)."""
        output = x if self.harmless is None else self.harmless(x)
        return stack([snapshot(compiled.from_numba(output))])

    def compiled_view(self, x: Any, row: Arrays) -> Arrays | None:
        """What a compiled loop should record of states like `x`, or None if it cannot.

        For an `observe` in Python that is the states themselves, which `rows` then takes.
        """
        if not self.in_python:
            return row
        plain = isinstance(x, np.ndarray | np.generic | int | float)
        return {"x": np.asarray(x)[np.newaxis]} if plain else None

    def rows(self, states: Any, steps: np.ndarray) -> tuple[Arrays, float]:
        """The draws of many states, reached at `steps`, and the seconds that they took."""
        function, rows, began = self.function, [], time.perf_counter()
        assert function is not None
        if isinstance(states, np.ndarray) and not self.in_python:
            arrays = self._rows_compiled(states)
            if arrays is not None:
                return arrays, math.nan
        if isinstance(states, np.ndarray) and states.ndim == 1:
            states = states.tolist()
        try:
            for state in states:
                rows.append(snapshot(function(state)))
        except OutputError:
            raise
        except Exception as error:
            if compiled.is_compile_error(error):
                raise compiled.compile_error(error) from None
            raise StepFailure(int(steps[len(rows)])) from error
        return stack(rows), time.perf_counter() - began

    def _rows_compiled(self, states: np.ndarray) -> Arrays | None:
        """The draws, or None if anything goes wrong: the Python loop then finds out what."""
        try:
            first = self.row(states[0].copy())
            buffers = tuple(np.empty((len(states), *a.shape[1:]), a.dtype) for a in first.values())
            done = _each(self.look, tuple(first))(states.copy(), buffers, self.params)
        except Exception:
            return None
        return dict(zip(first, buffers, strict=True)) if done == len(states) else None
