"""Anyone's draws as samples of a distribution: column by column, with weights and chains."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcdist.analysis.draws.columns import sources
from mcdist.analysis.draws.inputs import (
    as_dataset,
    chain_lengths,
    choose,
    record_of,
    select,
    warn_of_weights,
)
from mcdist.analysis.draws.plain import in_order_of, plain
from mcdist.analysis.draws.weights import Weighting
from mcdist.analysis.estimators.base import every_row
from mcdist.analysis.findings import listed, printable
from mcdist.arguments import choice, flag, names_asked
from mcdist.errors import InputError, warn
from mcdist.records.cells import Design
from mcdist.records.kinds import LOG_WEIGHT, traits
from mcdist.records.meanings import unit_of
from mcdist.records.padding import own_columns
from mcdist.records.record import Record
from mcdist.stats.chains.series import SHORTEST, Series
from mcdist.stats.distributions.empirical import Empirical
from mcdist.stats.distributions.sample import Sample, looks_independent
from mcdist.stats.weights import effective_size, lopsided

FEW = 50
"""Effective draws, below which errors that are estimated from the draws are themselves rough."""

_EXACT = "tail needs weights that are exact ratios of normalised densities."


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

    def columns(self) -> Iterator[tuple[tuple[int, ...], str, Sample]]:
        """Each cell's place in the sweep, with each name and its draws, a few read at a time."""
        for place in np.ndindex(self.shape):
            cell, present = self._unpadded(place), set(compress(self.names, self.present[place]))
            if not present:
                continue
            log_weights = cell._log_weights(place)
            for name, values in cell._values(place):
                if name in present:
                    yield place, name, cell._sample(name, values, log_weights)

    def empiricals(self) -> Iterator[tuple[tuple[int, ...], str, Empirical]]:
        """As `columns`, with each one's distribution."""
        return ((place, name, Empirical(sample)) for place, name, sample in self.columns())

    def joint(self, place: tuple[int, ...]) -> Sample:
        """All the columns of one cell, side by side."""
        cell = self._unpadded(place)
        found = dict(cell._values(place))
        values = np.column_stack([found[name] for name in self.names])
        return cell._sample(listed(self.names), values, cell._log_weights(place))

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

    def _sample(self, name: str, values: np.ndarray, log_weights: np.ndarray | None) -> Sample:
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
            why = "is NaN or has no weight" if weightless.any() else "is NaN"
            raise InputError(f"Every draw of {name} {why}, so it has no distribution.")
        if missing.any():
            self.doubt(name, "NaN draws were left out, so this describes only the others.")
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
                    f"The greatest log weight is {log_weights.max():.4g}. {_EXACT} Their mean "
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


def gather(
    x: Any,
    var_names: Any,
    weights: Any,
    log_weights: Any,
    independent: bool | None,
    tail: str | None = None,
) -> Samples:
    """Check the arguments that `ecdf`, `quantile` and `density` share."""
    if weights is not None and log_weights is not None:
        raise InputError("Pass weights or log_weights, not both.")
    given = log_weights if weights is None else weights
    if independent is not None:
        independent = flag("independent", independent)
    record = record_of(x)
    if record is not None:
        if _weighted(record) and given is None:
            given = LOG_WEIGHT
            if tail is not None and not record.spec.estimators[0].get("normalized"):
                raise InputError(f"{_EXACT} This job was made with normalized=False.")
        independent = record.spec.kind == "iid" if independent is None else independent
    if given is None:
        warn_of_weights(x)
    given = in_order_of(given, x)
    draws, steps = as_dataset(_oriented(x, given), weighted=True), None
    if LOG_WEIGHT in draws.coords:
        if given is None and tail is not None:
            raise InputError(f"{_EXACT} If these are, pass log_weights={LOG_WEIGHT!r} too.")
        if given is not None and not isinstance(given, str):
            warn(f"The weights given were used in place of the draws' own {LOG_WEIGHT}.")
        steps = Weighting.of(draws).shrinkage if given is None else None
        given = LOG_WEIGHT if given is None else given
    if not chain_lengths(draws).any():
        raise InputError("There are no draws.")
    design = Design() if record is None else record.spec.design
    sweep = design.dims
    logs = None if given is None else _as_weights(given, draws, sweep)
    if logs is not None and weights is not None:
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = logs.copy(data=np.log(logs.values.astype(float)))
    if tail is not None:
        choice("tail", tail, ("upper", "lower"))
        if logs is None:
            raise InputError("tail is for draws with importance weights, and these have none.")
    if var_names is None and isinstance(given, str) and len(draws.data_vars) > 1:
        draws = draws.drop_vars(given)
    draws, names = _columns(draws, var_names, sweep)
    return Samples(draws, names, design, logs, independent, tail, steps, record)


