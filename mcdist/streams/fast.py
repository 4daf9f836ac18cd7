"""A Generator whose bulk draws come from compiled code, and equal NumPy's bit for bit.

The stream's whole state stays in its bit generator. A call that it does not fully understand goes
to NumPy untouched, so that the result or the error is NumPy's own.
"""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.random import PCG64DXSM, Generator

SWITCH = "MCDIST_FAST_DRAWS"
"""The environment variable that turns compiled draws off if 0, and loads them at once if 1."""

FEWEST = 2048
"""Fewer draws than this never repay reading the state and moving it on."""

_PRICE = 200  # passing a call on to NumPy costs about what this many bulk draws save
_RETRY = 64
_LOW = 2**64 - 1
_NO_SHIFT = -0.0  # adding it changes nothing, where adding 0.0 would change a draw of -0.0
_WHOLE = (int, np.int64, np.int32)
_REAL = (float, int, np.float64)


@dataclass
class Compiled:
    """What a process has of the compiled draws, which `loading` fills in."""

    functions: dict[str, Callable[..., Any]] = field(default_factory=dict)
    fewest: dict[str, int] = field(default_factory=dict)  # for each family that is right and quick
    settled: bool = False  # whether loading is over, however it ended
    seconds: float = 0.0  # that NumPy has spent on draws that they could have made


