"""Empirical tests of random 32-bit words, within streams and across them.

Each test sorts a block of words into classes of known probability, for a chi-square test.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

Words = Callable[[int], np.ndarray]
"""Gives the next n words of one stream, as uint32."""

Classes = tuple[np.ndarray, np.ndarray]
"""The count in each class, and its probability."""

_GAP_CHANCE, _LONGEST_GAP = 1 / 8, 24
_RUN = 5  # words whose order is classed
_OVERLAP_WORDS = 2**22
_MOST_CELL_BITS = 18


@dataclass(frozen=True)
class Source:
    """`open(i)` starts stream i afresh. Only the top `bits` of each word are meant to be random."""

    open: Callable[[int], Words]
    bits: int = 32


class Row(NamedTuple):
    """The p-values of one test. The last two are None for a test that has no blocks."""

    test: str
    scope: str  # "within" each stream, or "across" interleaved ones
    pooled: float  # of the counts of all blocks together
    worst: float | None  # of the worst block, allowing for the number of blocks
    ks: float | None  # of Kolmogorov and Smirnov's test that the blocks' p-values are uniform

    @property
    def p_values(self) -> list[float]:
        return [p for p in (self.pooled, self.worst, self.ks) if p is not None]


def tuples(words: np.ndarray, size: int, bits: int = 32, low: bool = False) -> Classes:
    """Disjoint tuples, on as fine a grid of their top (or `low`) bits as their number allows."""
    groups = words[: len(words) // size * size].reshape(-1, size)
    # Fewer than 16 cells a side cannot see a lattice as coarse as RANDU's.
    width = max(4, min(int(math.log2(len(groups) / 8)), _MOST_CELL_BITS) // size)
    digits = (groups >> (32 - bits if low else 32 - width)) & (2**width - 1)
    cell = digits[:, 0]
    for column in range(1, size):
        cell = cell << width | digits[:, column]
    cells = 2 ** (width * size)
    return np.bincount(cell, minlength=cells), np.full(cells, 1 / cells)


def gaps(words: np.ndarray) -> Classes:
    """The numbers of words between visits to the lowest eighth of the range."""
    lengths = np.diff(np.flatnonzero(words < int(2**32 * _GAP_CHANCE)), prepend=-1) - 1
    chances = (1 - _GAP_CHANCE) ** np.arange(_LONGEST_GAP + 1)
    chances[:-1] *= _GAP_CHANCE
    return np.bincount(np.minimum(lengths, _LONGEST_GAP), minlength=len(chances)), chances


def permutations(words: np.ndarray) -> Classes:
    """The orders of disjoint runs of five words, numbered by their Lehmer codes."""
    runs = words[: len(words) // _RUN * _RUN].reshape(-1, _RUN).T.copy()
    code = np.zeros(runs.shape[1], int)
    for place in range(_RUN - 1):
        code = code * (_RUN - place) + (runs[place + 1 :] < runs[place]).sum(axis=0)
    orders = math.factorial(_RUN)
    return np.bincount(code, minlength=orders), np.full(orders, 1 / orders)


def ranks(matrices: np.ndarray) -> np.ndarray:
    """The rank over GF(2) of each matrix in an array shaped (matrix, row), one word a row."""
    rows = matrices.T.copy()
    for index, row in enumerate(rows[:-1]):
        pivot = row & (~row + 1)
        below = rows[index + 1 :]
        below ^= row * ((below & pivot) != 0)
    return np.count_nonzero(rows, axis=0)


def binary_rank(words: np.ndarray, bits: int = 32) -> Classes:
    """Whether square matrices of bits have full rank, one less, or less still."""
    matrices = words[: len(words) // bits * bits].reshape(-1, bits) >> (32 - bits)
    full = np.prod(1 - 0.5 ** np.arange(1, bits + 1))
    one_less = 2 * full * (1 - 0.5**bits)
    counts = np.bincount(np.minimum(bits - ranks(matrices), 2), minlength=3)
    return counts, np.array([full, one_less, 1 - full - one_less])


def chi_square(counts: np.ndarray, chances: np.ndarray) -> float:
    """Pearson's p-value. A block with nothing to count, as with no gaps, is itself a failure."""
    if not counts.any():
        return 0.0
    expected = counts.sum() * chances
    return float(special.chdtrc(len(counts) - 1, ((counts - expected) ** 2 / expected).sum()))


