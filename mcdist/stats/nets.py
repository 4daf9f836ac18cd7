"""Scrambled Sobol' sequences, any aligned block of which can be made without the others.

The scramble is Matousek's linear one with a digital shift. It is linear in the bits of a point's
index, so a block is the first block with one constant flipped into every point. A coordinate is
an integer of 52 binary digits, which is the fraction of a float.
"""

from __future__ import annotations

import functools

import numpy as np

_DIGITS = 52
_ONE = np.float64(1.0).view(np.uint64)
_TILE = 256  # numbers in NumPy's inner loop, which is slow over a few coordinates


def sobol_directions(dim: int) -> bytes:
    """The columns of SciPy's generating matrices, as integers shaped (digit of the index, dim)."""
    from scipy.stats import qmc

    engine = qmc.Sobol(dim, scramble=False, bits=_DIGITS)
    # SciPy's public way to column k takes 2**k steps, so it serves only to check the first few.
    columns = np.array(engine._sv, "<u8").T
    points = np.rint(engine.random(16) * 2.0**_DIGITS).astype(np.uint64)
    if columns.shape != (_DIGITS, dim) or (columns[:4] != points[[1, 3, 7, 15]]).any():
        raise RuntimeError("This SciPy holds Sobol' numbers in an unknown form. Leave out nets.")
    return columns.tobytes()


class Scrambles:
    """Independent scrambles of one sequence, in blocks of `block` points, a power of two."""

    def __init__(self, directions: bytes, seed: int, count: int, block: int) -> None:
        self._directions = np.frombuffer(directions, "<u8").reshape(_DIGITS, -1)
        self._seed, self._shape = seed, (count, self._directions.shape[1])
        self._columns: dict[int, np.ndarray] = {}
        self._bits = block.bit_length() - 1
        first = np.empty((count, block, self._shape[1]), np.uint64)
        first[:, 0] = self._noise(_DIGITS) | _ONE
        for k in range(self._bits):
            np.bitwise_xor(first[:, : 2**k], self._column(k)[:, None], first[:, 2**k : 2 << k])
        self._first = first

    def _noise(self, key: int) -> np.ndarray:
        bits = np.random.PCG64DXSM(np.random.SeedSequence(self._seed, spawn_key=(key,)))
        return bits.random_raw(self._shape) >> np.uint64(64 - _DIGITS)

    def _column(self, k: int) -> np.ndarray:
        """What bit k of the index flips: each digit of its direction, and a noise of later ones."""
        if k not in self._columns:
            column = np.zeros(self._shape, np.uint64)
            for j in range(k + 1):
                place = np.uint64(_DIGITS - 1 - j)
                flips = self._noise(j) >> np.uint64(j + 1) | np.uint64(1) << place
                column ^= flips * (self._directions[k] >> place & np.uint64(1))
            self._columns[k] = column
        return self._columns[k]

    def points(self, index: int, length: int) -> np.ndarray:
        """The first `length` points of a block, a power of two, shaped (scramble, point, dim)."""
        count, dim = self._shape
        flips = np.zeros(self._shape, np.uint64)
        for k in range(index.bit_length()):
            if index >> k & 1:
                flips ^= self._column(self._bits + k)
        together = min(length, 1 << (_TILE // dim).bit_length())
        first = self._first[:, :length].reshape(count, -1, together * dim)
        u = (first ^ flips[:, None].repeat(together, 1).reshape(count, 1, -1)).view(np.float64)
        u -= 1 - 2.0 ** -(_DIGITS + 1)  # the middle of the last digit's cell, so never 0 or 1
        return u.reshape(count, length, dim)


scrambles = functools.lru_cache(maxsize=4)(Scrambles)
"""`Scrambles`, kept between batches."""
