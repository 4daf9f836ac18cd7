"""The weights of a Dataset that is a weighted sample, which are its coordinate `log_weight`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from mcdist.analysis.draws.inputs import chain_lengths
from mcdist.errors import InputError
from mcdist.records.kinds import LOG_WEIGHT
from mcdist.stats.chains.series import Series


@dataclass(frozen=True, eq=False)
class Weighting:
    """For draws end to end: weights that sum to 1, and nested sampling's steps in log volume."""

    shares: np.ndarray
    shrinkage: np.ndarray | None

    @classmethod
    def of(cls, draws: xr.Dataset) -> Weighting:
        def flat(name: str) -> np.ndarray:
            sizes = {dim: draws.sizes[dim] for dim in ("chain", "draw")}
            values = draws[name].variable.set_dims(sizes).values
            return Series.of(values, chain_lengths(draws)).values[0]

        logs = flat(LOG_WEIGHT)
        if not np.isfinite(logs.max(initial=-np.inf)):
            raise InputError(f"{LOG_WEIGHT} must be finite or -inf, and give some draw a weight.")
        shares = np.exp(logs - logs.max())
        return cls(
            shares / shares.sum(), flat("shrinkage") if "shrinkage" in draws.coords else None
        )
