"""Whether recording fewer draws would buy more precision for the time."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from mcdist.analysis.draws.columns import sources
from mcdist.analysis.draws.inputs import as_dataset, record_of
from mcdist.analysis.estimators.assess import assess
from mcdist.analysis.estimators.base import Request
from mcdist.analysis.findings import Finding
from mcdist.arguments import names_asked
from mcdist.errors import InputError
from mcdist.records.record import Record
from mcdist.stats.chains.autocorrelation import best_thinning

_WORTH_A_NOTE = 1.5  # the gain in effective draws a second
_WORTH_TIMING = 1.0  # seconds in `observe`, below which there is nothing to save


def thinning(
    x: Any, var_names: str | Iterable[str] | None = None, *, cost: float | None = None
) -> pd.DataFrame:
    """The thinning that gives each quantity the most effective draws a second.

    Thinning never lowers the variance for a given number of steps. It pays only when recording
    a draw is costly, so that the time saved buys more steps (Owen 2017). Correlations are taken
    to decay geometrically.

    Parameters
    ----------
    x : Result of chains, or draws in any form that `summary` takes
        The chains, whose autocorrelation times are measured.
    var_names : str or list of str, optional
        The variables. By default all but a sampler's own columns.
    cost : float, optional
        The time to record one draw, over that of one step. For a result the default is the
        measured time of `observe`.

    Returns
    -------
    pandas.DataFrame
        Indexed as `summary` is, with ``time`` (the autocorrelation time in steps), ``thin`` (the
        best steps a draw) and ``gain`` (its speed over the present thinning). ``attrs["cost"]``
        is the cost used. A constant has no best thinning, and gets NaN.

    Examples
    --------
    >>> import numpy as np, mcdist
    >>> slow = np.random.default_rng(1).normal(size=(4, 500)).repeat(20, axis=1)
    >>> [bool(mcdist.thinning(slow, cost=cost).loc["x", "thin"] > 1) for cost in (0, 10)]
    [False, True]
    """
    record = record_of(x)
    if record is not None and record.spec.kind != "chains":
        raise InputError("Thinning is for chains. Independent samples gain nothing from it.")
    if record is not None and _uneven(record):
        raise InputError("The cells differ in n or thin. Run the one to be judged on its own.")
    if cost is None and (record is None or (cost := _measured_cost(record)) is None):
        raise InputError(
            "The time of observe was not measured for these draws. Pass cost, the time to record "
            "a draw over that of a step."
        )
    if not isinstance(cost, numbers.Real) or not 0 <= cost < math.inf:
        raise InputError(f"cost must be a number that is not negative, not {cost!r}.")
    table = assess(x, Request(names_asked(var_names))).table
    if record is None:
        return _advice(table, sources(as_dataset(x))[0].lengths.sum(), 1, float(cost))
    return _advice(table, _draws_a_cell(record), record.spec.thin, float(cost))


def _uneven(record: Record) -> bool:
    return bool(record.extents or record.spec.thins)


def _draws_a_cell(record: Record) -> float:
    return float(record.moments.count.sum()) / record.spec.cells


def _measured_cost(record: Record) -> float | None:
    notes = record.notes
    observing = notes.get("observe_seconds")
    if observing is None or not math.isfinite(observing):
        return None
    stepping = notes.get("seconds", 0.0) - (notes.get("warmup_seconds") or 0.0) - observing
    return observing / stepping * record.spec.thin if stepping > 0 else None


def _advice(table: pd.DataFrame, draws: float, thin: int, cost: float) -> pd.DataFrame:
    known = (table["sd"] > 0).to_numpy() & np.isfinite(table["mcse"].to_numpy())
    time = np.maximum(draws * (table["mcse"] / table["sd"]).to_numpy()[known] ** 2, 1.0)
    # The correlation from draw to draw, and from it that of one step.
    rho = ((time - 1) / (time + 1)) ** (1 / thin)
    in_steps = (1 + rho) / (1 - rho)
    best, gain = best_thinning(in_steps, cost)
    present = (1 + cost) / (thin + cost) * in_steps / time
    advice = pd.DataFrame(np.nan, table.index, ["time", "thin", "gain"])
    advice.loc[known] = np.column_stack([in_steps, best, np.maximum(gain / present, 1)])
    advice.attrs["cost"] = cost
    return advice


def thinning_notes(record: Record, table: pd.DataFrame) -> Iterator[Finding]:
    """A note if more thinning would speed up every quantity by half or more."""
    cost = _measured_cost(record) if record.spec.kind == "chains" and not _uneven(record) else None
    if cost is None or record.notes["observe_seconds"] < _WORTH_TIMING:
        return
    advice = _advice(table, _draws_a_cell(record), record.spec.thin, cost).dropna()
    if len(advice) and advice["gain"].min() >= _WORTH_A_NOTE:
        fastest = advice.iloc[advice["time"].argmin()]
        message = (
            f"observe takes as long as {cost:,.1f} steps, so thin={fastest['thin']:.0f} would give "
            f"about {fastest['gain']:.1f} times the effective draws a second."
        )
        yield Finding("thinning", None, message, note=True)
