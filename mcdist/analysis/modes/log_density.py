"""Calling a user's log density, plain or vectorized, on draws held as rows of numbers."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mcdist.errors import InputError
from mcdist.jobs.stepping.compiled import is_compiled

if TYPE_CHECKING:
    import xarray as xr

    from mcdist.jobs.model import Density

_BLOCK = 256  # rows in one vectorized call, which may broadcast against a large data set


@dataclass(frozen=True, eq=False)
class Caller:
    """Gives `logp` of rows shaped (point, column), with -inf where it is NaN or undefined."""

    logp: Callable[..., Any]
    layout: dict[Any, tuple[tuple[int, ...], np.dtype]]
    form: str  # a position is the one variable "alone", a "dict" of them, or one "flat" vector
    vectorized: bool = False

    def _states(self, rows: np.ndarray) -> dict[Any, np.ndarray]:
        """Fresh arrays, since `logp` may write to them."""
        if self.form == "flat":
            return {None: rows.copy()}
        states, at = {}, 0
        for name, (shape, dtype) in self.layout.items():
            block = rows[:, at : (at := at + math.prod(shape))].reshape(len(rows), *shape)
            whole = dtype.kind in "iub"
            states[name] = block.round().astype(dtype) if whole else block.copy()
        return states

    def together(self, rows: np.ndarray) -> np.ndarray:
        states = self._states(rows)
        found = np.asarray(self.logp(states if self.form == "dict" else states.popitem()[1]))
        if found.shape not in ((len(rows),), (len(rows), 1)) or found.dtype.kind not in "iuf":
            raise ValueError(f"it returned shape {found.shape} for {len(rows)} positions")
        return found.astype(float).ravel()

    def singly(self, rows: np.ndarray, forgiving: bool = False) -> np.ndarray:
        states = self._states(rows)
        positions: Any = next(iter(states.values()))
        if self.form == "dict":
            positions = [{name: v[i] for name, v in states.items()} for i in range(len(rows))]
        found = np.full(len(rows), -np.inf)
        for at, position in enumerate(positions):
            try:
                value = self.logp(position)
            except (ArithmeticError, ValueError, KeyError):
                # math.log, a Cholesky factor and a table raise where the density is not defined.
                if forgiving:
                    continue
                raise
            if not isinstance(value, float):
                array = np.asarray(value)
                if array.size != 1 or array.dtype.kind not in "iuf":
                    shown = f"shape {array.shape}" if array.ndim else repr(value)
                    raise TypeError(f"it returned {shown}, not one number")
                value = array.item()
            found[at] = value
        return found

    def _block(self, rows: np.ndarray) -> np.ndarray:
        if not self.vectorized:
            return self.singly(rows, forgiving=True)
        try:
            return self.together(rows)
        except (ArithmeticError, ValueError):
            if len(rows) == 1:
                return np.full(1, -np.inf)
            return np.concatenate([self._block(half) for half in np.array_split(rows, 2)])

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        found = np.empty(len(rows))
        with np.errstate(all="ignore"):
            for at in range(0, len(rows), _BLOCK):
                found[at : at + _BLOCK] = self._block(rows[at : at + _BLOCK])
        return np.where(np.isfinite(found), found, -np.inf)


def heights_of(density: Density) -> Callable[[np.ndarray], np.ndarray]:
    """A model's log density of rows, with -inf where it is not defined."""

    def logp(points: np.ndarray) -> np.ndarray:
        found = np.asarray(density.logp(points), float) if len(points) else np.zeros(0)
        return np.where(np.isfinite(found), found, -np.inf)

    return logp


def _agree(a: np.ndarray, b: np.ndarray) -> bool:
    return bool(np.allclose(a, b, rtol=1e-6, atol=1e-6, equal_nan=True))


def fitted(caller: Caller, rows: np.ndarray, forgiving: bool = False) -> Caller:
    """`caller`, vectorized if `logp` allows. Raises what `logp` does if no way of calling works.

    With `forgiving`, some of the rows may be outside the support.
    """
    # A count that is no axis's length tells a result for each position from one for each element.
    sizes = {rows.shape[1], *(size for shape, _ in caller.layout.values() for size in shape)}
    count = min(len(rows), next(count for count in range(5, 400) if count not in sizes))
    rows = rows[np.arange(count) * len(rows) // count]
    failure, plain = None, None
    try:
        plain = caller.singly(rows, forgiving)
        if forgiving and not np.isfinite(plain).any():
            plain = caller.singly(rows)
    except Exception as error:
        failure = error
    # Numba does not check bounds, so a compiled function is shown no shape that it need not be.
    if plain is not None and is_compiled(caller.logp):
        return caller
    try:
        many = caller.together(rows)
        if (plain is not None and _agree(many, plain)) or _agree(
            many, np.concatenate([caller.together(row[None]) for row in rows])
        ):
            return replace(caller, vectorized=True)
    except Exception:
        pass  # then it is not vectorized, and the plain call has shown whether it works at all
    if failure is not None:
        raise failure
    return caller


def caller_for(logp: Callable[..., Any], variables: xr.Dataset, draws: np.ndarray) -> Caller:
    """Find out how `logp` takes a position, by trying it on some of the draws."""
    layout = {name: (v.shape[2:], v.dtype) for name, v in variables.items()}
    forms = ["dict", "flat"] if len(layout) > 1 else ["alone", "dict", "flat"]
    failures = []
    for form in forms[:: -1 if is_compiled(logp) and len(layout) > 1 else 1]:
        try:
            with np.errstate(all="ignore"):
                caller = fitted(Caller(logp, layout, form), draws)
            break
        except Exception as error:
            failures.append(error)
    else:
        shapes = ", ".join(f"{name!r} of shape {shape}" for name, (shape, _) in layout.items())
        given = f"a dict of {shapes}" if len(layout) > 1 else f"the variable {shapes}"
        raise InputError(
            f"logp could not be evaluated at a draw ({type(failures[0]).__name__}: {failures[0]}). "
            f"It was given {given}, and must return the log density as one number. Choose its "
            "variables with var_names, and fix any other arguments with functools.partial."
        ) from failures[0]
    heights = caller(draws[:: max(1, len(draws) // 200)])
    if (lost := np.isinf(heights).mean()) > 0.05:
        raise InputError(
            f"logp is NaN or infinite at {lost:.0%} of the draws, so it is not their log density. "
            "Check that it takes the same variables, in the same order and on the same scale."
        )
    return caller
