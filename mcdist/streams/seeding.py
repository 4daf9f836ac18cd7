"""The seed sequences of many streams at once, with the bits that NumPy gives each.

`SeedSequence(seed, spawn_key=(index,))` first hashes the seed into a pool of four words. Only what
follows depends on the index, and that is done here on arrays, for a block of indices.
"""

from __future__ import annotations

import functools
import threading
from typing import Any

import numpy as np
from numpy.random import SeedSequence

_BLOCK = 256
_lock = threading.Lock()


def _multipliers(start: int, factor: int, skipped: int, count: int) -> np.ndarray:
    """A column of the constants that NumPy's hash goes through, one step for each word."""
    steps = range(skipped, skipped + count + 1)
    return np.array([[start * factor**step % 2**32] for step in steps], np.uint32)


_INTO_POOL = _multipliers(0x43B0D7E5, 0x931E8875, skipped=16, count=4)
_OUT_OF_POOL = _multipliers(0x8B51F9DD, 0x58F38DED, skipped=0, count=8)


def _fold(words: np.ndarray) -> np.ndarray:
    return words ^ (words >> 16)


def _hash(words: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    return _fold((words ^ multipliers[:-1]) * multipliers[1:])


@functools.lru_cache(maxsize=32)
def _states(seed: int, block: int) -> np.ndarray | None:
    """Four 64-bit words for each stream of a block, or None if this NumPy hashes another way."""
    first = block * _BLOCK
    keys = _hash(np.arange(first, first + _BLOCK).astype(np.uint32), _INTO_POOL)
    pool = np.asarray(SeedSequence(seed).pool)[:, None]
    pools = _fold(pool * np.uint32(0xCA01F9DD) - keys * np.uint32(0x4973F715))
    states = _hash(np.concatenate([pools, pools]), _OUT_OF_POOL).T.copy().view(np.uint64)
    expected = SeedSequence(seed, spawn_key=(first,)).generate_state(4, np.uint64)
    return states if states[0].tobytes() == expected.tobytes() else None


def _forwarded(name: str) -> Any:
    return property(lambda self: getattr(self._real(), name))


class _Deferred(SeedSequence):
    """Seeds one bit generator with words made ahead, and makes the real sequence for all else."""

    __slots__ = ("_address", "_made", "_words")

    _address: tuple[int, int]
    _made: SeedSequence | None
    _words: np.ndarray | None

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        """Serves code that calls ``type(sequence)(entropy)``. `child_sequence` passes it by."""
        self._made, self._words = SeedSequence(*arguments, **keywords), None

    def _real(self) -> SeedSequence:
        with _lock:  # two threads that spawn must share one count of children
            if self._made is None:
                seed, index = self._address
                self._made = SeedSequence(seed, spawn_key=(index,))
            return self._made

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> np.ndarray:
        words, self._words = self._words, None
        if words is not None and n_words == 4 and dtype is np.uint64:
            return words
        return self._real().generate_state(n_words, dtype)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._real().__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(self._real())

    entropy = _forwarded("entropy")
    n_children_spawned = _forwarded("n_children_spawned")
    pool = _forwarded("pool")
    pool_size = _forwarded("pool_size")
    spawn = _forwarded("spawn")
    spawn_key = _forwarded("spawn_key")
    state = _forwarded("state")


def child_sequence(seed: int, index: int) -> SeedSequence:
    """Stands for ``SeedSequence(seed, spawn_key=(index,))``, to seed a PCG generator at once."""
    states = _states(seed, index // _BLOCK) if 0 <= index < 2**32 else None
    if states is None:
        return SeedSequence(seed, spawn_key=(index,))
    child = _Deferred.__new__(_Deferred)
    child._address, child._made, child._words = (seed, index), None, states[index % _BLOCK]
    return child