def numbers_of(name: str, values: Any) -> np.ndarray:
    """An argument as an array of floats, with some elements and none NaN."""
    if unit_of(values) is not None:
        raise InputError(f"{name} has a unit. Give it as plain numbers in the unit of the draws.")
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not array.size or np.isnan(array).any():
        raise InputError(f"{name} must be one or more numbers, none NaN, not {values!r:.200}.")
    return array


def _weighted(record: Record) -> bool:
    """Whether a run's draws carry weights. Those that are no sample of anything are refused."""
    kinds = {settings["kind"] for settings in record.spec.estimators}
    if (odd := [kind for kind in kinds if not traits(kind).sample]) or record.spec.cost != 1:
        method = f"the estimator {min(odd)!r}" if odd else "averages of several evaluations"
        raise InputError(
            f"This result uses {method}, so its draws do not follow the distribution of the "
            "quantity itself. Run a plain job with keep=True, or pass result.draws to describe "
            "the draws as they are."
        )
    warn_of_failures(record)
    return any(traits(kind).weighted for kind in kinds)


def warn_of_failures(record: Record) -> None:
    if count := len(record.failures):
        warn(f"The run had {count:,} failures, and this describes only what did not fail.")


def _oriented(x: Any, weights: Any) -> Any:
    """A tall, bare array of two axes is not (chain, draw), but points with a few coordinates."""
    if not isinstance(x, np.ndarray | list | tuple):
        return x
    x = plain("x", x)
    try:
        shape = np.shape(x)
    except ValueError:  # chains of unequal length
        return x
    if len(shape) != 2 or shape[0] <= shape[1]:
        return x
    one_each = weights is not None and np.shape(weights) == shape[:1]
    if shape[1] < SHORTEST or one_each:
        return np.asanyarray(x)[None, :, 0] if shape[1] == 1 else np.asanyarray(x)[None]
    if shape[0] > 8 * shape[1] and shape[1] <= 32:
        raise InputError(
            f"An array shaped {shape} reads as {shape[0]:,} chains of {shape[1]} draws. If it "
            f"holds {shape[0]:,} draws of {shape[1]} quantities, pass x[None]. If it is (draw, "
            "chain), as emcee's is, pass x.T. For many short chains, name the dimensions 'chain' "
            "and 'draw' in a DataArray."
        )
    return x


def _as_weights(given: Any, draws: xr.Dataset, sweep: dict[str, Any]) -> xr.DataArray:
    """Weights or their logarithms, with the dimensions (chain, draw) and perhaps the sweep's."""
    if isinstance(given, str):
        found = draws[given if given in draws.coords else choose(draws.data_vars, given)[0]]
        found = found if "chain" in found.dims else found.expand_dims("chain")
    else:
        if isinstance(given, pd.Series):
            given = given.to_numpy()
        try:
            (found,) = as_dataset(given, weighted=True).data_vars.values()
        except ValueError:
            raise InputError(
                "The weights must be a variable's name, or an array with a number for each draw."
            ) from None
    shape = (draws.sizes["chain"], draws.sizes["draw"])
    fits = all(dim in sweep and found.sizes[dim] == len(sweep[str(dim)]) for dim in found.dims[2:])
    if found.shape[:2] != shape or not fits:
        raise InputError(
            f"The weights have the shape {found.shape}, but need one number for each draw: "
            f"{shape[0]:,} chain{'s' * (shape[0] > 1)} of {shape[1]:,}."
        )
    return found


def _columns(
    draws: xr.Dataset, var_names: Any, sweep: dict[str, Any]
) -> tuple[xr.Dataset, list[str]]:
    """The variables that hold the columns asked for, and those columns' names."""
    asked = names_asked(var_names)
    draws = select(draws) if asked is None else draws
    rows = {s.name: s.names for s in sources(draws.isel(dict.fromkeys(sweep, 0)))}
    names = rows_named(rows, asked)
    return draws[[key for key in draws.data_vars if str(key) in names.values()]], list(names)


def rows_named(rows: dict[str, list[str]], asked: tuple[str, ...] | None) -> dict[str, str]:
    """Of each variable's rows, those asked for, each with its variable."""
    names: dict[str, str] = {}
    for wanted in asked or rows:
        if wanted in rows:
            names |= dict.fromkeys(rows[wanted], wanted)
        elif owners := [name for name, own in rows.items() if wanted in own]:
            names[wanted] = owners[0]
        elif own := rows.get(wanted.split("[")[0]):
            raise InputError(f"There is no {wanted!r}. It runs from {own[0]!r} to {own[-1]!r}.")
        else:
            choose(rows, wanted)
    if not names:
        raise InputError("The variables have no elements: there is nothing to describe.")
    return names
