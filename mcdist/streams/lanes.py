"""PCG64DXSM and NumPy's ziggurats, compiled so that they use vector instructions.

The generator's state follows s -> M s + c modulo 2^128, so k steps are one step of the same form.
Each of 64 lanes starts one step after the last and leaps 64 at a time: together they give the
stream's words in order, and no lane waits for another.

A *filler* takes the state and increment, high halves first. It sets `out` to ``shift + scale * x``
for standard draws x, and returns how many words NumPy would have used for them.

Importing this file imports Numba.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable
from numba.np.random import _constants as tables

U: Any = np.uint64

_LANES = 64
_WORDS = 16 * _LANES  # made at a time, few enough to stay in the fastest cache
_M = 0xDA942042E4DD58B5


def _halves(values: list[int]) -> np.ndarray:
    return np.array([divmod(value % 2**128, 2**64) for value in values], U).T.copy()


# After k steps the state is M^k s + (1 + M + ... + M^(k - 1)) c.
_POWERS = _halves([_M**k for k in range(_LANES + 1)])
_SUMS = _halves([(_M**k - 1) // (_M - 1) for k in range(_LANES + 1)])

# A normal's sign is the bit above its layer's eight, so a table twice as long spares a branch.
_NORMAL_WIDTHS = np.concatenate([tables.wi_double, -tables.wi_double])
_NORMAL_CORES, _NORMAL_HEIGHTS = tables.ki_double, tables.fi_double
_NORMAL_EDGE, _NORMAL_RATE = tables.ziggurat_nor_r, tables.ziggurat_nor_inv_r
_EXP_WIDTHS, _EXP_CORES, _EXP_HEIGHTS = tables.we_double, tables.ke_double, tables.fe_double
_EXP_EDGE = tables.ziggurat_exp_r

_helper: Any = register_jitable(error_model="numpy", no_cpython_wrapper=True)


@_helper
def _multiply_add(a1: Any, a0: Any, b1: Any, b0: Any, c1: Any, c0: Any) -> tuple[Any, Any]:
    """a b + c modulo 2^128. Vector units multiply 32 bits by 32, so the low halves are split."""
    mask, half = U(2**32 - 1), U(32)
    least = (a0 & mask) * (b0 & mask)
    middle = (a0 >> half) * (b0 & mask) + (least >> half)
    other = (a0 & mask) * (b0 >> half) + (middle & mask)
    high = (a0 >> half) * (b0 >> half) + (middle >> half) + (other >> half)
    low = ((other << half) | (least & mask)) + c0
    return high + a1 * b0 + a0 * b1 + c1 + U(low < c0), low


@_helper
def _start(s1: Any, s0: Any, c1: Any, c0: Any) -> np.ndarray:
    """The lanes' high halves, then their low halves, then the increment of one leap."""
    lanes = np.empty(2 * _LANES + 2, np.uint64)
    for k in range(_LANES):
        high, low = _multiply_add(_SUMS[0, k], _SUMS[1, k], c1, c0, U(0), U(0))
        lanes[k], lanes[_LANES + k] = _multiply_add(_POWERS[0, k], _POWERS[1, k], s1, s0, high, low)
    lanes[-2], lanes[-1] = _multiply_add(_SUMS[0, _LANES], _SUMS[1, _LANES], c1, c0, U(0), U(0))
    return lanes


@_helper
def _refill(lanes: np.ndarray, words: np.ndarray) -> None:
    c1, c0 = lanes[2 * _LANES], lanes[2 * _LANES + 1]
    m1, m0 = _POWERS[0, _LANES], _POWERS[1, _LANES]
    for first in range(0, _WORDS, _LANES):
        row = words[first : first + _LANES]
        for k in range(row.size):  # a constant count would be unrolled, and then not vectorised
            high, low = lanes[k], lanes[_LANES + k]
            mixed = (high ^ (high >> U(32))) * U(_M)
            row[k] = (mixed ^ (mixed >> U(48))) * (low | U(1))
            lanes[k], lanes[_LANES + k] = _multiply_add(high, low, m1, m0, c1, c0)


@_helper
def _unit(word: Any) -> Any:
    return np.int64(word >> U(11)) * 2.0**-53


