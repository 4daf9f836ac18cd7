"""Anyone's draws as samples of a distribution: column by column, with weights and chains."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import xarray as xr

from mcdist.analysis.draws.columns import sources
from mcdist.analysis.draws.inputs import (
    chain_lengths,
)
from mcdist.analysis.estimators.base import every_row
from mcdist.analysis.findings import listed, printable
from mcdist.errors import InputError, warn
from mcdist.records.cells import Design, words
from mcdist.records.padding import own_columns
from mcdist.records.record import Record
from mcdist.stats.chains.series import Series
from mcdist.stats.distributions.empirical import Empirical
from mcdist.stats.distributions.sample import Sample, looks_independent
from mcdist.stats.weights import effective_size, lopsided

FEW = 50
"""Effective draws, below which errors that are estimated from the draws are themselves rough."""

SOME_NAN = "NaN draws were left out, so this describes only the others."
EXACT = "tail needs weights that are exact ratios of normalised densities."


@dataclass(frozen=True, eq=False)
class Samples:
    """The columns asked for. A cell's place is its position along the sweep's dimensions."""

    draws: xr.Dataset
    names: list[str]
    design: Design
    log_weights: xr.DataArray | None
    independent: bool | None
    tail: str | None
    shrinkage: np.ndarray | None = None
    record: Record | None = None
    _doubts: dict[str, dict[str, None]] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.design.shape

    @property
    def sweep(self) -> dict[str, list[Any]]:
        return self.design.dims

    @cached_property
    def present(self) -> np.ndarray:
        """Which columns each cell has, shaped (*sweep, name). The rest are padding or undrawn."""
        found, record = np.ones((self.design.size, len(self.names)), bool), self.record
        if record is not None and record.shapes:
            rows = [row for own in every_row(record).values() for row in own]
            for cell, shapes in enumerate(record.shapes):
                absent = np.delete(rows, own_columns(record.layout, shapes))
                found[cell] = ~np.isin(self.names, absent)
        if record is not None and (drawn := record.moments.count.any(axis=(1, 2))).any():
            for name in compress(self.names, np.ravel(found[~drawn].any(axis=0))):
                self.doubt(name, "Cells that have no draws were left out.")
            found[~drawn] = False
        return found.reshape(*self.shape, -1)

    def _unpadded(self, place: tuple[int, ...]) -> Samples:
        """Only as many draws as this cell has."""
        if self.record is None or not self.record.extents:
            return self
        own = {"draw": slice(self.record.extents[np.ravel_multi_index(place, self.shape)].length)}
        logs = None if self.log_weights is None else self.log_weights.isel(own)
        return dataclasses.replace(self, draws=self.draws.isel(own), log_weights=logs)

    def _empiricals(self) -> Iterator[tuple[tuple[int, ...], str, Empirical | None]]:
        """Every column that is present, a few read at a time, with None if no draw counts."""
        for place in np.ndindex(self.shape):
            cell, present = self._unpadded(place), set(compress(self.names, self.present[place]))
            if not present:
                continue
            log_weights = cell._log_weights(place)
            for name, values in cell._values(place):
                if name in present:
                    sample = cell._sample(name, values, log_weights)
                    yield place, name, None if sample is None else Empirical(sample)

    def empiricals(self, strict: bool = False) -> Iterator[tuple[tuple[int, ...], str, Empirical]]:
        """Each cell's place in the sweep, with each name and its distribution.

        A column in which no draw counts is passed over, unless all are so or this is `strict`.
        """
        empty, some = [], False
        for place, name, found in self._empiricals():
            if found is None:
                empty.append(self._where(name, place))
            else:
                some = True
                yield place, name, found
        if empty and (strict or not some):
            raise self._no_distribution(listed(empty))
        for where in empty:
            self.doubt(where, f"Every draw {self._unusable}, so its figures are NaN.")

    @property
    def _unusable(self) -> str:
        return "is NaN" if self.log_weights is None else "is NaN or has no weight"

    def _no_distribution(self, where: str) -> InputError:
        return InputError(f"Every draw of {where} {self._unusable}, so it has no distribution.")

    def _where(self, name: str, place: tuple[int, ...]) -> str:
        if not place:
            return name
        cell = int(np.ravel_multi_index(place, self.shape))
        return f"{name} at {words(self.design.labels(cell))}"

    def joint(self, place: tuple[int, ...]) -> Sample:
        """All the columns of one cell, side by side."""
        cell = self._unpadded(place)
        found = dict(cell._values(place))
        values = np.column_stack([found[name] for name in self.names])
        if (sample := cell._sample(listed(self.names), values, cell._log_weights(place))) is None:
            raise self._no_distribution(self._where(listed(self.names), place))
        return sample

    def doubt(self, name: str, message: str) -> None:
        """Note a reason to distrust a column, so that many columns share one warning."""
        self._doubts.setdefault(message, {})[name] = None

    def warn(self) -> None:
        for message, names in self._doubts.items():
            warn(printable(f"{listed(names)}: {message}"))

    def _values(self, place: tuple[int, ...]) -> Iterator[tuple[str, np.ndarray]]:
        wanted = set(self.names)
        for source in sources(self.draws.isel(dict(zip(self.sweep, place, strict=True)))):
            rows = (row for series in source.series() for row in series.values)
            yield from (pair for pair in zip(source.names, rows, strict=True) if pair[0] in wanted)

    def _log_weights(self, place: tuple[int, ...]) -> np.ndarray | None:
        if self.log_weights is None:
            return None
        cell = dict(zip(self.sweep, place, strict=True))
        values = self.log_weights.isel(cell, missing_dims="ignore").values
        return Series.of(values, chain_lengths(self.draws)).values[0]

    def _sample(
        self, name: str, values: np.ndarray, log_weights: np.ndarray | None
    ) -> Sample | None:
        lengths = chain_lengths(self.draws)
        chain = np.repeat(np.arange(len(lengths)), lengths)
        missing = np.isnan(values).reshape(len(values), -1).any(axis=1)
        weightless = np.zeros(len(values), bool)
        if log_weights is not None:
            weightless = log_weights == -np.inf
            missing &= ~weightless
            if (bad := ~(log_weights < np.inf) & ~missing).any():
                raise InputError(
                    f"{bad.sum():,} of {len(bad):,} weights are negative, NaN or infinite. Each "
                    "must be a finite number that is not negative; a log weight may be -inf."
                )
        if not (usable := ~missing & ~weightless).any():
            return None
        if missing.any():
            self.doubt(name, SOME_NAN)
        if self.tail is not None:  # a draw of no weight still counts in the plain average
            values, usable = np.where(weightless, values[usable][0], values), ~missing
        weights = None if log_weights is None else self._weights(name, log_weights[usable])
        lengths = np.bincount(chain[usable])
        sample = Sample(values[usable], weights, lengths[lengths > 0], self.tail)
        lone = len(self.draws["chain"]) == 1 and self.independent is None
        if self.shrinkage is not None:
            return dataclasses.replace(sample, lengths=None, shrinkage=self.shrinkage[usable])
        if self.independent or lengths.max() < 2 or (lone and looks_independent(sample)):
            return dataclasses.replace(sample, lengths=None)
        return sample

    def _weights(self, name: str, log_weights: np.ndarray) -> np.ndarray | None:
        if self.tail is not None:
            if not -300 < log_weights.max() < np.log(1000 * len(log_weights)):
                raise InputError(
                    f"The greatest log weight is {log_weights.max():.4g}. {EXACT} Their mean "
                    "under the proposal is then at most 1."
                )
            return np.exp(log_weights) / len(log_weights)
        weights = np.exp(log_weights - log_weights.max())
        if weights.min() == 1:
            return None
        weights /= weights.sum()
        if lopsided(weights) and (self.shrinkage is None or effective_size(weights) < FEW):
            self.doubt(
                name,
                f"A few draws carry the weights (their ESS is {effective_size(weights):,.0f} of "
                f"{len(weights):,}), so the errors cannot be trusted. Use a wider proposal, or if "
                "it aims at one tail on purpose, pass tail='upper' or 'lower' to ecdf or quantile.",
            )
        return weights