class FastGenerator(Generator):
    """NumPy's `Generator`, with the same numbers, and quicker at drawing many at once."""

    _compiled = Compiled()
    _gain = 0  # the bulk draws asked of it, less the price of the calls that it only passed on

    def random(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:  # type: ignore[override]
        return self._standard("uniform", Generator.random, size, dtype, out)

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:  # type: ignore[override]
        return self._standard("normal", Generator.standard_normal, size, dtype, out)

    def standard_exponential(  # type: ignore[override]
        self, size: Any = None, dtype: Any = np.float64, method: Any = "zig", out: Any = None
    ) -> Any:
        if type(method) is str and method == "zig":
            return self._standard("exponential", _ziggurat_exponential, size, dtype, out)
        return Generator.standard_exponential(self, size, dtype, method, out)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:  # type: ignore[override]
        return self._scaled("uniform", Generator.uniform, low, high, size)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:  # type: ignore[override]
        return self._scaled("normal", Generator.normal, loc, scale, size)

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:  # type: ignore[override]
        return self._scaled("lognormal", Generator.lognormal, mean, sigma, size)

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:  # type: ignore[override]
        return self._scaled("exponential", _unshifted_exponential, _NO_SHIFT, scale, size)

    def _standard(self, family: str, plain: Any, size: Any, dtype: Any, out: Any) -> Any:
        count = _count(size) if out is None else _room(out, size)
        if count < FEWEST or not (dtype is np.float64 or dtype is float):
            self._gain -= _PRICE
            return plain(self, size, dtype, out)
        if not self._pays(family, count):
            return self._timed(plain, size, dtype, out)
        out = np.empty(size) if out is None else out
        self._fill(family, _NO_SHIFT, 1.0, out)
        return out

    def _scaled(self, family: str, plain: Any, first: Any, second: Any, size: Any) -> Any:
        shape = size
        if size is None and (type(first) is np.ndarray or type(second) is np.ndarray):
            shapes = (value.shape for value in (first, second) if type(value) is np.ndarray)
            shape = max(shapes, key=_count)
        if (count := _count(shape)) < FEWEST:
            self._gain -= _PRICE
            return plain(self, first, second, size)
        if not self._pays(family, count):
            return self._timed(plain, first, second, size)
        line = _line(first, second, shape, between=family == "uniform")
        if line is None:
            return plain(self, first, second, size)
        (shift, scale), out = line, np.empty(shape)
        filler = "normal" if family == "lognormal" else family
        if type(shift) is float and type(scale) is float:
            self._fill(filler, shift, scale, out)
        else:
            self._fill(filler, _NO_SHIFT, 1.0, out)
            with np.errstate(all="ignore"):
                out *= scale
                out += shift
        if family == "lognormal":
            self._compiled.functions["exponentiate"](out.reshape(-1))
        return out

    def _pays(self, family: str, count: int) -> bool:
        self._gain += count
        fewest = self._compiled.fewest.get(family, math.inf)
        return count >= fewest and type(self.bit_generator) is PCG64DXSM

    def _timed(self, plain: Any, *arguments: Any) -> Any:
        began = time.perf_counter()
        draws = plain(self, *arguments)
        self._compiled.seconds += time.perf_counter() - began
        return draws

    def _fill(self, filler: str, shift: float, scale: float, out: np.ndarray) -> None:
        bits: Any = self.bit_generator
        with bits.lock:
            before = bits.state
            state, increment = before["state"]["state"], before["state"]["inc"]
            halves = state >> 64, state & _LOW, increment >> 64, increment & _LOW
            bits.advance(self._compiled.functions[filler](*halves, shift, scale, out.ravel()))
            if before["has_uint32"] or before["uinteger"]:  # `advance` drops the spare half word
                bits.state = before | {"state": bits.state["state"]}


def fast(rng: Generator) -> Generator:
    """A generator for bulk draws from the very stream of `rng`: to draw from one moves both.

    Its single draws are a little slower than NumPy's, so keep it from loops that make those.
    """
    return rng if os.environ.get(SWITCH) == "0" else _wrapped(rng)


def _wrapped(rng: Generator) -> Generator:
    compiled = FastGenerator._compiled
    if type(rng) is not Generator or type(rng.bit_generator) is not PCG64DXSM:
        return rng
    return rng if compiled.settled and not compiled.fewest else FastGenerator(rng.bit_generator)


class Chooser:
    """Passes a job's generators through `fast`, unless the job mostly makes small calls."""

    def __init__(self) -> None:
        self._last: Any = None
        # Generators to leave as they are before trying again.
        self._left = math.inf if os.environ.get(SWITCH) == "0" else 0

    def __call__(self, rng: Generator) -> Generator:
        if getattr(self._last, "_gain", 0) < 0:
            self._left = _RETRY
        self._last = rng if self._left > 0 else _wrapped(rng)
        self._left -= 1
        return self._last


def _ziggurat_exponential(rng: Generator, size: Any, dtype: Any, out: Any) -> Any:
    return Generator.standard_exponential(rng, size, dtype, "zig", out)


def _unshifted_exponential(rng: Generator, shift: float, scale: Any, size: Any) -> Any:
    return Generator.exponential(rng, scale, size)


def _count(size: Any) -> int:
    """The number of draws that `size` asks for, or 0 if it is no ordinary shape."""
    if type(size) in _WHOLE:
        return int(size)
    if type(size) is not tuple:
        return 0
    count = 1
    for length in size:
        if type(length) not in _WHOLE or length < 0:
            return 0
        count *= int(length)
    return count


def _room(out: Any, size: Any) -> int:
    """The number of draws that `out` takes, or 0 unless it is an ordinary array of that `size`."""
    if type(out) is not np.ndarray or out.dtype != np.float64 or not out.flags.carray:
        return 0
    if size is None:
        return out.size
    return out.size if _count(size) == out.size and out.shape == np.broadcast_shapes(size) else 0


def _line(first: Any, second: Any, shape: Any, between: bool) -> tuple[Any, Any] | None:
    """The shift and scale of a call, if they are finite, the scale is positive and both fit.

    They are its two parameters, unless those are the ends `between` which the draws lie.
    """
    try:
        if type(first) in _REAL and type(second) in _REAL:
            shift = float(first)
            scale = float(second) - shift if between else float(second)
            return (shift, scale) if math.isfinite(shift) and 0 < scale < math.inf else None
        if not (_is_real(first) and _is_real(second)):
            return None
        shifts, scales = np.asarray(first, float), np.asarray(second, float)
        if np.broadcast_shapes(shifts.shape, scales.shape, shape) != np.broadcast_shapes(shape):
            return None
    except (OverflowError, ValueError):
        return None
    with np.errstate(all="ignore"):
        scales = scales - shifts if between else scales
        usable = np.isfinite(shifts).all() and scales.min() > 0 and scales.max() < math.inf
    return (shifts, scales) if usable else None


def _is_real(value: Any) -> bool:
    if type(value) is np.ndarray or isinstance(value, np.generic):
        return value.dtype.kind in "fiu" and value.itemsize <= 8
    return type(value) in _REAL
