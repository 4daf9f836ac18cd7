"""Points of the unit cube that are each uniform, and together more even than chance."""

from __future__ import annotations

import warnings

import numpy as np

SOBOL_DIMENSIONS = 21_201


def sobol_generators(dim: int, bits: int) -> np.ndarray:
    """The columns of SciPy's generating matrices, shaped (bits, dim), first digit in bit 0."""
    from scipy.stats import qmc

    engine = qmc.Sobol(dim, scramble=False)
    cells = np.empty((bits, dim), np.int64)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for k in range(bits):
            # Column k may be replaced by its sum with earlier ones: the net stays the same.
            cells[k] = engine.reset().fast_forward(2**k).random(1)[0] * 2**bits
    places = np.arange(bits)
    return (((cells[..., None] >> places) & 1) << places[::-1]).sum(axis=-1).astype(np.int32)


def net_places(generators: np.ndarray) -> np.ndarray:
    """Where each coordinate of the net lies in a flattened table of `nested_scrambles`."""
    bits, dim = generators.shape
    net = np.zeros((2**bits, dim), np.int32)
    for k, column in enumerate(generators):
        np.bitwise_xor(net[: 2**k], column, out=net[2**k : 2 ** (k + 1)])
    net *= dim
    net += np.arange(dim, dtype=np.int32)
    return net


def nested_scrambles(rng: np.random.Generator, count: int, bits: int, dim: int) -> np.ndarray:
    """Owen's scrambles of the first digits, shaped (count, 2**bits, dim).

    Entry i is the cell that the digits of i, first digit in bit 0, go to. Each digit is flipped
    by a coin that depends on all the digits before it. SciPy's linear scramble has the same
    variance, but owes most of it to rare bad matrices, so that its replicates have wild tails.
    """
    table = np.zeros((count, 2**bits, dim), np.min_scalar_type(2**bits - 1))
    packed = rng.integers(0, 256, -(-table.size // 8), dtype=np.uint8)
    coins = np.unpackbits(packed, count=table.size).reshape(table.shape)
    for k in range(bits):
        digit = table.dtype.type(2 ** (bits - 1 - k))
        zero, one = slice(0, 2**k), slice(2**k, 2 ** (k + 1))
        table[:, zero] |= coins[:, one] * digit
        np.bitwise_xor(table[:, zero], digit, out=table[:, one])
    return table


def even_grid(dim: int, most: int) -> list[int]:
    """Divisions of each axis, as equal as can be, that make at most `most` cells."""
    divisions, cells = [1] * dim, 1
    while True:
        for axis, count in enumerate(divisions):
            if cells // count * (count + 1) > most:
                return divisions
            cells, divisions[axis] = cells // count * (count + 1), count + 1


def allocate(shares: np.ndarray, total: int) -> np.ndarray:
    """Whole numbers, none under 1, that sum to `total` and are near to proportional to `shares`."""
    free = np.ones(len(shares), bool)
    while True:
        ideal = np.where(free, shares / shares[free].sum() * (total - (~free).sum()), 1.0)
        if not (small := ideal < 1 - 1e-9).any():
            break
        free &= ~small
    counts = np.floor(ideal + 1e-9).astype(np.int64)
    # One more point lowers a stratum's variance in proportion to this.
    gain = ideal**2 / (counts * (counts + 1.0))
    counts[np.argsort(-gain, kind="stable")[: total - counts.sum()]] += 1
    return counts
