"""The checks on what a user's log density returns."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mcdist.errors import InputError, OutputError
from mcdist.jobs.stepping.compiled import Function, compiled_form
from mcdist.kernels.support.states import brief, clone, like_rows, same, trial

_NOT_ONE_NUMBER = "logp must return one real number, the log density of the whole state"
_REMEDY = "Return a finite number inside the support and -inf outside it."
_NOT_A_DENSITY = f"logp returned NaN or +inf. {_REMEDY}"


def number(value: Any) -> float:
    """What `logp` returned, as a float."""
    if isinstance(value, float):
        return value
    array = np.asarray(value)
    if array.size == 1 and array.dtype.kind in "iuf":
        return float(array.item())
    if array.dtype.kind in "iuf":
        raise OutputError(f"{_NOT_ONE_NUMBER}, not an array of shape {array.shape}. Sum its terms.")
    hint = " Is a return statement missing?" if value is None else ""
    raise OutputError(f"{_NOT_ONE_NUMBER}, not {brief(value)}.{hint}")


@compiled_form(number)
def _number(value: Any) -> Function:
    from numba import types

    def of_array(value: Any) -> float:
        if value.size != 1:
            raise OutputError(_NOT_ONE_NUMBER)
        return float(value.item())

    return of_array if isinstance(value, types.Array) else lambda value: float(value)


def refuse(value: float, x: Any) -> None:
    """Raise the error for a log density of NaN or +inf at `x`."""
    found = "NaN" if math.isnan(value) else "+inf"
    raise InputError(f"logp returned {found} at {brief(x)}. {_REMEDY}")


@compiled_form(refuse)
def _refuse(value: Any, x: Any) -> Function:
    def refuse(value: float, x: Any) -> None:
        raise InputError(_NOT_A_DENSITY)

    return refuse


def checked(logp: Function) -> Function:
    """``logp(x, params)``, made to give a float below +inf or an error."""

    def density(x: Any, params: Any) -> float:
        value = number(logp(x, params))
        if not value < math.inf:
            refuse(value, x)
        return value

    return density


def together(logp: Function) -> Function:
    """``rows(x, vectors, params)``: the log densities of many states by one call of `logp`."""

    def rows(x: Any, vectors: np.ndarray, params: Any) -> np.ndarray:
        values = np.asarray(logp(like_rows(x, vectors), params))
        if values.shape != vectors.shape[:1] or values.dtype.kind not in "iuf":
            shapes = "" if type(x) is dict else f", shaped {(len(vectors), *np.shape(x))},"
            raise OutputError(
                f"With vectorized=True, logp is given {len(vectors)} states{shapes} and must "
                f"return one number for each, but it returned {values.dtype} of shape "
                f"{values.shape}. Index as x[:, 0] and sum with axis=-1."
            )
        return values.astype(np.float64)

    return rows


def check_start(value: float, x: Any) -> None:
    """Refuse a start whose log density `value` is not finite."""
    if value == -math.inf:
        raise InputError(
            f"The start {brief(x)} has zero density: logp returned -inf. "
            "Start every chain inside the support."
        )
    if not value < math.inf:
        refuse(value, x)


def unchanged(name: str, fn: Function, x: Any) -> Any:
    """``fn(x)``, once it is seen to leave `x` as it was."""
    given = clone(x)
    result = fn(given)
    if not same(x, given):
        raise OutputError(
            f"{name} changed the state in place, which would corrupt the chain. Work on a copy."
        )
    return result


def check_harmless(name: str, fn: Function, states: list[Any]) -> None:
    """Refuse an `fn` that changes any of `states`. A start alone can hide it: 0 / 2 is still 0."""
    for state in states:
        if not isinstance(state, int | float):
            trial(lambda _, given: unchanged(name, fn, given), state)
