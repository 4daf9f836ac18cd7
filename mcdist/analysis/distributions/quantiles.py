"""Distribution functions and quantiles, with their Monte Carlo errors."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcdist.analysis.distributions.gather import numbers_of, samples_of
from mcdist.analysis.distributions.samples import FEW, Samples
from mcdist.analysis.estimators.assess import sweep_index
from mcdist.analysis.estimators.cells import refuse_clash
from mcdist.arguments import check_level
from mcdist.errors import InputError, warn
from mcdist.stats.chains.series import Figures

_POINTS = 1024
_ECDF = ("cdf", "mcse", "ci_low", "ci_high", "band_low", "band_high", "ess")
_QUANTILE = ("value", "mcse", "ci_low", "ci_high", "ess")


def ecdf(
    x: Any,
    var_names: str | Iterable[str] | None = None,
    *,
    at: Any = None,
    level: float = 0.95,
    weights: Any = None,
    log_weights: Any = None,
    independent: bool | None = None,
    tail: str | None = None,
) -> xr.Dataset:
    """The chance of being at or below each value, with pointwise errors and a band.

    Parameters
    ----------
    x : Result, Dataset, DataArray, DataTree, InferenceData, DataFrame, dict of arrays, or array
        A result needs ``keep=True`` or ``quantiles=True``. Arrays are shaped (draw,) or (chain,
        draw, ...), except that a tall one with up to three columns is read as (draw, column).
    var_names : str or list of str, optional
        Variables, or elements such as ``"theta[0]"``. By default all.
    at : array_like, optional
        The values. By default every distinct draw, or if there are over 1,024, about that many.
    level : float
        The coverage of the intervals and of the band.
    weights, log_weights : array or str, optional
        One for each draw, up to a common factor, or the name of the variable that holds them.
        They are importance weights, not counts. An importance-sampling result brings its own, and
        so does a weighted sample from `read_chains`.
    independent : bool, optional
        Whether the draws are independent. By default those of an IID result are, and so is a lone
        sequence that shows no correlation; otherwise the errors count the correlation.
    tail : {"upper", "lower"}, optional
        For a proposal aimed at one tail: use only the weights beyond each value, without dividing
        by their total. They must then be exact ratios of normalised densities. There is no band,
        and values too far from that tail for the draws to judge get NaN.

    Returns
    -------
    xarray.Dataset
        Along ``value``, after any swept parameters and, for several columns, ``name``: ``cdf``,
        its standard error ``mcse``, ``ci_low`` and ``ci_high`` for each value alone, ``band_low``
        and ``band_high`` for all values at once, and the effective draws ``ess``.

    Warns
    -----
    MonteCarloWarning
        If the draws or their weights are worth too little for the errors to be trusted, or if NaN
        draws were left out. A column that has no other draws in some cell gets NaN there.

    Examples
    --------
    >>> import numpy as np, mcdist
    >>> draws = np.random.default_rng(1).normal(size=10_000)
    >>> found = mcdist.ecdf(draws, at=0.0).isel(value=0)
    >>> bool(found.band_low < 0.5 < found.band_high), round(float(found.mcse), 3)
    (True, 0.005)
    """
    level = check_level(level)
    samples = samples_of(x, var_names, weights, log_weights, independent, tail)
    refuse_clash(samples.design.names, [*_ECDF, "name", "value"])
    values = _shared_levels(samples) if at is None else _list("at", at)
    found = _each(samples, _ECDF, len(values), lambda one: one.cdf(values, level))
    if at is not None:
        _warn_of_gaps(samples, found["cdf"][samples.present])
    dims = (*samples.sweep, "name", "value")
    coords = samples.design.coords | {"name": samples.names, "value": values}
    out = xr.Dataset({key: (dims, found[key]) for key in _ECDF}, coords, {"level": level})
    if len(samples.names) > 1:
        return out
    out["value"].attrs["long_name"] = samples.names[0]
    return out.isel(name=0, drop=True)


def quantile(
    x: Any,
    probs: Any = (0.025, 0.25, 0.5, 0.75, 0.975),
    var_names: str | Iterable[str] | None = None,
    *,
    level: float = 0.95,
    weights: Any = None,
    log_weights: Any = None,
    independent: bool | None = None,
    tail: str | None = None,
) -> pd.DataFrame:
    """Quantiles of the distribution, with their Monte Carlo errors.

    Equal draws give ``numpy.quantile``'s default, and weighted ones its "inverted_cdf". The
    intervals run between draws and assume no shape, so they hold for heavy tails too.

    Parameters
    ----------
    probs : float or list of float
        Each strictly between 0 and 1.
    x, var_names, level, weights, log_weights, independent, tail
        As for `ecdf`.

    Returns
    -------
    pandas.DataFrame
        Indexed by ``name``, any swept parameters, and ``prob``. Its columns are ``value``, its
        standard error ``mcse``, ``ci_low``, ``ci_high``, and the effective draws ``ess``. Where
        too few draws lie beyond a quantile, that end is infinite and ``mcse`` is NaN.

    Warns
    -----
    MonteCarloWarning
        As `ecdf` does.

    Examples
    --------
    >>> import numpy as np, mcdist
    >>> draws = np.random.default_rng(1).standard_cauchy(10_000)
    >>> row = mcdist.quantile(draws, 0.75).loc["x", 0.75]
    >>> bool(row.ci_low < 1 < row.ci_high), round(float(row.mcse), 2)
    (True, 0.03)
    """
    level, probs = check_level(level), probabilities(probs, var_names)
    samples = samples_of(x, var_names, weights, log_weights, independent, tail)
    table = by_probability(samples, probs, _QUANTILE, lambda one: one.quantiles(probs, level))
    _warn_of_gaps(samples, table["value"].to_numpy())
    return table


def probabilities(probs: Any, var_names: Any) -> np.ndarray:
    if isinstance(probs, str) and var_names is None:
        raise InputError(f"The probabilities come first. Pass var_names={probs!r}.")
    probs = np.array(list(dict.fromkeys(_list("probs", probs))))
    if not ((probs > 0) & (probs < 1)).all():
        raise InputError(f"probs must lie strictly between 0 and 1, such as 0.95, not {probs}.")
    return probs


def by_probability(
    samples: Samples, probs: np.ndarray, keys: Iterable[str], describe: Any
) -> pd.DataFrame:
    """A row for each column, cell and probability."""
    refuse_clash(samples.design.names, ["name", "prob"])
    found = _each(samples, keys, len(probs), describe)
    name, cell, prob = np.indices((len(samples.names), samples.design.size, len(probs)))
    rows = sweep_index(samples.names, name.ravel(), cell.ravel(), samples.design)
    index = pd.MultiIndex(
        [*rows.levels, probs], [*rows.codes, prob.ravel()], names=[*rows.names, "prob"]
    )
    frame = pd.DataFrame({k: np.moveaxis(v, -2, 0).ravel() for k, v in found.items()}, index)
    return frame[np.moveaxis(samples.present, -1, 0).repeat(len(probs))]


def _warn_of_gaps(samples: Samples, values: np.ndarray) -> None:
    if samples.tail is not None and np.isnan(values).any():
        warn("Some figures are NaN: they lie too far from the tail that the proposal samples well.")


def _list(name: str, values: Any) -> np.ndarray:
    array = np.atleast_1d(numbers_of(name, values))
    if array.ndim > 1:
        raise InputError(f"{name} must be a number or a list of them, not shaped {array.shape}.")
    return array


def _shared_levels(samples: Samples) -> np.ndarray:
    """Values that show the shape of every column in every cell."""
    each = max(16, _POINTS // (len(samples.names) * int(np.prod(samples.shape))))
    found = [empirical.levels(each) for _, _, empirical in samples.empiricals()]
    values = np.unique(np.concatenate(found))
    return values[np.unique(np.linspace(0, len(values) - 1, 2 * _POINTS).round().astype(int))]


def _each(samples: Samples, keys: Iterable[str], size: int, describe: Any) -> Figures:
    """The figures of every column, shaped (*sweep, name, size)."""
    out = {key: np.full((*samples.shape, len(samples.names), size), np.nan) for key in keys}
    positions = {name: position for position, name in enumerate(samples.names)}
    for place, name, empirical in samples.empiricals():
        sample = empirical.sample
        for key, values in describe(empirical).items():
            out[key][(*place, positions[name])] = values
        if sample.lengths is not None and empirical.ordered[0] == empirical.ordered[-1]:
            samples.doubt(name, "Every draw is the same. If the chains are stuck, so is this.")
        elif sample.lengths is not None and empirical.central_ess() < min(FEW, sample.size / 2):
            samples.doubt(
                name,
                f"The draws are worth under {FEW} independent ones, so the errors are rough. Run "
                "longer, and see mcdist.check. If they are independent but sorted, pass "
                "independent=True.",
            )
    samples.warn()
    return out
