"""The region that a function is integrated over."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.arguments import limits, whole
from mcdist.errors import InputError

MOST_DIMENSIONS = 2**20

_EDGE = 2.0**-53  # the least u for which 1 - u is below 1


@dataclass(frozen=True, eq=False)
class Box:
    """The unit cube, or if there are `ends`, shaped (2, dim), the box between them."""

    dim: int
    ends: np.ndarray | None = None
    volume: float = 1.0

    @classmethod
    def of(cls, dim: Any, bounds: Any, low: Any = None, high: Any = None) -> Box:
        dim = whole("dim", dim, 1, MOST_DIMENSIONS)
        given = limits(bounds, low, high, (0.0, 1.0))
        if given is None:
            return cls(dim)
        pairs = _paired(dim, *given) if bounds is None else _pairs(dim, bounds)
        if not np.isfinite(pairs).all():
            raise InputError(
                "The box's bounds must be finite. For an infinite range, change variables inside "
                "f, as with scipy.stats.norm.ppf(u)."
            )
        low, high = ends = np.broadcast_to(pairs, (dim, 2)).T.copy()
        if (narrow := np.nextafter(low, np.inf) >= high).any():
            axis = int(narrow.argmax())
            raise InputError(
                f"The box gives axis {axis} the range ({low[axis]:g}, {high[axis]:g}), which is "
                "empty. Each axis needs its low below its high."
            )
        volume = math.prod(b - a for a, b in ends.T.tolist())
        if not 1e-300 < volume < 1e300:
            raise InputError(
                "The volume of the box is too large or small for a float. Keep to the unit "
                "cube, and scale u inside f."
            )
        return cls(dim, ends, volume)

    def place(self, u: np.ndarray) -> np.ndarray:
        """Move points of the closed unit cube, in place, to strictly inside the box."""
        u = u.reshape(-1, self.dim)
        np.clip(u, _EDGE, 1 - _EDGE, out=u)
        if self.ends is not None:
            low, high = self.ends
            u *= high - low
            u += low
            np.clip(u, np.nextafter(low, high), np.nextafter(high, low), out=u)
        return u


def _paired(dim: int, low: Any, high: Any) -> np.ndarray:
    """`low` and `high` as a pair for each axis."""
    try:
        return np.stack([np.broadcast_to(np.array(end, float), dim) for end in (low, high)], 1)
    except (TypeError, ValueError):
        raise InputError(
            f"low and high must each be a number, or a list of {dim} with one for each axis, "
            f"not {low!r:.100} and {high!r:.100}."
        ) from None


def _pairs(dim: int, bounds: Any) -> np.ndarray:
    """`bounds` as one pair, or a pair for each axis."""
    try:
        pairs = np.array(bounds, float)
    except (TypeError, ValueError):
        pairs = np.empty(0)
    if pairs.shape not in ((2,), (dim, 2)):
        raise InputError(
            f"bounds must be one pair (low, high) for all axes, or a list of {dim} such "
            f"pairs, not {bounds!r}."
        )
    if pairs.shape == (2, 2) and isinstance(bounds, tuple) and not isinstance(bounds[0], tuple):
        raise InputError(
            f"bounds={bounds!r} looks like (lows, highs), but would be read as a pair for "
            "each axis. Write it as [(low, high), (low, high)]."
        )
    return pairs
