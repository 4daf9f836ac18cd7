"""Bounded numbers as functions of free ones: exponential with one bound, logistic with two."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mcdist.errors import InputError
from mcdist.jobs.stepping.compiled import Function, compiled_form
from mcdist.kernels.support.states import brief, flat


def _spread(name: str, bound: Any, x: Any, absent: float) -> np.ndarray:
    """One bound for each number of the state `x`."""
    if type(x) is dict:
        given = bound if isinstance(bound, Mapping) else dict.fromkeys(x, bound)
        if unknown := [key for key in given if key not in x]:
            raise InputError(f"{name} names {unknown[0]!r}, but the state has {list(x)}.")
        return np.concatenate([_spread(name, given.get(key), x[key], absent) for key in x])
    try:
        array = np.array(bound, object)
        array = np.where(np.equal(array, np.array(None)), absent, array).astype(float)
        return np.broadcast_to(array, np.shape(x)).ravel()
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a number, or numbers in the state's shape {np.shape(x)} with None "
            f"where there is no bound, not {brief(bound)}."
        ) from None


def limits(low: Any, high: Any, x: Any) -> np.ndarray:
    """The bounds as two rows, once the start `x` is seen to lie between them."""
    bounds = np.array([_spread("low", low, x, -math.inf), _spread("high", high, x, math.inf)])
    if not (bounds[0] < bounds[1]).all():
        raise InputError(f"low must be below high, but they are {brief(low)} and {brief(high)}.")
    if not ((bounds[0] < flat(x)) & (flat(x) < bounds[1])).all():
        raise InputError(
            f"The start {brief(x)} is not strictly between low and high. "
            "Start every chain inside the bounds, and not on one."
        )
    return bounds


def unconstrain(x: np.ndarray, bounds: np.ndarray, free: np.ndarray) -> bool:
    """Write the free numbers of `x`, and say whether it is strictly inside the bounds."""
    for i in range(len(x)):
        low, high = bounds[0, i], bounds[1, i]
        if not low < x[i] < high:
            return False
        free[i] = x[i] if low == -math.inf and high == math.inf else 0.0
        if low > -math.inf:
            free[i] += math.log(x[i] - low)
        if high < math.inf:
            free[i] -= math.log(high - x[i])
    return True


def constrain(free: np.ndarray, bounds: np.ndarray, x: np.ndarray) -> float:
    """Write the bounded numbers, and return the log Jacobian: -inf if one rounds to its bound."""
    (low, high), (below, above) = bounds, np.isfinite(bounds)
    x[:] = np.where(below, low + np.exp(free), np.where(above, high - np.exp(-free), free))
    jacobian = np.where(below, free, np.where(above, -free, 0.0))
    if (both := below & above).any():
        small = np.exp(-np.abs(free))
        gap = (high - low) * small / (1 + small)
        x[both] = np.where(free < 0, low + gap, high - gap)[both]
        jacobian[both] = np.log(gap / (1 + small))[both]
    return float(jacobian.sum()) if ((low < x) & (x < high)).all() else -math.inf


@compiled_form(constrain)
def _constrain(free: Any, bounds: Any, x: Any) -> Function:
    def loop(free: Any, bounds: Any, x: Any) -> float:
        jacobian = 0.0
        for i in range(len(x)):
            low, high, u = bounds[0, i], bounds[1, i], free[i]
            if low > -math.inf and high < math.inf:
                small = math.exp(-abs(u))
                gap = (high - low) * small / (1 + small)
                x[i] = low + gap if u < 0 else high - gap
                jacobian += math.log(gap / (1 + small))
            elif low > -math.inf:
                x[i], jacobian = low + math.exp(u), jacobian + u
            elif high < math.inf:
                x[i], jacobian = high - math.exp(-u), jacobian - u
            else:
                x[i] = u
            if not low < x[i] < high:
                return -math.inf
        return jacobian

    return loop


def pull_back(x: np.ndarray, bounds: np.ndarray, slope: np.ndarray) -> None:
    """Make a gradient at `x` that of the free numbers' density, Jacobian included."""
    below, above = np.isfinite(bounds)
    over, under = np.where(below, x - bounds[0], 1.0), np.where(above, bounds[1] - x, 1.0)
    width = np.where(below & above, over + under, 1.0)
    slope[:] = (slope * over * under + below * under - above * over) / width


@compiled_form(pull_back)
def _pull_back(x: Any, bounds: Any, slope: Any) -> Function:
    def loop(x: Any, bounds: Any, slope: Any) -> None:
        for i in range(len(x)):
            over, under = x[i] - bounds[0, i], bounds[1, i] - x[i]
            if over < math.inf and under < math.inf:
                slope[i] = (slope[i] * over * under + under - over) / (over + under)
            elif over < math.inf:
                slope[i] = slope[i] * over + 1
            elif under < math.inf:
                slope[i] = slope[i] * under - 1

    return loop
