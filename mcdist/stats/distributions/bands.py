"""The half-width of a band that holds a distribution function at every level at once."""

from __future__ import annotations

import math
from functools import cache

import numpy as np

MOST_BATCHES = 256
_PATHS = 2000
_OVERSHOOT = 0.5826  # how far a Brownian path rises between steps, in a step's deviations


def of_independent(size: float, level: float) -> float:
    """Dvoretzky, Kiefer and Wolfowitz's inequality, with Massart's sharp constant."""
    return math.sqrt(math.log(2 / (1 - level)) / (2 * size))


def of_batches(
    residuals: np.ndarray, sd: np.ndarray, df: np.ndarray, skipped: np.ndarray, level: float
) -> float:
    """From what each batch adds to the error at some levels, shaped (level, batch).

    `sd` is the error at each level, and `skipped` says whether draws lie before the next one.
    """
    # The error is a Gaussian path. Batches times normal multipliers give paths like it.
    paths = residuals * (sd / np.maximum(np.linalg.norm(residuals, axis=1), 1e-300))[:, None]
    greatest = np.abs(paths @ _multipliers()[: paths.shape[1]]).max(axis=0)
    freedom = min(df[sd.argmax()], max(paths.shape[1] - 1, 1))  # the paths are estimates too
    greatest /= np.sqrt(np.random.default_rng(1).chisquare(freedom, _PATHS) / freedom)
    # The path also rises between levels, if draws lie there. It matters where it is widest.
    steps = np.linalg.norm(np.diff(paths, axis=0), axis=1) * skipped
    near = (sd[1:] / sd.max()) ** 8
    between = _OVERSHOOT * (steps @ near) / max(near.sum(), 1e-300)
    return float(np.quantile(greatest, level) + between)


@cache
def _multipliers() -> np.ndarray:
    """Fixed, so that the same draws always get the same band."""
    return np.random.default_rng(0).standard_normal((MOST_BATCHES, _PATHS))
