"""A user's gradient as a flat vector, and its check against differences of the log density."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.errors import InputError, OutputError
from mcdist.jobs.stepping.compiled import Function, compiled_form, generate
from mcdist.kernels.support.states import brief, flat, like

_WRONG_SIZE = "The gradient must have one number for each number of the state"
_MOST_CHECKED = 200
_WIDTHS = [1e-5 * 7.3**power for power in (0, 1, 2, 3, 4, -1, -2, -3, -4, -5)]


@dataclass(frozen=True)
class ValueOf:
    """The log density alone, of a function that returns it with its gradient."""

    pair: Function


def as_vector(x: Any, gradient: Any) -> np.ndarray:
    """The gradient at the state `x`, in the order of ``flat(x)``."""
    if type(x) is dict:
        if not isinstance(gradient, Mapping) or not x.keys() <= gradient.keys():
            raise OutputError(f"The gradient must be a dict of {list(x)}, not {brief(gradient)}.")
        return np.concatenate([as_vector(part, gradient[name]) for name, part in x.items()])
    vector, shape = np.asarray(gradient), np.shape(x)
    if vector.dtype.kind not in "iuf" or (
        vector.shape != shape and (vector.ndim > 1 or vector.size != math.prod(shape))
    ):
        raise OutputError(f"{_WRONG_SIZE}, in its shape {shape}, but it is {brief(gradient)}.")
    return vector.ravel().astype(float, copy=False)


@compiled_form(as_vector)
def _as_vector(x: Any, gradient: Any) -> Function:
    from numba import types

    def checked(x: Any, gradient: Any) -> np.ndarray:
        vector = flat(gradient)
        if len(vector) != len(flat(x)):
            raise OutputError(_WRONG_SIZE)
        return vector

    def converted(x: Any, gradient: Any) -> np.ndarray:
        return as_vector(x, np.asarray(gradient).astype(np.float64))

    is_array = isinstance(gradient, types.Array) and gradient.dtype == types.float64
    return checked if is_array or gradient == types.float64 else converted


def of_block(key: Any, get: Function) -> Function:
    """``(state, gradient) -> vector`` for one block, from its own gradient or the whole state's."""

    def pick(x: Any, gradient: Any) -> np.ndarray:
        if isinstance(x, np.ndarray):
            whole = np.shape(gradient) == x.shape
            gradient = np.asarray(gradient) if whole else gradient
        elif isinstance(gradient, Mapping):
            whole = type(key) is not tuple and key in gradient
        else:
            whole = type(gradient) is type(x) and type(x) is not list
        return as_vector(get(x), get(gradient) if whole else gradient)

    @compiled_form(pick)
    def pick_compiled(x: Any, gradient: Any) -> Function:
        from numba import types

        whole, own = "return vector(get(x), get(gradient))", "return vector(get(x), gradient)"
        if not isinstance(x, types.Array):
            lines = [whole if isinstance(gradient, types.BaseTuple | types.DictType) else own]
        elif getattr(gradient, "ndim", 0) == x.ndim:
            lines = ["if gradient.shape == x.shape:", f"    {whole}", own]
        else:
            lines = [own]
        return generate("x, gradient", lines, vector=as_vector, get=get)

    return pick


def _labels(x: Any, name: str = "x") -> Iterator[str]:
    if type(x) is dict:
        for key, part in x.items():
            yield from _labels(part, f"{name}[{key!r}]")
    else:
        yield from (f"{name}{list(index) if index else ''}" for index in np.ndindex(np.shape(x)))


def _disagreement(along: Function, slope: float, unit: float, height: float) -> float | None:
    """The slope of `along` at 0, if differences settle on a value and it is not `slope`.

    No one width suits every scale and precision, so any width that agrees clears the gradient.
    """
    found = {}
    for width in _WIDTHS:
        difference = (along(width * unit) - along(-width * unit)) / (2 * width * unit)
        if abs(difference - slope) <= 2e-3 * abs(slope):
            return None
        found[width] = difference
    widths = sorted(found)
    for narrow, wide in itertools.pairwise(widths):
        a, b = found[narrow], found[wide]
        beyond_rounding = abs(a - slope) * narrow * unit > 1e-11 * (1 + abs(height))
        # Differences of zero may be all that single precision can show at a narrow width.
        settled = abs(a - b) < 2e-4 * abs(b) or (a == b == 0 and wide == widths[-1])
        if settled and beyond_rounding and abs(a - slope) > 0.01 * abs(a):
            return a
    return None


def check_gradient(logp: Function, x: Any, gradient: np.ndarray, bounds: np.ndarray) -> None:
    """Refuse a `gradient` at `x` that differences of ``logp(state)`` contradict."""
    point, height = flat(x), logp(x)
    chosen = np.arange(len(point))
    if len(point) > _MOST_CHECKED:  # a model's odd parameters tend to come first or last
        ends = _MOST_CHECKED // 4
        middle = np.linspace(ends, len(point) - ends - 1, 2 * ends).astype(int)
        chosen = np.r_[chosen[:ends], middle, chosen[-ends:]]
    room = np.minimum(point - bounds[0], bounds[1] - point)
    units = np.minimum(np.maximum(np.abs(point), 1.0), room)
    for i in map(int, chosen):

        def along(distance: float, i: int = i) -> float:
            moved = point.copy()
            moved[i] += distance
            try:
                return logp(like(x, moved))
            except (ArithmeticError, ValueError):
                return math.nan

        if (found := _disagreement(along, gradient[i], units[i], height)) is not None:
            raise InputError(
                f"The gradient does not match logp. At {brief(x)}, it gives {gradient[i]:.6g} for "
                f"{next(itertools.islice(_labels(x), i, None))}, where differences of logp give "
                f"{found:.6g}. It must be the gradient of logp itself, with no Jacobian for low "
                "and high."
            )
