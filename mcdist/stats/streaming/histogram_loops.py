"""Compiled forms of the two costly steps of `histogram.py`, which give the same counts.

Importing this compiles them, or reads them from Numba's cache.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros

_FIRST_BITS, _MOST_SLOTS, _MOST_PASSES = 12, 2**16, 3
_BUCKETS = "Tuple((i8, i8[::1], i8[::1]))"


def _compiled(signature: str) -> Any:
    def build(fn: Any) -> Any:
        try:
            return numba.njit(signature, cache=True, nogil=True)(fn)
        except (RuntimeError, OSError):  # there is nowhere to keep it
            return numba.njit(signature, nogil=True)(fn)

    return build


@_compiled("i8(i8)")
def _key(bits: Any) -> Any:
    sign = bits >> 63
    return ((bits & 0x7FFFFFFFFFFFFFFF) ^ sign) + ~sign


@_compiled(f"{_BUCKETS}(i8, i8[::1], i8[::1], i8)")
def _collapsed(shift: Any, keys: Any, counts: Any, most: Any) -> Any:
    """Ordered keys, which may repeat, in the narrowest buckets that fit. It overwrites them."""
    differing = np.zeros(65, np.int64)
    for i in range(1, len(keys)):
        differing[np.uint64(64 - leading_zeros(keys[i] ^ keys[i - 1]))] += 1
    more, occupied = 0, len(keys) - differing[0]
    while occupied > most:
        more += 1
        occupied -= differing[more]
    at, total, last = 0, 0, keys[0] >> more
    for i in range(len(keys)):
        key = keys[i] >> more
        same: Any = np.int64(key == last)
        at += 1 - same
        total, last = total * same + counts[i], key
        keys[np.uint64(at)], counts[np.uint64(at)] = key, total
    return shift + more, keys[: at + 1], counts[: at + 1]


@_compiled(f"{_BUCKETS}(i8, i8[::1], i8[::1], i8, i8[::1], i8[::1], i8)")
def merged(
    a: Any, a_keys: Any, a_counts: Any, b: Any, b_keys: Any, b_counts: Any, most: Any
) -> Any:
    """The sum of two sets of buckets, neither empty, whose shifts are `a` and `b`."""
    shift, size = max(a, b), len(a_keys) + len(b_keys)
    keys, counts = np.empty(size, np.int64), np.empty(size, np.int64)
    i: Any = 0
    j: Any = 0
    at = 0
    while i < len(a_keys) and j < len(b_keys):
        left, right = a_keys[np.uint64(i)] >> (shift - a), b_keys[np.uint64(j)] >> (shift - b)
        one, other = np.int64(left <= right), np.int64(right <= left)
        keys[np.uint64(at)] = min(left, right)
        counts[np.uint64(at)] = one * a_counts[np.uint64(i)] + other * b_counts[np.uint64(j)]
        i, j, at = i + one, j + other, at + 1
    for k in range(i, len(a_keys)):
        keys[at], counts[at], at = a_keys[k] >> (shift - a), a_counts[k], at + 1
    for k in range(j, len(b_keys)):
        keys[at], counts[at], at = b_keys[k] >> (shift - b), b_counts[k], at + 1
    return _collapsed(shift, keys[:at], counts[:at], most)


@_compiled(f"{_BUCKETS}(i8[::1], i8)")
def counted(bits: Any, most: Any) -> Any:
    """The buckets of under 2**31 floats, none NaN. The shift is -1 if sorting would be quicker.

    Each pass splits only the occupied buckets, by the next few bits of their keys.
    """
    size = len(bits)
    lowest = highest = shared = _key(bits[0])
    for i in range(size):
        key = _key(bits[i])
        lowest, highest, shared = min(lowest, key), max(highest, key), shared & key
    shift = max(0, 64 - leading_zeros(highest - lowest) - _FIRST_BITS)
    slots, first = np.empty(size, np.uint16), lowest >> shift
    for i in range(size):
        slots[i] = (_key(bits[i]) >> shift) - first
    more, found = 0, first + np.arange(2**_FIRST_BITS + 1)
    for done in range(_MOST_PASSES + 1):
        table = np.zeros(len(found) << more, np.int32)
        for i in range(size):
            table[slots[i]] += 1
        used, occupied = np.empty(len(table) + 1, np.uint16), 0
        for slot in range(len(table)):
            used[np.uint64(occupied)] = slot
            occupied += table[slot] > 0
        keys, counts = np.empty(occupied, np.int64), np.empty(occupied, np.int64)
        for i in range(occupied):
            place = np.int64(used[i])
            keys[i] = (found[np.uint64(place >> more)] << more) + (place & ((1 << more) - 1))
            counts[i] = table[used[i]]
        if occupied > most:
            return _collapsed(shift, keys, counts, most)
        if (shared + 1) & ((1 << shift) - 1) == 0:  # every value is the top of its bucket
            return 0, ((keys + 1) << shift) - 1, counts
        if done == _MOST_PASSES:
            break
        found, more = keys, min(shift, 63 - leading_zeros(min(4 * size, _MOST_SLOTS) // occupied))
        shift -= more
        for i in range(occupied):
            table[used[i]] = i << more
        for i in range(size):
            slots[i] = table[slots[i]] + ((_key(bits[i]) >> shift) & ((1 << more) - 1))
    return -1, keys, counts
