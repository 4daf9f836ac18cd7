"""R-hat, effective sample size, Monte Carlo error and autocorrelation, with labels kept.

Each takes a Result, Dataset, DataArray, DataTree, InferenceData, dict of arrays, or an array shaped
(chain, draw, ...). A (chain, draw) array gives a float, another array or a DataArray gives a
DataArray, and the rest give a Dataset. A NaN always comes with a warning that gives its reason.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from mcdist.analysis.diagnostics.per_column import from_summary, reduce_draws
from mcdist.analysis.draws.arrays import short_chains
from mcdist.analysis.draws.inputs import as_dataset, chain_lengths, record_of
from mcdist.arguments import choice, whole
from mcdist.errors import InputError, warn
from mcdist.stats.chains import autocorrelation as auto
from mcdist.stats.chains import convergence
from mcdist.stats.chains.batch_means import mean_error
from mcdist.stats.chains.convergence import Ranked, ess_of, rhat_of
from mcdist.stats.chains.series import Series

Names = str | Iterable[str] | None
Statistic = Callable[[Series], np.ndarray]

_RHATS: dict[str, Statistic] = {
    "rank": convergence.rhat_rank,
    "bulk": lambda series: rhat_of(Ranked(series).bulk()),
    "folded": lambda series: rhat_of(Ranked(series).folded()),
    "split": lambda series: rhat_of(series.standardised()[0].split()),
    "classic": lambda series: rhat_of(series.standardised()[0]),
}
_ESSES: dict[str, Statistic] = {
    "bulk": lambda series: ess_of(Ranked(series).bulk()),
    "tail": lambda series: Ranked(series).ess_tail(),
    "mean": convergence.ess_mean,
    "sd": convergence.ess_sd,
    "median": lambda series: Ranked(series).ess_quantile(0.5),
}
_MCSES: dict[str, Statistic] = {
    "ess": convergence.mcse_mean,
    "mean": convergence.mcse_mean,
    "sd": convergence.mcse_sd,
    "median": lambda series: Ranked(series).mcse_quantile(0.5),
}
_DEFAULT_LAGS = 1000


def rhat(
    x: Any,
    method: str = "rank",
    *,
    var_names: Names = None,
    superchains: int | Sequence[Any] | None = None,
) -> Any:
    """How far chains disagree: 1 if they do not, and above 1.01 is suspect.

    Parameters
    ----------
    x : Result or draws
        A result without kept draws gives the split R-hat, for "rank" or "split".
    method : {"rank", "bulk", "folded", "split", "classic", "nested"}
        "rank" is the greater of "bulk" (split chains, normal scores) and "folded" (the same for
        distances from the median), as in Stan and R's posterior. "split" uses the raw draws, and
        "classic" does not split. "nested" is for many short chains, even of one draw.
    var_names : str or list of str, optional
        The variables. By default all but a sampler's own columns.
    superchains : int or sequence, optional
        For "nested": a label for each chain, or the number of equal, consecutive groups. The
        chains of a group must have shared one start.

    Returns
    -------
    float, xarray.DataArray or xarray.Dataset
        A float for a (chain, draw) array, a DataArray for another array or a DataArray, and
        otherwise a Dataset.

    Examples
    --------
    >>> import numpy as np, mcdist
    >>> draws = np.random.default_rng(1).normal(size=(4, 1000))
    >>> round(mcdist.rhat(draws), 2), round(mcdist.rhat(draws + [[0], [0], [0], [2]]), 1)
    (1.0, 1.3)
    """
    choice("method", method, [*_RHATS, "nested"])
    if (method == "nested") != (superchains is not None):
        raise InputError(
            "method='nested' and superchains go together: superchains is a label for each chain, "
            "or the number of groups of chains that shared a start."
        )
    if method == "nested":
        with short_chains():
            groups = _groups(superchains, chain_lengths(as_dataset(x)))
            nested = partial(convergence.rhat_nested, groups=groups)
            return reduce_draws(
                x, var_names, "R-hat", nested, shortest=1, fewest_chains=len(groups)
            )
    if _is_streamed(x) and method in ("rank", "split"):
        return from_summary(x, var_names, "rhat")
    chains = 2 if method == "classic" else 1
    return reduce_draws(x, var_names, "R-hat", _RHATS[method], fewest_chains=chains)


def ess(x: Any, method: str = "bulk", *, prob: float | None = None, var_names: Names = None) -> Any:
    """The number of independent draws that the chains are worth, as in Stan and R's posterior.

    Chains that alternate can be worth more than their N draws. The figure stops at N log10(N).

    Parameters
    ----------
    x : Result or draws
        A result without kept draws gives the ESS of the mean, for "bulk" or "mean".
    method : {"bulk", "tail", "mean", "sd", "median", "quantile"}
        "bulk" uses normal scores. "tail" is the lesser for the 5% and 95% quantiles.
    prob : float, optional
        The quantile, for "quantile".
    var_names : str or list of str, optional
        The variables. By default all but a sampler's own columns.

    Returns
    -------
    float, xarray.DataArray or xarray.Dataset
        A float for a (chain, draw) array, a DataArray for another array or a DataArray, and
        otherwise a Dataset.

    Examples
    --------
    >>> import numpy as np, mcdist
    >>> draws = np.random.default_rng(1).normal(size=(4, 1000)).repeat(5, axis=1)
    >>> round(mcdist.ess(draws), -3)
    4000.0
    """
    choice("method", method, [*_ESSES, "quantile"])
    if (quantile := _quantile(method, prob)) is not None:
        return reduce_draws(x, var_names, "ESS", lambda s: Ranked(s).ess_quantile(quantile))
    if _is_streamed(x) and method in ("bulk", "mean"):
        return from_summary(x, var_names, "ess_bulk")
    return reduce_draws(x, var_names, "ESS", _ESSES[method])


def mcse(
    x: Any, method: str = "batch_means", *, prob: float | None = None, var_names: Names = None
) -> Any:
    """The Monte Carlo standard error of a mean, a standard deviation or a quantile.

    Parameters
    ----------
    x : Result or draws
        "batch_means" needs no kept draws.
    method : {"batch_means", "ess", "sd", "median", "quantile"}
        The first two are for the mean. "batch_means" is the calibrated figure of `summary`.
        "ess", also called "mean", is sd / sqrt(ESS), which ArviZ and R's posterior print.
    prob : float, optional
        The quantile, for "quantile".
    var_names : str or list of str, optional
        The variables. By default all but a sampler's own columns.

    Returns
    -------
    float, xarray.DataArray or xarray.Dataset
        A float for a (chain, draw) array, a DataArray for another array or a DataArray, and
        otherwise a Dataset.

    Examples
    --------
    >>> import numpy as np, mcdist
    >>> draws = np.random.default_rng(1).normal(size=(4, 2500))
    >>> round(mcdist.mcse(draws), 2), round(mcdist.mcse(draws, "quantile", prob=0.9), 2)
    (0.01, 0.02)
    """
    choice("method", method, ["batch_means", *_MCSES, "quantile"])
    if (quantile := _quantile(method, prob)) is not None:
        return reduce_draws(
            x, var_names, "MCSE", lambda s: Ranked(s).mcse_quantile(quantile), constant=0.0
        )
    if method == "batch_means":
        return from_summary(x, var_names, "mcse")
    return reduce_draws(x, var_names, "MCSE", _MCSES[method], constant=0.0)


def autocorr(x: Any, max_lag: int | None = None, *, var_names: Names = None) -> Any:
    """The autocorrelation at lags from 0, pooled over chains, each about its own mean.

    Parameters
    ----------
    x : Result or draws
        For one chain's own curve, select that chain first.
    max_lag : int, optional
        By default 1,000. Lags stop at the length of the chains.
    var_names : str or list of str, optional
        The variables. By default all but a sampler's own columns.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        A DataArray for an array or a DataArray, and otherwise a Dataset. The last dimension is
        ``lag``.

    Examples
    --------
    >>> import numpy as np, mcdist
    >>> draws = np.random.default_rng(1).normal(size=(4, 5000)).repeat(2, axis=1)
    >>> abs(mcdist.autocorr(draws, 2).values).round(1)
    array([1. , 0.5, 0. ])
    """
    most = _DEFAULT_LAGS if max_lag is None else whole("max_lag", max_lag, 0)
    lags = max(1, min(most + 1, int(chain_lengths(as_dataset(x)).max(initial=0))))

    def curve(series: Series) -> np.ndarray:
        rho = auto.autocorrelation(series.standardised()[0], lags, within=True)
        # Chains that differ but never move remember everything.
        return np.where(np.isfinite(rho), rho, 1.0)

    return reduce_draws(x, var_names, "The autocorrelation", curve, shortest=2, lags=lags)


def autocorr_time(x: Any, method: str = "integrated", *, var_names: Names = None) -> Any:
    """The draws that chains take to forget.

    Parameters
    ----------
    x : Result or draws
        A result without kept draws gives the integrated time, from its batch means.
    method : {"integrated", "exponential"}
        "integrated" is 1 + 2 x the sum of the correlations: the draws that are worth one
        independent draw, for the mean. "exponential" is the T of the slowest decay that can be
        seen, exp(-lag / T), which governs burn-in.
    var_names : str or list of str, optional
        The variables. By default all but a sampler's own columns.

    Returns
    -------
    float, xarray.DataArray or xarray.Dataset
        A float for a (chain, draw) array, a DataArray for another array or a DataArray, and
        otherwise a Dataset.

    Warns
    -----
    MonteCarloWarning
        If all the draws are under 50 integrated times, when the figure tends to be too low.

    Examples
    --------
    >>> import numpy as np, mcdist
    >>> draws = np.random.default_rng(1).normal(size=(4, 5000)).repeat(5, axis=1)
    >>> round(mcdist.autocorr_time(draws))
    5
    """
    choice("method", method, ("integrated", "exponential"))
    if _is_streamed(x) and method == "integrated":
        return from_summary(x, var_names, "time")
    doubtful: list[float] = []

    def times(series: Series) -> np.ndarray:
        standard = series.standardised()[0]
        time, _, first = auto.memory(standard)
        # Geyer's sequence is unstable for chains that alternate. Batch means are not.
        if (alternating := (first < -0.55) | (time <= auto.least_time(standard))).any():
            time[alternating] = mean_error(standard[alternating]).variance
        doubtful.extend(time[50 * time > series.total])
        return time if method == "integrated" else auto.exponential_time(standard)

    found = reduce_draws(x, var_names, "The autocorrelation time", times)
    if doubtful:
        warn(
            f"The draws span under 50 autocorrelation times (of up to {max(doubtful):,.0f} draws), "
            "so the true time may be much longer. Run longer."
        )
    return found


def _is_streamed(x: Any) -> bool:
    record = record_of(x)
    return record is not None and record.spec.kind == "chains" and not record.spec.keep


def _quantile(method: str, prob: Any) -> float | None:
    if method != "quantile":
        if prob is not None:
            raise InputError("prob serves only method='quantile'. Pass that too, or neither.")
        return None
    if not isinstance(prob, numbers.Real) or not 0 < float(prob) < 1:
        raise InputError(f"method='quantile' needs prob, one number between 0 and 1, not {prob!r}.")
    return float(prob)


def _groups(superchains: Any, lengths: np.ndarray) -> np.ndarray:
    """The number of each chain's superchain, for the chains that have draws."""
    if np.ndim(superchains) == 0:
        count = whole("superchains", superchains, 2)
        superchains = np.arange(len(lengths)) * count // max(count, len(lengths))
    if np.shape(superchains) != lengths.shape:
        raise InputError(
            f"superchains has {np.size(superchains)} labels, but there are {len(lengths)} chains."
        )
    _, groups, sizes = np.unique(
        np.asarray(superchains)[lengths > 0], return_inverse=True, return_counts=True
    )
    if len(sizes) < 2 or sizes.min() < sizes.max() or sizes.max() * lengths.max() < 2:
        raise InputError(
            "Nested R-hat needs two or more superchains of one size, each with two draws or more, "
            f"but their sizes are {sizes.tolist()}."
        )
    return groups
