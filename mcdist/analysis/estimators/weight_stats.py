"""A description of the weights of an importance sample."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from mcdist.analysis.estimators.base import Cell
from mcdist.analysis.estimators.curves import each_cell
from mcdist.analysis.estimators.importance import weights_of
from mcdist.analysis.estimators.weighted import Streamed


def weight_stats(result: Any) -> xr.Dataset:
    """The raw weights of a run of `methods.importance` or `methods.weighted`, kept draws or not.

    Returns
    -------
    xarray.Dataset
        With the dimensions of any sweep:

        ``ess``, ``cv``
            Kish's effective sample size, and the weights' standard deviation over their mean.
        ``pareto_k``
            The shape of their tail, by Hill's estimator on the maxima of blocks: near 0 for
            bounded weights, and 0.5 or more where their variance is infinite.
        ``log_z``, ``log_z_mcse``
            The log of their mean, which estimates the normalising constant, and its error.
        ``tuned``
            If the proposal was a `methods.Family`, the parameters that were chosen.

    Examples
    --------
    >>> import mcdist
    >>> from scipy import stats
    >>> job = mcdist.methods.importance(None, lambda x: -(x**2) / 2, stats.t(5), normalized=False)
    >>> found = mcdist.weight_stats(mcdist.run(job, 10**5, seed=1))
    >>> round(float(found["log_z"]), 2), round(float(found["cv"]), 1)
    (0.92, 0.2)
    """
    kinds = {"importance": "methods.importance or methods.weighted"}
    return each_cell("weight_stats", result, kinds, _describe)


def _describe(cell: Cell) -> xr.Dataset:
    weights, tails = weights_of(Streamed(cell))
    error = weights.cv / np.sqrt(cell.count - 1 or np.nan)
    figures = dict(ess=weights.ess, cv=weights.cv, pareto_k=tails.shape)
    figures |= dict(log_z=weights.log_mean, log_z_mcse=error)
    found = xr.Dataset({name: value[0] for name, value in figures.items()})
    if tuning := cell.settings.get("tuning"):
        theta = np.array(tuning["theta"])
        found["tuned"] = [f"tuned_dim_{i}" for i in range(theta.ndim)], theta
    return found
