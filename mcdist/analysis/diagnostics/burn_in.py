"""How much of the beginning of chains to drop."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from mcdist.analysis.diagnostics.per_cell import View, for_each_cell
from mcdist.analysis.draws.inputs import record_of
from mcdist.analysis.findings import listed, printable
from mcdist.errors import InputError, warn
from mcdist.stats.chains.burn_in import early_against_late, suggested_cut
from mcdist.stats.chains.series import Figures, Series, joined, spread_out

_LEAST_KEPT = 0.25  # of each chain, whatever is suggested
_CHANCE = 0.002  # of a false alarm, shared among the columns


def burn_in(x: Any, var_names: str | Iterable[str] | None = None) -> xr.Dataset:
    """Suggest how many draws to drop from the beginning of each chain, and test the rest.

    The suggestion is 1.5 times the cut that leaves the least variance over the number of draws
    (MSER), and long enough for most chains to reach the late mean. It is 0 if the start leaves no
    significant trace. Whether chains that have settled agree is a question for `check`.

    Parameters
    ----------
    x : Result of chains, or draws in any form that `summary` takes
        Without kept draws it works on the streamed batch means.
    var_names : str or list of str, optional
        The variables. By default all but a sampler's own columns.

    Returns
    -------
    xarray.Dataset
        ``burn_in`` is the draws to drop: the greatest of ``cut``. The rest lie along ``name``
        (which a (chain, draw) array lacks) and any swept parameters:

        - ``cut``, and ``settled``, which is false if that is over half the chain or if the
          draws that are left still drift.
        - ``ks_statistic`` and ``p_value``, of a two-sample Kolmogorov-Smirnov test of the
          chains' first halves against their second, with draws ``spacing`` apart.
        - ``p_value_after``, the same once ``burn_in`` draws are dropped.

    Examples
    --------
    >>> import numpy as np, mcdist
    >>> draws = np.random.default_rng(1).normal(size=(4, 2000))
    >>> int(mcdist.burn_in(draws).burn_in)
    0
    >>> found = mcdist.burn_in(draws + 20 * np.exp(-np.arange(2000) / 50))
    >>> 150 < int(found.burn_in) < 350, bool(found.p_value < 0.01 < found.p_value_after)
    (True, True)
    """
    if (record := record_of(x)) is not None and record.spec.kind != "chains":
        raise InputError("Burn-in is for chains. Independent samples have no start to forget.")
    return for_each_cell(x, var_names, _describe)


def _describe(view: View) -> xr.Dataset:
    longest = int(view.lengths.max())
    figures = joined([_figures(series) for series in view.series()])
    wanted = np.nan_to_num(figures.pop("cut")).astype(int)
    drop = np.minimum(wanted, min(int((1 - _LEAST_KEPT) * longest), longest - 4))
    cut = int(drop.max())
    figures["p_value_after"] = figures["p_value"]
    if cut:
        rests = (s.pieces(s.starts + cut, s.lengths - cut) for s in view.series())
        figures["p_value_after"] = np.concatenate([_test(rest)["p_value"] for rest in rests])
    figures["spacing"] = np.nan_to_num(figures["spacing"], nan=1).astype(int) * view.size
    finite = np.isfinite(figures["p_value"])
    late = wanted > longest / 2
    # A slow drift widens the late draws too, so that no cut lowers the variance.
    drifts = ~late & (figures["p_value_after"] < _CHANCE / len(wanted))
    figures |= {"cut": drop * view.size, "settled": finite & ~late & ~drifts}

    names = np.array(view.names)
    if not finite.all():
        warn(printable(f"Some draws of {listed(names[~finite])} are not finite: it has no test."))
    if late.any():
        warn(
            printable(f"{listed(names[late])} may not have settled: the start shows in over half")
            + " of the draws. Run longer."
        )
    if drifts.any():
        warn(
            printable(f"{listed(names[drifts])} has not settled: early and late draws still differ")
            + f" with {cut * view.size:,} dropped. Run longer, with a warm-up as long as this run."
        )
    variables = {name: ("name", values) for name, values in figures.items()}
    return xr.Dataset({"burn_in": cut * view.size} | variables, {"name": view.names})


def _figures(series: Series) -> Figures:
    varies = series.varies()
    cut = suggested_cut(series[varies].standardised()[0]) if varies.any() else np.empty(0)
    return spread_out({"cut": cut}, varies) | _test(series)


def _test(series: Series) -> Figures:
    """A constant passes, and a column that is not finite gets NaN."""
    finite = np.isfinite(series.values).all(axis=1)
    found = early_against_late(series[finite]) if finite.any() else np.empty((3, 0))
    return spread_out(dict(zip(("ks_statistic", "p_value", "spacing"), found, strict=True)), finite)
