"""The estimator of kind "anneal", and the distinct optima that its starts reached."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
import xarray as xr

from mcdist.analysis.estimators.base import Cell, Estimate, Request, table
from mcdist.analysis.estimators.curves import along, axes_of, each_cell
from mcdist.analysis.findings import Finding
from mcdist.analysis.modes.climbs import Climbs
from mcdist.arguments import choice
from mcdist.errors import InputError
from mcdist.records.outputs import Variable
from mcdist.stats.intervals import proportion_interval, t_interval
from mcdist.stats.modes.unseen import good_turing

_ENERGY = "energy"
_ROUNDING = 1e-9


def optima(result: Any, *, by: str | None = None, tolerance: float | None = None) -> xr.Dataset:
    """The distinct optima that the starts of `methods.anneal` reached, the best first.

    It also takes the result of `methods.find_modes`, whose optima have ``lp`` for ``energy``.

    Parameters
    ----------
    result : Result
        A run of `methods.anneal` or `methods.find_modes`.
    by : {"state", "energy"}, optional
        What tells optima apart. By default the state if it is continuous, and the energy if it
        is discrete or was observed, so that a tour and its reverse count as one.
    tolerance : float, optional
        A start joins a better one whose energy, or whose every coordinate, is this near. By
        default only rounding, or for continuous states a fraction of a usual step.

    Returns
    -------
    xarray.Dataset
        Along ``optimum``: its ``energy``, its state, how many ``starts`` reached it, and the
        ``draw`` that did best. ``unseen`` is Good and Turing's estimate of the chance that one
        more start reaches none of these, and ``unseen_upper`` a 95% bound. Neither says how good
        an unseen optimum would be. In a sweep, cells with fewer optima are padded with NaN.

    Examples
    --------
    >>> import mcdist
    >>> job = mcdist.methods.anneal(lambda x: (x**2 - 1) ** 2, low=-2, high=2, steps=500)
    >>> found = mcdist.optima(mcdist.run(job, 20, seed=1))
    >>> sorted(found["x"].values.round(2).tolist()), int(found["starts"].sum())
    ([-1.0, 1.0], 20)
    """
    if by is not None:
        choice("by", by, ("state", "energy"))
    if tolerance is not None and not (
        isinstance(tolerance, numbers.Real) and 0 <= tolerance < math.inf
    ):
        raise InputError(f"tolerance must be a number that is not negative, not {tolerance!r}.")

    def describe(cell: Cell) -> xr.Dataset:
        if cell.settings["kind"] == "anneal":
            leaders, counts = _group(cell, by, tolerance)
        elif by is None and tolerance is None:
            leaders, counts = Climbs.of(cell.record, cell.index).optima
        else:
            raise InputError("by and tolerance are for anneal. A climb measures its own optimum.")
        axis: dict[str, Any] = {"optimum": list(range(len(leaders)))}
        arrays = {}
        for name, array in cell.record.draws.items():
            variable = Variable(name, tuple(array.shape[3:]), array.dtype.name)
            arrays[name] = along(axis | axes_of(cell, variable), _read(cell, name, leaders))
        numbers = np.concatenate([np.arange(*run) for run in cell.record.draw_runs])
        arrays |= {"starts": along(axis, counts), "draw": along(axis, numbers[leaders])}
        unseen, upper = good_turing(counts)
        return xr.Dataset(arrays).assign(unseen=unseen, unseen_upper=upper)

    return each_cell("optima", result, lambda kind: kind.search, describe)


def estimate(cell: Cell, request: Request) -> Estimate:
    """The least energy, the mean over starts, the share that found it, and the unseen chance."""
    count, (leaders, counts) = cell.count, _group(cell, None, None)
    least = float(cell.total.low[0])
    mean, sd = float(cell.total.mean[0]), float(cell.total.sd[0])
    sd = sd * math.sqrt(count / (count - 1)) if count > 1 else math.nan
    error, share = sd / math.sqrt(count), counts[:1].sum() / count
    unseen, upper = good_turing(counts, request.level)
    low, high = t_interval(mean, error, count - 1, request.level)
    fewest, most = proportion_interval(share, count, request.level)
    rows = table(
        ["least_energy", _ENERGY, "reached_least", "unseen"],
        mean=[least, mean, share, unseen],
        sd=[np.nan, sd, np.nan, np.nan],
        mcse=[np.nan, error, math.sqrt(max(share * (1 - share), 1 / count) / count), np.nan],
        ci_low=[np.nan, float(low), float(fewest), 0.0],
        ci_high=[np.nan, float(high), float(most), upper],
    )
    findings = []
    if lost := int(cell.total.nonfinite[0]):
        message = (
            f"{lost:,} of {count:,} starts never found a state of finite energy. Start nearer to "
            "the states that are allowed."
        )
        findings.append(Finding("nonfinite", _ENERGY, message))
    if len(leaders) and counts[0] == 1:
        message = (
            f"Only 1 of {count:,} starts reached the best optimum, so there may well be a better "
            "one. Take more steps, or run more starts."
        )
        findings.append(Finding("lone_optimum", "least_energy", message))
    message = (
        f"The starts reached {len(leaders):,} optim{'um' if len(leaders) == 1 else 'a'}; see "
        "mcdist.optima. The row unseen is the chance that one more start like these reaches a new "
        "one. It says nothing of how good that would be, nor of any that such starts cannot reach."
    )
    findings.append(Finding("optima", "unseen", message, note=True))
    return Estimate(rows, findings, ["least_energy", "reached_least", "unseen"])


def _read(cell: Cell, name: str, rows: np.ndarray | None = None) -> np.ndarray:
    """The kept values of one variable, for all starts or for some."""
    array, where = cell.record.draws[name], slice(cell.index, cell.index + 1)
    if rows is None or not 0 < len(rows) < 100:
        values = np.asarray(array[where, :1, :])[0, 0]
        return values if rows is None else values[rows]
    return np.concatenate([array[where, :1, row : row + 1][0, 0] for row in rows.tolist()])


def _group(cell: Cell, by: str | None, tolerance: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The best start of each optimum, and how many reached it."""
    from scipy.spatial import KDTree

    energy, radius = _read(cell, _ENERGY), cell.settings["radius"]
    order = np.argsort(energy, kind="stable")[: np.isfinite(energy).sum()]
    names = [name for name in cell.record.draws if name != _ENERGY]
    if not len(order):
        return order, order
    if by == "energy" or (by is None and not radius) or not names:
        points = energy[order, None]
        radius = _ROUNDING * float(np.median(np.abs(points)))
    else:
        points = np.hstack([_read(cell, name).reshape(len(energy), -1) for name in names])[order]
        points = np.nan_to_num(points.astype(float))
    tree, free = KDTree(points), np.ones(len(order), bool)
    leaders, counts = [], []
    for i in range(len(order)):
        if free[i]:
            near = tree.query_ball_point(
                points[i], radius if tolerance is None else tolerance, np.inf
            )
            leaders.append(order[i])
            counts.append(free[near].sum())
            free[near] = False
    return np.array(leaders), np.array(counts)
