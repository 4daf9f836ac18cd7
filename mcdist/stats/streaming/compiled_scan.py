"""The scan of `scans`, compiled, with sums taken in the very order in which NumPy takes them.

NumPy halves a sum until a piece has at most 128 terms, and adds a piece up in eight interleaved
running totals. Here those eight are one vector, and the halving is a list of steps made ahead.

Importing this file imports Numba.
"""

from __future__ import annotations

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from mcdist.stats.streaming.moments import slice_bounds
from mcdist.stats.streaming.scans import Scan, numpy_scan

_LANES, _PIECE = 8, 128
_MAGNITUDE = 2**63 - 1
_TRIALS = 24  # another order of adding leaves one sum of squares the same about half the time


def _pieces(start: int, count: int, joins: int = 0) -> Iterator[tuple[int, int, int]]:
    """Each piece's start and length, and how many halves end with it."""
    if count <= _PIECE:
        yield start, count, joins
    else:
        half = count // 2 // _LANES * _LANES
        yield from _pieces(start, half)
        yield from _pieces(start + half, count - half, joins + 1)


def _plan(size: int, slices: int) -> np.ndarray:
    """The pieces of each slice, whose first value NumPy adds last, and then those of the whole."""
    starts, lengths = slice_bounds(size, slices)
    sums = [(int(at) + 1, int(count) - 1) for at, count in zip(starts, lengths, strict=True)]
    return np.array([piece for one in (*sums, (0, size)) for piece in _pieces(*one)])


@intrinsic(prefer_literal=True)
def _eights(typing: Any, values: Any, start: Any, rounds: Any, pivot: Any, square: Any) -> Any:
    """The sum of 8 x `rounds` deviations from `pivot`, or of their squares."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, first, count, centre, _ = arguments
        vector, lanes = ir.VectorType(ir.DoubleType(), _LANES), range(_LANES)
        data = context.make_array(values)(context, builder, array).data
        address = builder.bitcast(builder.gep(data, [first]), vector.as_pointer())
        centres = vector(None)
        for lane in lanes:
            centres = builder.insert_element(centres, centre, ir.IntType(32)(lane))
        totals = cgutils.alloca_once_value(builder, vector([-0.0] * _LANES))
        with cgutils.for_range(builder, count) as loop:
            term = builder.fsub(builder.load(builder.gep(address, [loop.index]), align=1), centres)
            term = builder.fmul(term, term) if square.literal_value else term
            builder.store(builder.fadd(builder.load(totals), term), totals)
        sums = [builder.extract_element(builder.load(totals), ir.IntType(32)(i)) for i in lanes]
        while len(sums) > 1:
            sums = [builder.fadd(a, b) for a, b in zip(sums[::2], sums[1::2], strict=True)]
        return sums[0]

    return numba.float64(values, start, rounds, pivot, square), generate


@register_jitable(inline="always")
def _ordered(bits: Any) -> Any:
    """Turns a float's bits into an integer that sorts as it does, and back."""
    return bits ^ ((bits >> 63) & _MAGNITUDE)


def _scan(values: Any, starts: Any, plan: Any, row: Any) -> tuple[float, bool]:
    """Also whether an extreme may be a zero of either sign, of which NumPy's choice is its own."""
    slices, pivot = len(starts), values[0]
    bits, extremes, stack = values.view(np.int64), row.view(np.int64), np.empty(64)
    step, squares, unsure = 0, 0.0, False
    for j in range(slices + 1):
        start = starts[j] if j < slices else 0
        stop = starts[j + 1] if j + 1 < slices else len(values)
        depth, at = 0, 0
        while at < stop:
            at, count, joins = plan[step, 0], plan[step, 1], plan[step, 2]
            if j < slices:
                total = _eights(values, at, count >> 3, pivot, False)  # type: ignore[call-arg]
            else:
                total = _eights(values, at, count >> 3, pivot, True)  # type: ignore[call-arg]
            for i in range(at + (count & -_LANES), at + count):
                term = values[np.uint64(i)] - pivot
                total += term if j < slices else term * term
            for _ in range(joins):
                depth -= 1
                total = stack[depth] + total
            stack[depth] = total
            step, depth, at = step + 1, depth + 1, at + count
        if j == slices:
            squares = stack[0]
            break
        low, high = _MAGNITUDE, -_MAGNITUDE - 1
        for i in range(start, stop):
            key = _ordered(bits[np.uint64(i)])
            low, high = min(low, key), max(high, key)
        unsure |= low < 0 <= high and (low == -1 or high == 0)
        extremes[j], extremes[slices + j] = _ordered(low), _ordered(high)
        row[2 * slices + j] = (values[start] - pivot) + stack[0]
    row[3 * slices] = pivot
    return squares, unsure


def compiled(cache: bool) -> Callable[[int, int], Scan]:
    """What makes a scan for a size and a count of slices: compiled, if that is right and quick."""
    given = numba.types.Array(numba.float64, 1, "C", readonly=True)
    signature = (given, numba.int64[::1], numba.int64[:, ::1], numba.float64[::1])
    options: Any = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    kernel = numba.njit(signature, cache=cache, **options)(_scan)

    @functools.lru_cache(maxsize=16)
    def vetted(size: int, slices: int) -> Scan | None:
        starts, plan = slice_bounds(size, slices)[0], _plan(size, slices)

        def scan(values: np.ndarray, row: np.ndarray) -> float:
            squares, unsure = kernel(values, starts, plan, row)
            if unsure:
                with np.errstate(all="ignore"):
                    np.minimum.reduceat(values, starts, out=row[:slices])
                    np.maximum.reduceat(values, starts, out=row[slices : 2 * slices])
            return squares

        return scan if size >= 2 * slices and serves(scan, size, slices) else None

    return lambda size, slices: vetted(size, slices) or numpy_scan(size, slices)


def serves(scan: Scan, size: int, slices: int) -> bool:
    """Whether `scan` gives the installed NumPy's bits for batches of this shape, and sooner."""
    rng, scans = np.random.default_rng(1), (scan, numpy_scan(size, slices))
    rows, seconds = np.empty((2, 3 * slices + 1)), np.full(2, np.inf)
    for _ in range(_TRIALS):
        values, found = rng.random(size) - 0.3, set()
        for i, one in enumerate(scans):
            began = time.perf_counter()
            squares = one(values, rows[i])
            seconds[i] = min(seconds[i], time.perf_counter() - began)
            found.add((squares, rows[i].tobytes()))
        if len(found) > 1:
            return False
    return _quicker(*seconds)


def _quicker(ours: float, theirs: float) -> bool:
    return bool(ours < theirs)
