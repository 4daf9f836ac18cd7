"""Counts of values in nested buckets, which merge exactly in any order.

Floats are numbered in order of size, and a bucket holds 2**shift neighbours, its upper end
included. The shift is the least that leaves at most `MOST_BUCKETS` of them occupied. So a histogram
depends on its values alone, buckets are narrow where floats are dense, and zero has one to itself.
This is the uniform collapse of UDDSketch (Epicoco and others, 2020), on a float's bits in place of
its logarithm. `MOST_BUCKETS` and the numbering are part of the stored format.
"""

from __future__ import annotations

import contextlib
import struct
import time
import zlib
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

MOST_BUCKETS = 8192

_LOAD_SECONDS = 0.3
_MAGNITUDE = 2**63 - 1
_INFINITY = 0x7FF << 52
_HEAD = struct.Struct("<BBBqI")  # shift, bytes in a gap and in a count, first key, bytes to follow


class Buckets(NamedTuple):
    """Bucket k holds the floats numbered above k * 2**shift, up to (k + 1) * 2**shift."""

    shift: int
    keys: np.ndarray  # rising
    counts: np.ndarray

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest value of each. Subnormal numbers may count as zero."""
        low, high = _floats((self.keys << self.shift) + 1), _floats((self.keys + 1) << self.shift)
        return np.where(high == 0, 0.0, low), high


class Loops:
    """The compiled loops, which a process takes up once NumPy has spent about their cost."""

    module: Any = None
    seconds = 0.0
    _tried = False

    @classmethod
    def load(cls, at_once: bool = False) -> None:
        """Whatever goes wrong, as when Numba is absent, NumPy serves."""
        if not cls._tried and (at_once or cls.seconds >= _LOAD_SECONDS):
            cls._tried = True
            with contextlib.suppress(Exception):
                if not import_module("numba").config.DISABLE_JIT:
                    cls.module = import_module("mcdist.stats.streaming.histogram_loops")


class Histogram:
    """Immutable. A few values are held as they came, and counted only when the counts are read."""

    __slots__ = ("_counts", "_first", "_offsets", "_shift", "_values", "nbytes")

    def __init__(self, source: np.ndarray | Buckets) -> None:
        self._values: np.ndarray | None = None
        if isinstance(source, np.ndarray) and len(source) <= MOST_BUCKETS:
            self._values = source.astype(float)
            self.nbytes = self._values.nbytes
            return
        self._shift, keys, counts = source if isinstance(source, Buckets) else _counted(source)
        self._first = int(keys[0]) if len(keys) else 0
        self._offsets = _narrow((keys - self._first).view(np.uint64))
        self._counts = _narrow(counts)
        self.nbytes = self._offsets.nbytes + self._counts.nbytes

    @classmethod
    def of_bools(cls, hits: float, count: float) -> Histogram:
        keys, counts = np.array([0.0, 1.0]).view(np.int64) - 1, np.array([count - hits, hits])
        return cls(Buckets(0, keys[counts > 0], counts[counts > 0].astype(np.int64)))

    @property
    def buckets(self) -> Buckets:
        """The counts, which leave NaN out."""
        if self._values is not None:
            return _counted(self._values)
        keys = self._offsets.astype(np.int64) + self._first
        return Buckets(self._shift, keys, self._counts.astype(np.int64))

    def __add__(self, other: Histogram) -> Histogram:
        if other is EMPTY:
            return self
        if self._values is not None and other._values is not None:
            return Histogram(np.concatenate([self._values, other._values]))
        return Histogram(_sum(self.buckets, other.buckets))


EMPTY = Histogram(np.empty(0))


def pooled(parts: Sequence[Buckets]) -> Buckets:
    """All the counts in the widest buckets that any part has, however many those are."""
    shift = max(part.shift for part in parts)
    keys = np.concatenate([part.keys >> (shift - part.shift) for part in parts])
    order = np.argsort(keys, kind="stable")
    return _runs(shift, keys[order], np.concatenate([part.counts for part in parts])[order])


def encode(histograms: np.ndarray) -> np.ndarray:
    """An array of histograms as bytes, in C order."""
    pieces = []
    for histogram in histograms.flat:
        shift, keys, counts = histogram.buckets
        gaps, counts = _narrow(np.diff(keys, prepend=keys[:1]).view(np.uint64)), _narrow(counts)
        body = zlib.compress(gaps.tobytes() + counts.tobytes(), 1)
        first = int(keys[0]) if len(keys) else 0
        pieces += [_HEAD.pack(shift, gaps.itemsize, counts.itemsize, first, len(body)), body]
    return np.frombuffer(b"".join(pieces), np.uint8)


def decode(data: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The reverse of `encode`. Raises ValueError if the bytes are damaged."""
    out, raw, at = np.empty(shape, object), data.tobytes(), 0
    try:
        for index in np.ndindex(shape):
            shift, gap, count, first, length = _HEAD.unpack_from(raw, at)
            at += _HEAD.size + length
            unpacker = zlib.decompressobj()
            body = unpacker.decompress(raw[at - length : at], 16 * MOST_BUCKETS + 1)
            if not unpacker.eof:
                raise ValueError("a histogram is cut short")
            size = len(body) // (gap + count)
            keys = np.frombuffer(body, f"<u{gap}", size).astype(np.int64).cumsum() + first
            counts = np.frombuffer(body[size * gap :], f"<u{count}")
            out[index] = Histogram(Buckets(shift, keys, counts))
    except (struct.error, zlib.error, ZeroDivisionError, TypeError) as error:
        raise ValueError(f"a histogram cannot be read ({error})") from None
    return out


