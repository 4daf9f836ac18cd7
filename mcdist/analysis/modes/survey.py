"""Anyone's draws sorted into modes and weighed: what `missing_mass` and its picture both need."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from mcdist.analysis.draws.inputs import sampler_stats
from mcdist.analysis.findings import listed
from mcdist.analysis.modes.log_density import Caller, caller_for
from mcdist.analysis.modes.positions import Positions, gathered
from mcdist.arguments import function, whole
from mcdist.stats.modes import weights as mode_weights
from mcdist.stats.modes.cuts import Cloud
from mcdist.stats.modes.ellipsoids import evenly
from mcdist.stats.modes.find import Modes, find_modes
from mcdist.stats.modes.frame import Frame, framed
from mcdist.stats.modes.weights import Health, Weights

_PICTURED = 200_000


@dataclass(frozen=True, eq=False)
class Survey:
    """Arrays along the modes are in the order found. `order` lists the modes heaviest first."""

    positions: Positions
    draws: np.ndarray  # the usable ones, (point, column)
    chain: np.ndarray
    moved: np.ndarray | None  # where each was among the usable ones, if copies were gathered
    modes: Modes
    health: list[Health]
    weights: Weights
    shares: Weights | None  # where crossings are plentiful
    share: np.ndarray
    starts: np.ndarray
    entries: np.ndarray
    visited: np.ndarray
    has_logp: bool
    ignored: str  # names of the columns on which logp does not depend
    lp_gap: float  # how far logp is from the sampler's own record, beyond a constant

    @property
    def order(self) -> np.ndarray:
        return np.lexsort((-self.share, -np.nan_to_num(self.weights.weight)))


def _ignored(cloud: Cloud, frame: Frame, names: list[str]) -> str:
    """The continuous columns along which logp stays the same however far one goes."""
    assert cloud.logp is not None
    points, found = evenly(cloud.points, 5), []
    here = cloud.logp(points)
    for axis, step in enumerate(np.diag(3 * np.ptp(cloud.points, axis=0))):
        column = int(frame.free[axis])
        if column not in frame.levels and all(
            (cloud.logp(points + side * step) == here).all() for side in (-1, 1)
        ):
            found.append(names[column])
    return listed(found)


def _lp_gap(x: Any, positions: Positions, caller: Caller) -> float:
    """The range of logp less the sampler's `lp`, beyond what rounding explains."""
    stats = sampler_stats(x)
    name = next((name for name in ("lp", "lp__") if name in stats), None)
    sizes = {dim: positions.variables.sizes[dim] for dim in ("chain", "draw")}
    if name is None or dict(stats[name].sizes) != sizes:
        return 0.0
    chain, draw = evenly(np.argwhere(positions.usable), 200).T
    thinned = stats[name].transpose("chain", "draw")[:, :: positions.stride]
    recorded = thinned.values[chain, draw]
    with np.errstate(invalid="ignore"):
        gaps = caller(positions.values[chain, draw]) - recorded
    if not (real := np.isfinite(gaps)).any():
        return 0.0
    gap = float(np.ptp(gaps[real]))
    return gap if gap > 0.02 + 2e-5 * np.abs(recorded[real]).max() else 0.0


def survey(x: Any, logp: Callable[..., Any] | None, var: Any, seed: int | None) -> Survey:
    """Find the modes and weigh them. The arguments are those of `missing_mass`."""
    if logp is not None:
        function("logp", logp)
    rng = np.random.default_rng(0 if seed is None else whole("seed", seed, 0, 2**128 - 1))
    positions = Positions.of(x, var)
    draws, chain = positions.values[positions.usable], np.nonzero(positions.usable)[0]
    moved = None
    if (copies := gathered(draws, chain)) is not None:
        moved, chain = copies
        draws = draws[moved]
    caller = None if logp is None else caller_for(logp, positions.variables, draws)
    # The number of BLAS threads changes rounding, and rounding can change a cut.
    with threadpool_limits(1):
        frame, points = framed(draws, rng)
        cloud = Cloud(points, chain, None if caller is None else frame.density(caller))
        modes = find_modes(cloud, rng)
        health = [mode_weights.examine(cloud, modes, mode, rng) for mode in range(modes.count)]
    starts, entries, visited = modes.travels(chain, len(positions.usable))
    several = modes.count > 1
    ignored = _ignored(cloud, frame, positions.names) if several and caller else ""
    shares = mode_weights.by_share(draws, chain, modes, entries) if several else None
    weighable = caller is not None and not ignored and mode_weights.is_weighable(health)
    sound = not any(found.faults() for found in health)
    if not several or (weighable and (sound or shares is None)):
        weights = mode_weights.by_mass(draws, chain, modes, health)
    else:
        weights = shares or mode_weights.unknown(modes.count, draws.shape[1])
    counts = np.bincount(modes.label + 1, minlength=modes.count + 1)[1:]
    return Survey(
        positions=positions,
        draws=draws,
        chain=chain,
        moved=moved,
        modes=modes,
        health=health,
        weights=weights,
        shares=shares,
        share=counts / counts.sum(),
        starts=starts,
        entries=entries,
        visited=visited,
        has_logp=caller is not None,
        ignored=ignored,
        lp_gap=_lp_gap(x, positions, caller) if caller else 0.0,
    )


def _separation(draws: np.ndarray, label: np.ndarray) -> np.ndarray:
    """For each column, the share of the variance of its ranks that lies between the modes."""
    index = evenly(np.flatnonzero(label >= 0), 20_000)
    columns, label = draws[index].T, label[index]
    ranks = np.array([np.searchsorted(np.sort(column), column) for column in columns], float)
    ranks -= ranks.mean(axis=1, keepdims=True)
    between = sum(ranks[:, label == k].sum(axis=1) ** 2 / (label == k).sum() for k in set(label))
    return between / np.maximum((ranks**2).sum(axis=1), 1)


def mode_labels(
    x: Any, logp: Callable[..., Any] | None = None, *, var: Any = None, seed: int | None = None
) -> xr.Dataset:
    """The mode of an even sample of the draws, numbered as by `missing_mass`.

    `label` is (chain, draw), and -1 for padding, non-finite draws and burn-in. `value` is
    (chain, draw, column). `separation` says how well each column tells the modes apart.
    """
    found = survey(x, logp, var, seed)
    positions = found.positions
    label = np.full(positions.usable.shape, -1)
    ranked = np.r_[np.argsort(found.order), -1][found.modes.label]
    label[positions.usable] = ranked if found.moved is None else ranked[np.argsort(found.moved)]
    step = math.ceil(label.size / _PICTURED)
    chains = positions.variables["chain"].values
    draws = np.arange(0, positions.usable.shape[1], step) * positions.stride
    return xr.Dataset(
        {
            "label": (("chain", "draw"), label[:, ::step]),
            "value": (("chain", "draw", "column"), positions.values[:, ::step]),
            "separation": ("column", _separation(found.draws, found.modes.label)),
        },
        {"chain": chains, "draw": draws, "column": positions.names},
    )
