"""The mode of each draw, as the picture of modes needs it."""

from __future__ import annotations

import math

import numpy as np
import xarray as xr

from mcdist.analysis.modes.survey import Survey
from mcdist.stats.modes.ellipsoids import evenly

_PICTURED = 200_000


def _separation(draws: np.ndarray, label: np.ndarray) -> np.ndarray:
    """For each column, the share of the variance of its ranks that lies between the modes."""
    index = evenly(np.flatnonzero(label >= 0), 20_000)
    columns, label = draws[index].T, label[index]
    ranks = np.array([np.searchsorted(np.sort(column), column) for column in columns], float)
    ranks -= ranks.mean(axis=1, keepdims=True)
    between = sum(ranks[:, label == k].sum(axis=1) ** 2 / (label == k).sum() for k in set(label))
    return between / np.maximum((ranks**2).sum(axis=1), 1)


def mode_labels(found: Survey) -> xr.Dataset:
    """The mode of an even sample of the draws, numbered as by `missing_mass`.

    `label` is (chain, draw), and -1 for padding, non-finite draws and burn-in. `value` is
    (chain, draw, column). `separation` says how well each column tells the modes apart.
    `unreached` is (point, column): a sample of the modes that no chain reached, with their numbers
    in `unreached_label`.
    """
    positions = found.positions
    label = np.full(positions.usable.shape, -1)
    ranked = np.r_[np.argsort(found.order), -1][found.modes.label]
    label[positions.usable] = ranked if found.moved is None else ranked[np.argsort(found.moved)]
    step = math.ceil(label.size / _PICTURED)
    chains = positions.variables["chain"].values
    draws = np.arange(0, positions.usable.shape[1], step) * positions.stride
    points, own = found.draws[:0], np.zeros(0, int)
    if found.searched is not None and len(missed := np.flatnonzero(~found.searched.reached)):
        samples = [evenly(found.searched.points[k], max(20, 3000 // len(missed))) for k in missed]
        points, own = np.vstack(samples), np.repeat(missed, [len(s) for s in samples])
    some = evenly(np.arange(len(found.draws)), 6000 if len(own) else len(found.draws))
    separation = _separation(
        np.vstack([found.draws[some], points]), np.r_[found.modes.label[some], own]
    )
    return xr.Dataset(
        {
            "label": (("chain", "draw"), label[:, ::step]),
            "value": (("chain", "draw", "column"), positions.values[:, ::step]),
            "separation": ("column", separation),
            "unreached": (("point", "column"), points),
            "unreached_label": ("point", np.argsort(found.order)[own]),
        },
        {"chain": chains, "draw": draws, "column": positions.names},
    )
