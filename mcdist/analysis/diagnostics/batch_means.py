"""The error of each mean against the length of the batches, and the means' joint covariance."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from mcdist.analysis.diagnostics.per_cell import View, for_each_cell
from mcdist.analysis.findings import listed, printable
from mcdist.arguments import choice, whole
from mcdist.errors import InputError, warn
from mcdist.stats.chains.batch_means import METHODS, Batcher, are_calm, joint_ess, mean_error
from mcdist.stats.chains.series import Figures, Series, joined, spread_out

MOST_JOINT = 200
"""The covariance is given for at most this many columns."""

_SAMPLE_VALUES = 2**22  # of the draws that are held at once for their correlations


def batch_means(
    x: Any,
    var_names: str | Iterable[str] | None = None,
    *,
    method: str = "lugsail",
    length: int | None = None,
) -> xr.Dataset:
    """The error of each mean by batch means, and whether longer batches would change it.

    Batches lie within chains and are all taken about the grand mean. Their error grows with their
    length until they outlast the correlations; only on that plateau is it right.

    Parameters
    ----------
    x : Result or draws, in any form that `summary` takes
        Without kept draws, the streamed batches are the shortest there are.
    var_names : str or list of str, optional
        The variables. By default all but a sampler's own columns.
    method : {"lugsail", "overlapping", "replicated"}
        Overlapping batches with their bias cancelled, as in `summary`; the same uncorrected; or
        disjoint batches.
    length : int, optional
        Draws in a batch. By default it is chosen from the data, for each column.

    Returns
    -------
    xarray.Dataset
        Along ``name`` (which a (chain, draw) array lacks) and any swept parameters:

        - ``mean``, ``mcse``, its degrees of freedom ``df``, ``ess``, and the ``length`` used.
        - ``plateau``: whether the error stopped growing while 16 batches or more were left.
        - ``error`` and its own standard error ``error_se``, from disjoint batches, along
          ``batch_length``; and how many ``batches`` there are of each length.
        - For up to 200 columns, the ``covariance`` of the means, along ``name`` and ``other``,
          and Vats, Flegal and Jones's ``multivariate_ess``.

        ``attrs["notes"]`` gives the reason for any NaN.

    Examples
    --------
    >>> import numpy as np, mcdist
    >>> draws = np.random.default_rng(1).normal(size=(4, 2500)).repeat(10, axis=1)
    >>> found = mcdist.batch_means(draws)
    >>> bool(found.plateau), round(float(found.mcse), 2), round(float(found.error[0]), 3)
    (True, 0.01, 0.004)
    """
    choice("method", method, METHODS)
    length = None if length is None else whole("length", length)
    return for_each_cell(x, var_names, lambda view: _describe(view, method, length))


def _describe(view: View, method: str, length: int | None) -> xr.Dataset:
    entries = None if length is None else max(1, round(length / view.size))
    most = int(view.lengths.max()) // (1 if len(view.lengths) > 1 else 2)
    if entries is not None and entries > most:
        raise InputError(
            f"length is {length:,}, but there must be two batches or more, each within a chain. "
            f"Make it at most {most * view.size:,}."
        )
    figures = joined([_figures(series, view, method, entries) for series in view.series()])
    if view.figures is not None:
        figures |= {name: view.figures[name] for name in ("mean", "sd")}
    finite = np.isfinite(figures["mean"])
    flat = finite & np.isnan(figures["mcse"])
    for name in ("mcse", "error"):
        figures[name][flat] = 0.0
    figures["plateau"] |= flat
    with np.errstate(invalid="ignore", divide="ignore"):
        figures["ess"] = (figures["sd"] / figures["mcse"]) ** 2

    ladder = Batcher(Series(np.empty((0, view.lengths.sum())), view.lengths)).ladder()
    curve = ("name", "batch_length")
    names = ("mean", "mcse", "df", "ess", "length", "plateau")
    out = xr.Dataset(
        {name: ("name", figures[name]) for name in names}
        | {
            "error": (curve, figures["error"]),
            "error_se": (curve, figures["error"] / np.sqrt(2 * (ladder.batches - 1))),
            "batches": ("batch_length", ladder.batches),
        },
        {"name": view.names, "batch_length": (ladder.length * view.size).astype(int)},
    )
    notes = []
    if not finite.all():
        notes.append(f"Some draws of {listed(np.array(view.names)[~finite])} are not finite.")
        warn(printable(notes[0]))
    if flat.any():
        notes.append(
            f"The batch means of {listed(np.array(view.names)[flat])} are all equal. An error of 0 "
            "is right for a constant, but not for an event never seen: summary has its interval."
        )
    if len(view.names) <= MOST_JOINT:
        covariance, ess, why = _joint(view, figures, finite & ~flat)
        out = out.assign(covariance=(("name", "other"), covariance), multivariate_ess=ess)
        out = out.assign_coords(other=view.names)
        notes += why
    return out.assign_attrs(method=method, notes=" ".join(notes))


def _figures(series: Series, view: View, method: str, entries: int | None) -> Figures:
    varies = series.varies()
    standard, mean, sd = series[varies].standardised()
    calm = view.figures is not None and are_calm(standard, (sd / view.figures["sd"][varies]) ** 2)
    error = mean_error(standard, method, entries, calm)
    unit = sd * np.sqrt(view.size / view.draws)
    found = {
        "mean": mean,
        "sd": sd * np.sqrt(series.total / (series.total - 1)),
        "mcse": unit * np.sqrt(error.variance),
        "df": error.df,
        "length": error.length * view.size,
        "plateau": error.plateau,
        "error": unit[:, None] * np.sqrt(Batcher(standard).ladder().variance),
    }
    found = spread_out(found, varies)
    constant = ~varies & np.isfinite(series.values).all(axis=1)
    found["mean"][constant] = series.values[constant, 0]
    return found


def _joint(view: View, figures: Figures, varies: np.ndarray) -> tuple[np.ndarray, float, list[str]]:
    """The covariance of the means, their joint ESS, and why that is NaN if it is.

    The correlations come from disjoint batches of one length, and the scale from each `mcse`, so
    the matrix is positive semi-definite and agrees with the errors.
    """
    mcse = figures["mcse"]
    corr = np.eye(len(mcse))
    ess, why = np.nan, "no column varies"
    if varies.any():
        length = figures["length"][varies].max() / view.size
        stride = -(-int(view.lengths.sum() * varies.sum()) // _SAMPLE_VALUES)
        sums, samples, done = [], [], 0
        for series in view.series():
            standard = series[varies[done : (done := done + series.columns)]].standardised()[0]
            total, sizes = Batcher(standard).batches(length)
            sums.append(total / np.sqrt(sizes))
            samples.append(standard.values[:, ::stride].copy())
        inner = np.ix_(varies, varies)
        corr[inner] = _correlation(np.concatenate(sums))
        why = "the correlations of so many columns were not streamed"
        if view.figures is None or view.corr is not None:
            within = (
                _correlation(np.concatenate(samples)) if view.corr is None else view.corr[inner]
            )
            ratio = mcse[varies] / figures["sd"][varies]
            ess = joint_ess(within, corr[inner], ratio, len(sizes) - 1)
            why = f"{len(sizes)} batches are too few for {varies.sum()} columns"
    with np.errstate(over="ignore", under="ignore"):
        covariance = corr * np.outer(mcse, mcse)
    return covariance, ess, [f"multivariate_ess is unknown: {why}."] if np.isnan(ess) else []


def _correlation(rows: np.ndarray) -> np.ndarray:
    """Of rows that are already centred."""
    products = rows @ rows.T
    scale = np.sqrt(np.maximum(products.diagonal(), 1e-300))
    corr = products / np.outer(scale, scale)
    np.fill_diagonal(corr, 1.0)
    return corr
