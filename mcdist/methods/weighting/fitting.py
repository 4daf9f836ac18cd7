"""The member of a family of densities that best suits a weighted sample."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable

import numpy as np

from mcdist.errors import InputError

_STEP = 1e-6


def fit(
    log_density: Callable[[np.ndarray], np.ndarray],
    theta: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    weight: np.ndarray,
    by_variance: bool,
) -> np.ndarray:
    """Parameters for points drawn at `theta`, where `weight` is the ideal density over theirs.

    They give the greatest weighted likelihood, or the least second moment of the new weights.
    """
    from scipy import optimize

    base, weight = log_density(theta), weight / weight.sum()
    squares = 2 * np.log(weight) - math.log((weight * weight).sum())

    def gain(trial: np.ndarray) -> np.ndarray | None:
        """The rise in each log density, or None if `trial` is not a member of the family."""
        try:
            rise = log_density(trial) - base
        except (ValueError, ArithmeticError):
            return None
        return rise if np.isfinite(rise).all() else None

    def loss(steps: np.ndarray) -> float:
        if (rise := gain(np.clip(theta + steps * unit, low, high))) is None:
            return 1 + float(steps @ steps)  # finite, so that the line search can back away
        if not by_variance:
            return -float((weight * rise).sum())
        terms = squares - rise
        return float(terms.max() + np.log(np.exp(terms - terms.max()).sum()))

    with warnings.catch_warnings(action="ignore"):
        unit = _units(gain, theta, low, high, weight)
        limits = list(zip((low - theta) / unit, (high - theta) / unit, strict=True))
        options = {"maxiter": 30, "ftol": 1e-6, "gtol": 1e-3, "eps": _STEP}
        steps = optimize.minimize(
            loss, np.zeros(len(theta)), method="L-BFGS-B", bounds=limits, options=options
        ).x
        # Rounded, so that the last bits of a sum cannot change the proposal of a resumed run.
        digits = [3 - math.floor(math.log10(size)) for size in unit]
        found = np.clip(list(map(round, (theta + steps * unit).tolist(), digits)), low, high)
        return found if gain(found) is not None else theta


def _units(
    gain: Callable[[np.ndarray], np.ndarray | None],
    theta: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    weight: np.ndarray,
) -> np.ndarray:
    """For each parameter, the change that moves the log densities by about 1."""
    slopes = np.zeros(len(theta))
    for i in range(len(theta)):
        for step in np.array([_STEP, -_STEP]) * (abs(theta[i]) or 1.0):
            trial = theta + step * (np.arange(len(theta)) == i)
            if low[i] <= trial[i] <= high[i] and (rise := gain(trial)) is not None:
                slopes[i] = math.sqrt((weight * (rise / step) ** 2).sum())
                break
    if not slopes.any():
        raise InputError(
            f"The proposal's density does not change smoothly with its parameters at {theta}, so "
            "it cannot be tuned. member(theta) must use theta, as real numbers."
        )
    return 1 / np.where(slopes > 0, slopes, 1.0)
