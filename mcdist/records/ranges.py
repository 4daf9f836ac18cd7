"""Sets of batches or draws, held as sorted lists of half-open ranges that do not touch."""

from __future__ import annotations

import bisect
from collections.abc import Iterable

Ranges = list[tuple[int, int]]


def insert(ranges: Ranges, lo: int, hi: int) -> None:
    """Add [lo, hi) in place."""
    if lo >= hi:
        return
    i = bisect.bisect_left(ranges, lo, key=lambda pair: pair[1])
    j = bisect.bisect_right(ranges, hi, key=lambda pair: pair[0])
    if i < j:
        lo, hi = min(lo, ranges[i][0]), max(hi, ranges[j - 1][1])
    ranges[i:j] = [(lo, hi)]


def joined(pairs: Iterable[tuple[int, int]]) -> Ranges:
    ranges: Ranges = []
    for lo, hi in sorted(pairs):
        insert(ranges, lo, hi)
    return ranges


def without(ranges: Ranges, holes: Ranges) -> Ranges:
    out = []
    for lo, hi in ranges:
        i = bisect.bisect_right(holes, lo, key=lambda pair: pair[1])
        while i < len(holes) and holes[i][0] < hi:
            if holes[i][0] > lo:
                out.append((lo, holes[i][0]))
            lo, i = holes[i][1], i + 1
        if lo < hi:
            out.append((lo, hi))
    return out


def common(a: Ranges, b: Ranges) -> Ranges:
    return without(a, without(a, b))


def size(ranges: Ranges) -> int:
    return sum(hi - lo for lo, hi in ranges)
