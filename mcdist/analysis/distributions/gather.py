"""The arguments that `ecdf`, `quantile`, `density` and `expected_shortfall` share, as samples."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcdist.analysis.distributions.samples import EXACT, Samples
from mcdist.analysis.distributions.streamed import Streamed
from mcdist.analysis.draws.columns import sources
from mcdist.analysis.draws.inputs import (
    as_dataset,
    chain_lengths,
    choose,
    record_of,
    select,
    warn_of_failures,
    warn_of_weights,
)
from mcdist.analysis.draws.plain import in_order_of, plain
from mcdist.analysis.draws.weights import Weighting
from mcdist.analysis.estimators.base import every_row
from mcdist.arguments import choice, flag, names_asked
from mcdist.errors import InputError, warn
from mcdist.records.cells import Design
from mcdist.records.kinds import LOG_WEIGHT, traits
from mcdist.records.meanings import unit_of
from mcdist.records.record import Record
from mcdist.stats.chains.series import SHORTEST
from mcdist.stats.streaming.sketches import HISTOGRAM

MOST_SORTED = 2**26
"""With more kept draws than this in one column, histograms are used if there are any."""


def samples_of(
    x: Any,
    var_names: Any,
    weights: Any = None,
    log_weights: Any = None,
    independent: bool | None = None,
    tail: str | None = None,
) -> Samples:
    """The columns asked for: from their draws, or from histograms if those were not kept."""
    record = record_of(x)
    plain = weights is None and log_weights is None and tail is None
    if (
        record is not None
        and not record.draws
        and record.moments.count.any()
        and record.spec.direct
    ):
        if not plain:
            raise InputError("Weights and tail need kept draws. Run the job with keep=True.")
        if HISTOGRAM not in record.sketches:
            raise InputError(
                "The draws were not kept. Run the job with quantiles=True, which streams each "
                "output's distribution in flat memory, or with keep=True."
            )
    if record is None or not (plain and _is_streamed(record)):
        return _of_draws(x, var_names, weights, log_weights, independent, tail)
    warn_of_failures(record)
    iid = record.spec.kind == "iid" if independent is None else flag("independent", independent)
    names = list(_rows_named(every_row(record), names_asked(var_names)))
    return Streamed(xr.Dataset(), names, record.spec.design, None, iid, None, None, record)


def _is_streamed(record: Record) -> bool:
    """Whether the record's distributions are to come from its histograms."""
    many = max(record.lengths) * len(record.chain_ids) > MOST_SORTED
    return HISTOGRAM in record.sketches and (many or not record.draws)


def _of_draws(
    x: Any,
    var_names: Any,
    weights: Any,
    log_weights: Any,
    independent: bool | None,
    tail: str | None,
) -> Samples:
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
                raise InputError(f"{EXACT} This job was made with normalized=False.")
        independent = record.spec.kind == "iid" if independent is None else independent
    if given is None:
        warn_of_weights(x)
    given = in_order_of(given, x)
    draws, steps = as_dataset(_oriented(x, given), weighted=True), None
    if LOG_WEIGHT in draws.coords:
        if given is None and tail is not None:
            raise InputError(f"{EXACT} If these are, pass log_weights={LOG_WEIGHT!r} too.")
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


def _oriented(x: Any, weights: Any) -> Any:
    """A tall, bare array of two axes is not (chain, draw), but points with a few coordinates."""
    if not isinstance(x, np.ndarray | list | tuple):
        return x
    if not isinstance(x, np.ndarray) and LOG_WEIGHT in getattr(next(iter(x), None), "coords", ()):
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
        # A coordinate keeps the order of axes in which it was given.
        found = found.transpose("chain", "draw", ..., missing_dims="ignore")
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
    names = _rows_named(rows, asked)
    return draws[[key for key in draws.data_vars if str(key) in names.values()]], list(names)


def _rows_named(rows: dict[str, list[str]], asked: tuple[str, ...] | None) -> dict[str, str]:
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
