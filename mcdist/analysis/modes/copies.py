"""Draws that are copies of earlier ones, as after resampling or when a chain is listed twice."""

from __future__ import annotations

import numpy as np
import pandas as pd

_FAR = 100  # draws; tempering may hand a point back sooner than this
_FEWEST = 50
_SHARE = 0.05


def gathered(draws: np.ndarray, chain: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """An order for (point, column) draws that puts copies after their original, and its chains.

    Scattered copies look like independent evidence of a spike. Side by side they look like a
    sampler's rejections, which autocorrelation allows for. None if there are few copies, or if
    the draws are discrete and so return by nature.
    """
    point = pd.factorize(pd.util.hash_pandas_object(pd.DataFrame(draws), index=False))[0]
    first = np.unique(point, return_index=True)[1]
    origin = first[point]
    far = (np.arange(len(point)) - origin > _FAR) | (chain != chain[origin])
    copied = len(np.unique(point[far & (np.diff(point, prepend=-1) != 0)]))
    if copied < max(_FEWEST, _SHARE * len(first)) or not _is_continuous(draws[first]):
        return None
    order = np.argsort(point, kind="stable")
    return order, chain[origin[order]]


def _is_continuous(points: np.ndarray) -> bool:
    """Whether half the columns take many values, and none of those lies on a grid."""
    gaps = [np.diff(np.unique(column)) for column in points.T]
    rich = [gap for gap in gaps if len(gap) >= _FEWEST - 1]
    return 2 * len(rich) >= sum(len(gap) > 0 for gap in gaps) and all(
        2 * len(np.unique(np.log(gap).round(7))) > min(len(gap), 20_000) for gap in rich
    )
