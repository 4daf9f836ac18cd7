"""Seeds for code that cannot take a generator: the global generators, or a plain integer."""

from __future__ import annotations

import contextlib
import functools
import random
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from mcdist.streams.addresses import derive_seed

MOST_INTEGERS = 2**31 - 1

# The first parts of the keys of derived seeds. Cells use 0, and pilots 1.
_GLOBAL, _INTEGER = 0x5EED0, 0x5EED1
_MASK = 2**64 - 1


def global_generators() -> list[Any]:
    """The objects behind the functions of `random` and of `np.random`."""
    return [random.getstate.__self__, np.random.mtrand._rand]  # type: ignore[attr-defined]


def global_generator(index: int) -> Any:
    return global_generators()[index]


def numba_generators() -> tuple[Any, list[int]]:
    """Numba's helper module, and this thread's generators in it, if Numba is loaded."""
    helper = sys.modules.get("numba._helperlib")
    return helper, [helper.rnd_get_np_state_ptr(), helper.rnd_get_py_state_ptr()] if helper else []


def seed_globals(seed: int, *address: int) -> None:
    """Seed each global generator from an address.

    Each gets a seed of its own. Most are Mersenne Twisters, which would otherwise give one
    sequence.
    """
    entropy = derive_seed(seed, _GLOBAL, *address)
    python, numpy, torch, *compiled = (
        np.random.SeedSequence(entropy).generate_state(20).reshape(5, 4)
    )
    random.seed(_number(python))
    np.random.seed(numpy)
    helper, pointers = numba_generators()
    for pointer, words in zip(pointers, compiled, strict=False):
        *state, index = random.Random(_number(words)).getstate()[1]
        helper.rnd_set_state(pointer, (index, state))
    if seeder := getattr(sys.modules.get("torch"), "manual_seed", None):
        seeder(_number(torch) & _MASK)


def _number(words: np.ndarray) -> int:
    return int.from_bytes(words.astype("<u4").tobytes(), "little")


@contextlib.contextmanager
def globals_put_back() -> Iterator[None]:
    with contextlib.ExitStack() as undo:
        undo.callback(random.setstate, random.getstate())
        undo.callback(np.random.set_state, np.random.get_state(legacy=False))
        helper, pointers = numba_generators()
        for pointer in pointers:
            undo.callback(helper.rnd_set_state, pointer, helper.rnd_get_state(pointer))
        if hasattr(torch := sys.modules.get("torch"), "get_rng_state"):
            undo.callback(torch.set_rng_state, torch.get_rng_state())  # type: ignore[union-attr]
        yield


@functools.lru_cache(maxsize=8)
def _round_keys(seed: int) -> list[int]:
    return [derive_seed(seed, _INTEGER, i) & _MASK for i in range(6)]


def integer_seed(seed: int, index: int) -> int:
    """Entry `index` of a shuffle of 1 to 2**31 - 1, so that no two indices share a seed.

    Seeds drawn at random would: two of 55,000 are the same more often than not. The shuffle is a
    Feistel network on 32 bits with SplitMix64's mixing, applied until the value is in range.
    """
    while True:
        left, right = divmod(index, 2**16)
        for key in _round_keys(seed):
            mixed = (right + key) * 0xBF58476D1CE4E5B9 & _MASK
            mixed = (mixed ^ mixed >> 27) * 0x94D049BB133111EB & _MASK
            left, right = right, left ^ mixed >> 48
        index = left << 16 | right
        if index < MOST_INTEGERS:
            return index + 1
