"""Correlations that decay as a power of the lag, so that batch means never level off.

The evidence is the spread between neighbouring batches at each doubling of their length. These
spreads are nearly independent of each other (Abry and Veitch 1998). Under long memory they grow as
a power of the length throughout. Under geometric decay they rise and then stay level.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

_POWERS = np.linspace(0, 0.9, 46)
_FEWEST_RUNGS = 5
_SLIGHTEST = 0.06  # a lesser power is within the noise of any plateau
# How much less the power law's deviance must be than that of AR(1), and how much more it may be
# than that of AR(1) with noise, which has a further parameter to fit.
_MARGIN, _ALLOWANCE = 3.0, 2.0
_FITS = 0.005  # the p-value below which the power law is not what the spreads follow


class PowerLaw(NamedTuple):
    """One entry a column. Where no power law is found, each is NaN."""

    power: np.ndarray  # of the length, as which the variance grows: 2 H - 1 for Hurst's H
    variance: np.ndarray  # for batches of a whole chain
    df: np.ndarray  # the degrees of freedom that `variance` is worth


def power_law(
    length: np.ndarray, batches: np.ndarray, variance: np.ndarray, whole: float
) -> PowerLaw:
    """From a `batch_means.Ladder` of chains that are `whole` draws long."""
    found = PowerLaw(*np.full((3, len(variance)), np.nan))
    df = -np.diff(batches).astype(float)
    if len(df) < _FEWEST_RUNGS or not df.all():
        return found
    spread = np.maximum(-np.diff(variance * (batches - 1)) / df, 1e-300)
    steps = np.log(length[:-1] / whole)
    misfit, scale, best = _best_fit(spread, df, np.exp(_POWERS[:, None] * steps))
    power = _POWERS[best]
    centre = np.average(steps, weights=df)
    information = (df * (steps - centre) ** 2).sum() / 2
    long = (power > max(_SLIGHTEST, 3 / np.sqrt(information))) & (power < _POWERS[-1])
    long &= special.chdtrc(len(df) - 2, misfit) > _FITS
    if long.any():
        plain, noisy = (_best_fit(spread[long], df, c)[0] for c in _geometric(length[:-1]))
        long[long] = misfit[long] < np.minimum(plain - _MARGIN, noisy + _ALLOWANCE)
    found.power[long] = power[long]
    # Neighbours are alike, so they differ by less than each does from the true mean.
    found.variance[long] = (scale / (2 - 2**power))[long]
    slope = np.log(2) * 2**power / (2 - 2**power) - centre
    found.df[long] = (2 / (2 / df.sum() + slope**2 / information))[long]
    return found


def _best_fit(
    spread: np.ndarray, df: np.ndarray, curves: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each column, the deviance, scale and index of the likeliest of some curves."""
    scales = (spread * df) @ (1 / curves).T / df.sum()
    deviance = df.sum() * np.log(scales) + np.log(curves) @ df - (np.log(spread) @ df)[:, None]
    best, columns = deviance.argmin(axis=1), np.arange(len(spread))
    return deviance[columns, best], scales[columns, best], best


def _geometric(length: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The spreads of AR(1) with many times, alone and with white noise, shaped (curve, rung)."""
    times = length / np.geomspace(length[0] / 16, length[-1] / 16, 40)[:, None]
    slow = 1 - (3 - 4 * np.exp(-times) + np.exp(-2 * times)) / (2 * times)
    noise = np.geomspace(0.02, 10, 24)[:, None, None]
    return slow, (slow + noise).reshape(-1, len(length))
