"""Random streams, each reached from its address (seed, index) without making the others."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.random import BitGenerator, Generator, SeedSequence

from mcdist.arguments import choice, whole
from mcdist.errors import InputError, warn
from mcdist.streams.seeding import child_sequence

# Spawn keys must stay below 2^32 or they collide. The last one is kept for derived seeds, where
# no stream's own `rng.spawn()` can reach it.
_RESERVED_KEY = 2**32 - 1
MAX_STREAMS = _RESERVED_KEY

_NUMPY = ("PCG64DXSM", "PCG64", "Philox", "SFC64", "MT19937")
_UNREPEATABLE = ("RDRAND", "UserBitGenerator")
_MODES = {"spawn": "spawn", "spawned": "spawn", "jump": "jump", "jumped": "jump"}

# Generators that reach stream k by k single jumps, with the rough seconds that one takes.
_SLOW_JUMPS = {
    "MT19937": 2e-3,
    "randomgen.DSFMT": 2e-4,
    "randomgen.SFMT": 2e-4,
    "randomgen.Xorshift1024": 1e-5,
    "randomgen.Xoshiro512": 2e-6,
    "randomgen.Xoshiro256": 1e-6,
    "randomgen.Xoroshiro128": 1e-6,
    "randomgen.LXM": 1e-6,
}
_LONGEST_WAIT = 60.0


def check_seed(seed: Any) -> int:
    """`seed` as an int in [0, 2^128). Lists and floats are refused, since distinct ones collide."""
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral):
        raise InputError(f"seed must be an integer from 0 to 2**128 - 1, not {seed!r}.")
    if not 0 <= int(seed) < 2**128:
        raise InputError(f"seed must be from 0 to 2**128 - 1, not {seed}.")
    return int(seed)


def derive_seed(seed: int, *key: int) -> int:
    """A seed whose streams are independent of those of `seed` and of any other `key`."""
    words = SeedSequence(seed, spawn_key=(_RESERVED_KEY, *key)).generate_state(4)
    return sum(int(word) << (32 * i) for i, word in enumerate(words))


@cache
def _bit_generator(name: str) -> Callable[..., Any]:
    if name in _NUMPY:
        return getattr(np.random, name)
    import randomgen

    usable = [
        f"randomgen.{key}"
        for key, value in sorted(vars(randomgen).items())
        if isinstance(value, type) and issubclass(value, BitGenerator) and key not in _UNREPEATABLE
    ]
    short = name.removeprefix("randomgen.")
    if short in _UNREPEATABLE:
        raise InputError(f"rng={name!r} cannot be used: a seed does not make it repeatable.")
    if name not in usable:
        raise InputError(
            f"rng={name!r} is not a known bit generator. Choose from "
            f"{', '.join([*_NUMPY, *usable])}."
        )
    return getattr(randomgen, short)


class Streams:
    """The streams of one seed. Calling it with an index makes that stream afresh."""

    def __init__(self, seed: int, rng: str = "PCG64DXSM", mode: str = "spawn") -> None:
        if not isinstance(rng, str):
            raise InputError(
                f"rng must be the name of a bit generator, such as 'PCG64DXSM', not {rng!r}. "
                "To fix the random numbers, pass seed."
            )
        self.seed, self.rng = check_seed(seed), rng
        self.mode = _MODES[choice("streams", mode, _MODES)]
        self._make, self._seeded_ahead = _bit_generator(rng), rng.startswith("PCG64")
        if self.mode == "jump":
            self._root = self._make(SeedSequence(self.seed))
            self._last = (0, self._root)
            try:
                self._root.jumped(1)
            except (AttributeError, NotImplementedError):
                raise InputError(
                    f"{rng} cannot jump. Use streams='spawn', or a generator that can, such as "
                    "PCG64DXSM or Philox."
                ) from None

    def __call__(self, index: int) -> Generator:
        # Both modes start from the spawned seed sequence: NumPy's `jumped` leaves an unseeded
        # one, with which `rng.spawn()` would not repeat.
        if self._seeded_ahead:
            bits = self._make(child_sequence(self.seed, index))
        else:
            bits = self._make(SeedSequence(self.seed, spawn_key=(index,)))
        if self.mode == "jump":
            bits.state = self._jumped(index).state
        return Generator(bits)

    def _jumped(self, index: int) -> Any:
        at, bits = self._last
        if self.rng not in _SLOW_JUMPS or index < at:
            at, bits = 0, self._root
        if index > at:
            bits = bits.jumped(index - at)
        self._last = (index, bits)
        return bits

    def jump_seconds(self, index: int) -> float:
        """Roughly how long it takes to reach a stream, if that grows with its index."""
        return index * _SLOW_JUMPS.get(self.rng, 0.0) if self.mode == "jump" else 0.0

    def slow_jump_message(self, index: int) -> str:
        return (
            f"{self.rng} jumps slowly, one stream at a time: reaching stream {index:,} takes about "
            f"{self.jump_seconds(index):.2g} s. Use streams='spawn', or PCG64DXSM, Philox or "
            "randomgen.MT19937, which jump any distance at once."
        )

    def save(self, rng: Generator) -> dict[str, Any]:
        """All that `restore` needs to continue a stream, as plain data."""
        sequence: Any = rng.bit_generator.seed_seq
        return {"state": rng.bit_generator.state, "spawned": sequence.n_children_spawned}

    def restore(self, index: int, saved: dict[str, Any]) -> Generator:
        sequence = SeedSequence(self.seed, spawn_key=(index,), n_children_spawned=saved["spawned"])
        bits = self._make(sequence)
        bits.state = saved["state"]
        return Generator(bits)


def stream(seed: int, index: int, *, rng: str = "PCG64DXSM", streams: str = "spawn") -> Generator:
    """The generator that batch, replicate or chain `index` of a run starts with.

    Parameters
    ----------
    seed : int
        From 0 to 2**128 - 1.
    index : int
        From 0 to 2**32 - 2.
    rng : str
        A NumPy bit generator's name, or one of randomgen's, as in ``"randomgen.Xoshiro256"``.
    streams : {"spawn", "jump"}
        A spawned stream is seeded by ``SeedSequence(seed, spawn_key=(index,))``. A jumped one has
        the state of ``BitGenerator(seed).jumped(index)``. ``rng.spawn()`` repeats in both.

    Returns
    -------
    numpy.random.Generator
        A new generator, at the start of that stream.

    Examples
    --------
    >>> import numpy as np, mcdist
    >>> child = np.random.SeedSequence(1).spawn(3)[2]
    >>> mcdist.stream(1, 2).random() == np.random.Generator(np.random.PCG64DXSM(child)).random()
    True
    """
    index = whole("index", index, 0, MAX_STREAMS - 1)
    source = Streams(seed, rng, streams)
    if source.jump_seconds(index) > _LONGEST_WAIT:
        raise InputError(source.slow_jump_message(index))
    if source.jump_seconds(index) > 0.05:
        warn(source.slow_jump_message(index))
    return source(index)
