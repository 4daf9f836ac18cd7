"""Columns of draws from several chains, which may differ in length."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

Figures = dict[str, np.ndarray]
"""Named statistics, each with one entry a column along its first axis."""

SHORTEST = 4
"""The fewest draws in a chain from which its halves can be compared."""


@dataclass(frozen=True, eq=False)
class Series:
    """`values` is float64, shaped (column, draws of all chains end to end). No chain is empty."""

    values: np.ndarray
    lengths: np.ndarray

    @classmethod
    def of(cls, draws: np.ndarray, lengths: np.ndarray | None = None) -> Series:
        """From an array (chain, draw) or (chain, draw, column), padded beyond `lengths`."""
        chains, size = draws.shape[:2]
        values = np.moveaxis(np.atleast_3d(draws), 2, 0)
        if lengths is None or (lengths == size).all():
            flat = np.ascontiguousarray(values, float).reshape(len(values), chains * size)
            return cls(flat, np.full(chains if size else 0, size))
        real = np.arange(size) < lengths[:, None]
        return cls(np.ascontiguousarray(values[:, real], float), lengths[lengths > 0])

    @property
    def columns(self) -> int:
        return self.values.shape[0]

    @property
    def total(self) -> int:
        return self.values.shape[1]

    @property
    def chains(self) -> int:
        return len(self.lengths)

    @property
    def longest(self) -> int:
        return int(self.lengths.max(initial=0))

    @cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.lengths) - self.lengths

    @cached_property
    def chain_means(self) -> np.ndarray:
        return self.chain_sums(self.values) / self.lengths

    def chain_sums(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.starts, axis=1, dtype=float)

    def like(self, values: np.ndarray) -> Series:
        """Other values on the same chains."""
        return Series(values.astype(float, copy=False), self.lengths)

    def __getitem__(self, columns: Any) -> Series:
        if isinstance(columns, np.ndarray) and columns.dtype == bool and columns.all():
            return self
        return Series(self.values[columns], self.lengths)

    def pieces(self, starts: np.ndarray, lengths: np.ndarray) -> Series:
        """These stretches of the values, in order and without overlap, each as a chain."""
        starts, lengths = starts[lengths > 0], lengths[lengths > 0]
        if lengths.sum() == self.total:
            return Series(self.values, lengths)
        offsets = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
        return Series(self.values.take(np.arange(lengths.sum()) + offsets, axis=1), lengths)

    def between(self, begin: float, end: float) -> Series:
        """The same share of every chain: (0, 0.1) is the first tenth, rounded up."""
        first, last = (np.ceil(self.lengths * share).astype(int) for share in (begin, end))
        return self.pieces(self.starts + first, last - first)

    def split(self) -> Series:
        """Each half as a chain. An odd middle draw, and any chain too short, is left out."""
        half = np.where(self.lengths >= SHORTEST, self.lengths // 2, 0)
        starts = np.column_stack([self.starts, self.starts + self.lengths - half])
        return self.pieces(starts.ravel(), np.repeat(half, 2))

    def deviations(self, width: int = 0) -> np.ndarray:
        """Each draw less its chain's mean, shaped (column, chain, draw), with zeros to `width`."""
        longest = self.longest
        padded = np.empty((self.columns, self.chains, max(width, longest)))
        padded[..., self.lengths.min() :] = 0.0
        if self.total == self.chains * longest:
            values = self.values.reshape(self.columns, self.chains, longest)
            np.subtract(values, self.chain_means[..., None], out=padded[..., :longest])
        else:
            real = np.arange(padded.shape[2]) < self.lengths[:, None]
            padded[:, real] = self.values - np.repeat(self.chain_means, self.lengths, axis=1)
        return padded

    def between_variance(self) -> np.ndarray:
        """The variance of the chains' means, weighted by length; 0 for one chain."""
        if self.chains < 2:
            return np.zeros(self.columns)
        weights = self.lengths / self.total
        gaps = self.chain_means - (self.chain_means * weights).sum(axis=1, keepdims=True)
        return (gaps**2 * weights).sum(axis=1) * self.chains / (self.chains - 1)

    def varies(self) -> np.ndarray:
        """Which columns are finite and not constant."""
        low, high = self.values.min(axis=1, initial=np.inf), self.values.max(1, initial=-np.inf)
        return np.isfinite(low) & np.isfinite(high) & (low < high)

    def standardised(self) -> tuple[Series, np.ndarray, np.ndarray]:
        """Finite columns at mean 0 and mean square 1, with their mean and root mean square.

        A constant column becomes zeros. Scaling by a power of two and subtracting the first draw
        are exact, so neither a scale of 1e150 nor an offset of 1e9 costs any accuracy.
        """
        reach = np.maximum(self.values.max(axis=1), -self.values.min(axis=1))
        unit = np.ldexp(0.5, np.frexp(reach)[1])
        values = self.values / unit[:, None]
        pivot = values[:, 0].copy()
        values -= pivot[:, None]
        shift = values.mean(axis=1)
        values -= shift[:, None]
        spread = np.sqrt(sum_of_squares(values) / self.total)
        values /= np.where(spread > 0, spread, 1.0)[:, None]
        return self.like(values), (pivot + shift) * unit, spread * unit


def sum_of_squares(values: np.ndarray) -> np.ndarray:
    """Over all axes but the first."""
    flat = values.reshape(len(values), -1) if len(values) else np.empty((0, 0))
    return np.einsum("ij,ij->i", flat, flat)


def spread_out(figures: Mapping[str, np.ndarray], where: np.ndarray) -> Figures:
    """Figures of the columns that the mask `where` chose, with NaN or False for the others."""
    out = {}
    for name, values in figures.items():
        blank = False if values.dtype == bool else np.nan
        out[name] = np.full((len(where), *values.shape[1:]), blank)
        out[name][where] = values
    return out


def joined(parts: Sequence[Mapping[str, np.ndarray]]) -> Figures:
    """The figures of several groups of columns, end to end."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