def second_level(p_values: np.ndarray) -> float:
    """The p-value of the two-sided Kolmogorov-Smirnov test that `p_values` are uniform."""
    size = len(p_values)
    excess = np.sort(p_values) - np.arange(size) / size
    distance = max(excess.max(), 1 / size - excess.min())
    # Twice the one-sided chance is exact to the fourth power of itself.
    return float(min(1.0, 2 * special.smirnov(size, distance)))


def overlap(source: Source, count: int, length: int) -> float:
    """The p-value of the number of pairs of successive words that occur twice, in any streams."""
    size = min(length, _OVERLAP_WORDS // count)
    pairs = np.empty((count, size - 1), np.uint64)
    for index, row in enumerate(pairs):
        words = source.open(index)(size).astype(np.uint64)
        row[:] = words[:-1] << 32 | words[1:]
    flat = pairs.reshape(-1)
    flat.sort()
    repeats = np.count_nonzero(flat[1:] == flat[:-1])
    expected = len(flat) ** 2 / 2 / 4.0**source.bits
    return float(special.pdtrc(repeats - 1, expected)) if repeats else 1.0


def interleaved(source: Source, count: int, length: int) -> Iterator[np.ndarray]:
    """Endless blocks of about `length` words, in which `count` streams give a word each in turn."""
    streams = [source.open(index) for index in range(count)]
    while True:
        yield np.column_stack([words(-(-length // count)) for words in streams]).reshape(-1)


def battery(source: Source, count: int, length: int) -> list[Row]:
    """Test the first `length` words of `count` streams, one by one and then interleaved."""
    rows = _judge("within", (source.open(i)(length) for i in range(count)), source.bits)
    if count > 1:
        blocks = interleaved(source, count, length)
        rows += _judge("across", (next(blocks) for _ in range(count)), source.bits)
        rows.append(Row("overlap", "across", overlap(source, count, length), None, None))
    return rows


def _judge(scope: str, blocks: Iterable[np.ndarray], bits: int) -> list[Row]:
    tests: dict[str, Callable[[np.ndarray], Classes]] = {
        "equidistribution": partial(tuples, size=1),
        "pairs": partial(tuples, size=2),
        "triples": partial(tuples, size=3),
        "low bits": partial(tuples, size=3, bits=bits, low=True),
        "gaps": gaps,
        "permutations": permutations,
        "binary rank": partial(binary_rank, bits=bits),
    }
    totals: dict[str, Classes] = {}
    p_values: dict[str, list[float]] = {name: [] for name in tests}
    for block in blocks:
        for name, test in tests.items():
            counts, chances = test(block)
            p_values[name].append(chi_square(counts, chances))
            totals[name] = (counts + totals[name][0] if name in totals else counts, chances)
    rows = []
    for name, found in p_values.items():
        pooled = chi_square(*totals[name])
        if len(found) == 1:
            rows.append(Row(name, scope, pooled, None, None))
        else:
            worst = float(special.betainc(1, len(found), min(found)))
            rows.append(Row(name, scope, pooled, worst, second_level(np.array(found))))
    return rows


def threshold(rows: list[Row], alpha: float) -> float:
    """The p-value below which a row fails, so that sound streams fail any with chance `alpha`."""
    return alpha / sum(len(row.p_values) for row in rows)


def words_of(streams: Callable[[int], np.random.Generator]) -> Source:
    """Generators as a source. Both halves of a 64-bit output are used."""

    def start(index: int) -> Words:
        rng = streams(index)
        return lambda n: rng.integers(0, 2**32, n, dtype=np.uint32)

    return Source(start)


def randu(seeds: Source) -> Source:
    """The generator x -> 65539 x mod 2^31, whose triples lie on 15 planes. For demonstration."""

    def start(index: int) -> Words:
        state = seeds.open(index)(1) | 1

        def words(n: int) -> np.ndarray:
            values = state * np.cumprod(np.full(n, 65539, np.uint32), dtype=np.uint32)
            state[:] = values[-1]
            return values << 1

        return words

    return Source(start, bits=31)


def duplicated(source: Source) -> Source:
    """Sound streams that each come twice, as when two workers share a seed. For demonstration."""
    return Source(lambda index: source.open(index // 2), source.bits)
