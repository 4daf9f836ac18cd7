"""The table of estimates and their errors."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from mcdist.analysis.checks.omission import omitting
from mcdist.analysis.estimators.assess import assess
from mcdist.analysis.estimators.base import Request
from mcdist.analysis.findings import Finding
from mcdist.arguments import check_level, choice, limits, names_asked
from mcdist.errors import InputError, warn
from mcdist.stats.intervals import chebyshev_interval

_MOST_NOTES = 20


def summary(
    x: Any,
    var_names: str | Iterable[str] | None = None,
    *,
    level: float = 0.95,
    interval: str = "auto",
    low: float | None = None,
    high: float | None = None,
    bounds: tuple[float, float] | None = None,
    nan: str = "propagate",
) -> pd.DataFrame:
    """Each quantity's mean, with its Monte Carlo error.

    Parameters
    ----------
    x : Result, Dataset, DataArray, DataTree, InferenceData, dict of arrays, or array
        Arrays are shaped (chain, draw, ...). A result need not have kept its draws.
    var_names : str or list of str, optional
        Variables, or rows such as ``"theta[0]"``. By default all but a sampler's own columns.
    level : float
        The chance that the interval covers the true mean.
    interval : {"auto", "chebyshev", "hoeffding"}
        "auto" is Student's, lengthened on the side of a long tail, or for a proportion a score
        or exact interval. The others are wider and assume less. Hoeffding's is for IID results.
    low, high : float, optional
        For Hoeffding's interval, the least and greatest possible sample. Bools need none.
    bounds : (low, high), optional
        Another way to give `low` and `high`.
    nan : {"propagate", "omit"}
        With "omit", each row comes from its own finite values, which needs kept draws.

    Returns
    -------
    pandas.DataFrame
        Indexed by ``name`` or ``name[0, 1]``, then by any swept parameters. Its columns are
        ``mean``, ``sd`` (of one draw), ``mcse`` (the standard error of the mean), and ``ci_low``
        and ``ci_high``, which bound the mean and are not quantiles of the draws. Chains add
        ``ess_bulk``, ``ess_tail`` and ``rhat``, and a weighted sample adds ``ess``. Counts
        ``nonfinite`` and ``failed`` appear when there are any.
        ``attrs["notes"]`` gives the reason for each NaN.

    Warns
    -----
    MonteCarloWarning
        Of what the table would not show, such as failures or duplicate chains. `check` says more.

    Examples
    --------
    >>> import numpy as np, mcdist
    >>> draws = np.random.default_rng(1).normal(size=(4, 1000))
    >>> row = mcdist.summary(draws).loc["x"]
    >>> bool(row.ci_low < 0 < row.ci_high), round(float(row.rhat), 2)
    (True, 1.0)
    """
    level = check_level(level)
    bounds = limits(bounds, low, high, (None, None))
    choice("interval", interval, ("auto", "chebyshev", "hoeffding"))
    request = Request(
        names_asked(var_names), level, interval=interval, bounds=_bounds(bounds, interval)
    )
    omit = omits(nan)
    found = assess(x, request)
    found = omitting(x, found, request) if omit else found
    table = found.table
    if interval == "chebyshev":
        ends = chebyshev_interval(table["mean"], table["mcse"], request.level)
        table = table.assign(ci_low=ends[0], ci_high=ends[1])
    _warn(found.findings)
    return with_notes(table, found.findings)


def omits(nan: Any) -> bool:
    return choice("nan", nan, ("propagate", "omit")) == "omit"


def with_notes(table: pd.DataFrame, findings: Sequence[Finding]) -> pd.DataFrame:
    """The table, with the first findings of each kind as its notes."""
    kinds: dict[str, list[str]] = {}
    for finding in findings:
        if len(notes := kinds.setdefault(finding.code, [])) < _MOST_NOTES:
            notes.append(str(finding))
    table.attrs["notes"] = [note for notes in kinds.values() for note in notes]
    return table


def _bounds(bounds: Any, interval: str) -> tuple[float, float] | None:
    if bounds is None:
        return None
    if interval != "hoeffding":
        raise InputError("low, high and bounds serve only interval='hoeffding'. Pass that too.")
    try:
        low, high = map(float, bounds)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise InputError(f"low and high must be finite numbers, the lower first, not {bounds!r}.")
    return low, high


def _warn(findings: Sequence[Finding]) -> None:
    """Once for each kind of problem. No hits already shows in the interval."""
    kinds: dict[str, list[Finding]] = {}
    for finding in findings:
        if (not finding.note and finding.code != "no_hits") or finding.code == "omitted":
            kinds.setdefault(finding.code, []).append(finding)
    for first, *others in kinds.values():
        warn(str(first) + (f" mcdist.check lists {len(others):,} more like it." if others else ""))
