"""Expected shortfall: the mean of the worst share of outcomes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pandas as pd

from mcdist.analysis.distributions.gather import samples_of
from mcdist.analysis.distributions.quantiles import by_probability, probabilities
from mcdist.analysis.findings import listed, printable
from mcdist.arguments import check_level
from mcdist.errors import warn
from mcdist.stats.distributions.shortfall import shortfalls

_COLUMNS = ("value", "mcse", "ci_low", "ci_high", "ess", "shape")


def expected_shortfall(
    x: Any, probs: Any, var_names: str | Iterable[str] | None = None, *, level: float = 0.95
) -> pd.DataFrame:
    """The mean above each quantile, with its Monte Carlo error.

    At 0.99 it is the mean of the largest 1% of values, also called conditional value at risk.
    For a lower tail, have the job return the negative of the quantity.

    Parameters
    ----------
    x, var_names, level
        As for `ecdf`. An importance-sampling result or a weighted sample brings its weights.
    probs : float or list of float
        Each strictly between 0 and 1.

    Returns
    -------
    pandas.DataFrame
        Like that of `quantile`. With under 10 effective draws beyond the quantile, ``ci_high`` is
        infinite and ``mcse`` is NaN.

    Warns
    -----
    MonteCarloWarning
        If the tail looks too heavy to have a variance.

    Examples
    --------
    >>> import mcdist
    >>> job = mcdist.IID(lambda rng, n: rng.exponential(size=n), quantiles=True)
    >>> result = mcdist.run(job, 10**5, seed=1)
    >>> row = mcdist.expected_shortfall(result, 0.99).loc["x", 0.99]
    >>> bool(row.ci_low < 5.605 < row.ci_high)
    True
    """
    level, probs = check_level(level), probabilities(probs, var_names)
    samples = samples_of(x, var_names)
    table = by_probability(samples, probs, _COLUMNS, lambda one: shortfalls(one, probs, level))
    if len(heavy := table.index.get_level_values("name")[table.pop("shape") > 0.5].unique()):
        warn(
            f"{printable(listed(heavy))}: The tail looks too heavy to have a variance, so the "
            "error of its mean cannot be trusted. A quantile has no such trouble."
        )
    return table