@_helper
def _take(lanes: np.ndarray, words: np.ndarray, used: int) -> Any:
    """The uniform that follows `used` words."""
    if used % _WORDS == 0:
        _refill(lanes, words)
    return _unit(words[used % _WORDS])


def uniform(s1: Any, s0: Any, c1: Any, c0: Any, shift: float, scale: float, out: Any) -> int:
    lanes, words = _start(s1, s0, c1, c0), np.empty(_WORDS, np.uint64)
    for first in range(0, out.size, _WORDS):
        _refill(lanes, words)
        part = out[first : first + _WORDS]
        for k in range(part.size):
            part[k] = shift + scale * _unit(words[k])
    return out.size


def normal(s1: Any, s0: Any, c1: Any, c0: Any, shift: float, scale: float, out: Any) -> int:
    lanes, words = _start(s1, s0, c1, c0), np.empty(_WORDS, np.uint64)
    used = done = 0
    while done < out.size:
        at = used % _WORDS
        if at == 0:
            _refill(lanes, words)
        # Nearly every word falls in the core of its layer, and is a draw by itself.
        k, most = U(0), U(min(out.size - done, _WORDS - at))
        while k < most:
            word = words[U(at) + k]
            layer, size = word & U(255), (word >> U(9)) & U(2**52 - 1)
            x = np.int64(size) * _NORMAL_WIDTHS[word & U(511)]
            if size >= _NORMAL_CORES[layer]:
                break
            out[U(done) + k] = shift + scale * x
            k += U(1)
        used, done = used + np.int64(k), done + np.int64(k)  # type: ignore[assignment]
        if k == most:
            continue
        used += 1
        if layer == 0:
            while True:
                beyond = -_NORMAL_RATE * math.log1p(-_take(lanes, words, used))
                height = -math.log1p(-_take(lanes, words, used + 1))
                used += 2
                if height + height > beyond * beyond:
                    break
            x = -(_NORMAL_EDGE + beyond) if size & U(256) else _NORMAL_EDGE + beyond
            accepted = True
        else:
            top, bottom = _NORMAL_HEIGHTS[layer - U(1)], _NORMAL_HEIGHTS[layer]
            accepted = (top - bottom) * _take(lanes, words, used) + bottom < math.exp(-0.5 * x * x)
            used += 1
        out[done] = shift + scale * x
        done += accepted
    return used


def exponential(s1: Any, s0: Any, c1: Any, c0: Any, shift: float, scale: float, out: Any) -> int:
    lanes, words = _start(s1, s0, c1, c0), np.empty(_WORDS, np.uint64)
    used = done = 0
    while done < out.size:
        at = used % _WORDS
        if at == 0:
            _refill(lanes, words)
        k, most = U(0), U(min(out.size - done, _WORDS - at))
        while k < most:
            word = words[U(at) + k]
            layer, size = (word >> U(3)) & U(255), word >> U(11)
            x = np.int64(size) * _EXP_WIDTHS[layer]
            if size >= _EXP_CORES[layer]:
                break
            out[U(done) + k] = shift + scale * x
            k += U(1)
        used, done = used + np.int64(k), done + np.int64(k)  # type: ignore[assignment]
        if k == most:
            continue
        u = _take(lanes, words, used + 1)
        used += 2
        if layer == 0:
            x, accepted = _EXP_EDGE - math.log1p(-u), True
        else:
            top, bottom = _EXP_HEIGHTS[layer - U(1)], _EXP_HEIGHTS[layer]
            accepted = (top - bottom) * u + bottom < math.exp(-x)
        out[done] = shift + scale * x
        done += accepted
    return used


def exponentiate(out: Any) -> None:
    """By the C library, as in NumPy's `lognormal`. `np.exp` rounds differently."""
    for k in range(out.size):
        out[k] = math.exp(out[k])


def compiled(cache: bool) -> dict[str, Callable[..., Any]]:
    """The fillers and `exponentiate`, by name."""
    filler = "i8(u8, u8, u8, u8, f8, f8, f8[::1])"
    signatures: dict[Any, str] = dict.fromkeys([uniform, normal, exponential], filler)
    signatures[exponentiate] = "void(f8[::1])"
    options: Any = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    return {
        fn.__name__: numba.njit(signature, cache=cache, **options)(fn)
        for fn, signature in signatures.items()
    }