def _narrow(whole: np.ndarray) -> np.ndarray:
    return whole.astype(np.min_scalar_type(int(whole.max(initial=0))).newbyteorder("<"))


def _floats(numbers: np.ndarray) -> np.ndarray:
    return np.copysign(np.minimum(np.abs(numbers), _INFINITY).view(float), numbers)


def _counted(values: np.ndarray) -> Buckets:
    if np.isnan(values.min(initial=0.0)):
        values = values[~np.isnan(values)]
    bits = np.ascontiguousarray(values).view(np.int64)
    if Loops.module and MOST_BUCKETS < len(bits) < 2**31:
        zeros = len(bits) - np.count_nonzero(bits)
        if 2 * zeros > len(bits):  # the few others may need every bit, and so many passes
            atom = Buckets(0, np.array([-1]), np.array([zeros]))
            return _sum(atom, _counted(np.compress(bits != 0, values)))
        if (found := Buckets(*Loops.module.counted(bits, MOST_BUCKETS))).shift >= 0:
            return found
    began, sign = time.perf_counter(), bits >> 63
    keys = ((bits & _MAGNITUDE) ^ sign) + ~sign
    keys.sort()
    Loops.seconds += time.perf_counter() - began
    return _collapsed(0, keys, None)


def _sum(a: Buckets, b: Buckets) -> Buckets:
    if Loops.module and len(a.keys) and len(b.keys):
        return Buckets(*Loops.module.merged(*a, *b, MOST_BUCKETS))
    return _collapsed(*pooled([a, b]))


def _collapsed(shift: int, keys: np.ndarray, counts: np.ndarray | None) -> Buckets:
    """Ordered keys, which may repeat, in the narrowest buckets of which few enough are occupied."""
    low = 0
    if len(keys) > MOST_BUCKETS:
        # Neighbours stay apart for as long as a bit in which they differ is left.
        differences, high = (keys[1:] ^ keys[:-1]).view(np.uint64), 63
        while low < high:
            middle = (low + high) // 2
            if np.count_nonzero(differences >= 1 << middle) < MOST_BUCKETS:
                high = middle
            else:
                low = middle + 1
    return _runs(shift + low, keys >> low, counts)


def _runs(shift: int, keys: np.ndarray, counts: np.ndarray | None) -> Buckets:
    """Ordered keys with their repeats added up. Without `counts`, each counts once."""
    last = np.ones(len(keys), bool)
    np.not_equal(keys[1:], keys[:-1], out=last[:-1])
    ends = np.flatnonzero(last)
    totals = ends + 1 if counts is None else counts.cumsum()[ends]
    totals[1:] -= totals[:-1].copy()
    return Buckets(shift, keys[ends], totals)
