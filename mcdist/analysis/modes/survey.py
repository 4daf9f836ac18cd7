"""Anyone's draws sorted into modes and weighed: what `missing_mass` and its picture both need."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from mcdist.analysis.draws.inputs import as_dataset, record_of, sampler_stats
from mcdist.analysis.findings import listed
from mcdist.analysis.modes.log_density import caller_for, heights_of
from mcdist.analysis.modes.model import Unconstrained
from mcdist.analysis.modes.positions import Positions, gathered
from mcdist.analysis.modes.search import Searched, climbs_of, joined
from mcdist.arguments import function, names_asked, whole
from mcdist.errors import InputError
from mcdist.jobs.model import ModelJob
from mcdist.stats.modes import weights as mode_weights
from mcdist.stats.modes.bridge import Mass, bridge
from mcdist.stats.modes.climb import LogDensity
from mcdist.stats.modes.cuts import Cloud
from mcdist.stats.modes.ellipsoids import evenly, fit_mixture
from mcdist.stats.modes.find import Modes, find_modes
from mcdist.stats.modes.frame import Frame, Lattice, framed
from mcdist.stats.modes.proposal import Proposal
from mcdist.stats.modes.weights import Health, Weights

_UNKNOWN = Mass(np.nan, np.nan)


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
    mass: Mass  # of all the modes together
    jumps: Proposal | None  # a mixture that fits them, if the draws are continuous
    searched: Searched | None = None  # then `health` is of the modes that the chains alone showed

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


def _lp_gap(x: Any, positions: Positions, caller: LogDensity) -> float:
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


def _with_unseen(health: Health, frame: Frame, draws: np.ndarray) -> Health:
    """A mode's health, its error widened by the mass on discrete values that are not summed."""
    unseen = 0.0
    for column, levels in frame.levels.items():
        values = draws[np.r_[True, np.diff(draws[:, column]) != 0], column]
        if lone := int((np.unique(values, return_counts=True)[1] == 1).sum()):
            # A lattice lacks only its two ends. Good and Turing's estimate serves for the rest.
            unseen += max(
                0 if isinstance(levels, Lattice) else lone / len(values), 1 / health.effective
            )
    return replace(health, mass=Mass(health.mass.log, float(np.hypot(health.mass.error, unseen))))


def _total_mass(cloud: Cloud, modes: Modes, health: list[Health], rng: np.random.Generator) -> Mass:
    """The mass of all the modes, as a density of the cloud's points."""
    if modes.count > 1:
        return mode_weights.total_mass(health)
    if not cloud.points.size:
        return _UNKNOWN
    assert cloud.logp is not None
    own = modes.label == 0
    log, error = bridge(cloud.points[own], cloud.chain[own], cloud.logp, rng)
    return Mass(log, np.hypot(error, health[0].mass.error) * (2 if health[0].faults() else 1))


def _jumps(
    cloud: Cloud, frame: Frame, modes: Modes, weight: np.ndarray, rng: np.random.Generator
) -> Proposal | None:
    """The mixtures that were fitted to the modes, as one density of the draws."""
    if frame.levels or len(frame.free) < len(frame.origin):
        return None
    mixtures = modes.regions.mixtures or [
        fit_mixture(evenly(cloud.points[modes.label == 0], 2400), rng)
    ]
    shapes = [Proposal.of(mixture, frame.origin, frame.axes).guarded() for mixture in mixtures]
    return Proposal.joined(shapes, np.log(mode_weights.chances(weight)).tolist())


def _with_search(found: Survey, searched: Searched) -> Survey:
    modes = searched.modes
    starts, entries, visited = modes.travels(found.chain, len(found.positions.usable))
    return replace(
        found,
        modes=modes,
        weights=searched.weights,
        shares=None,
        share=modes.share,
        starts=starts,
        entries=entries,
        visited=visited,
        mass=searched.mass,
        jumps=searched.jumps,
        searched=searched,
    )


def survey(x: Any, logp: Any, var: Any, seed: int | None, search: Any = None) -> Survey:
    """Find the modes and weigh them. The arguments are those of `missing_mass`."""
    density = logp._density({}) if isinstance(logp, ModelJob) else None
    if density is not None:
        var = list(dict.fromkeys([*density.free, *(names_asked(var) or ())]))
    elif logp is not None:
        function("logp", logp)
    elif search is not None:
        raise InputError("With search, give logp too: the modes are weighed by sampling it.")
    climbs = None if search is None else climbs_of(search)
    rng = np.random.default_rng(0 if seed is None else whole("seed", seed, 0, 2**128 - 1))
    if climbs is not None and var is None:
        own = list(climbs.variables)
        var = own if set(own) < set(as_dataset(x).data_vars) else None
    positions = Positions.of(x, var)
    draws, chain = positions.values[positions.usable], np.nonzero(positions.usable)[0]
    moved = None
    if (copies := gathered(draws, chain)) is not None:
        moved, chain = copies
        draws = draws[moved]
    model, inner, caller = None, draws, None
    if density is not None:
        model = Unconstrained(density, positions)
        inner, caller = model.points(draws), heights_of(density)
    elif logp is not None:
        caller = caller_for(logp, positions.variables, draws)
    # The number of BLAS threads changes rounding, and rounding can change a cut.
    with threadpool_limits(1):
        frame, points = framed(inner, rng)
        cloud = Cloud(points, chain, None if caller is None else frame.density(caller))
        modes = find_modes(cloud, rng)
        health = [mode_weights.examine(cloud, modes, mode, rng) for mode in range(modes.count)]
    if caller is not None and frame.levels and min(h.effective for h in health) > 0:
        health = [_with_unseen(h, frame, inner[modes.label == k]) for k, h in enumerate(health)]
    starts, entries, visited = modes.travels(chain, len(positions.usable))
    several = modes.count > 1
    ignored = (
        _ignored(cloud, frame, positions.names) if caller and frame.free.size and not model else ""
    )
    shares = mode_weights.by_share(draws, chain, modes, entries) if several else None
    weighable = caller is not None and not ignored and mode_weights.is_weighable(health)
    sound = not any(found.faults() for found in health)
    if not several or (weighable and (sound or shares is None)):
        weights = mode_weights.by_mass(draws, chain, modes, health)
    else:
        weights = shares or mode_weights.unknown(modes.count, draws.shape[1])
    mass, jumps = _UNKNOWN, None
    if caller is not None and climbs is None:
        with threadpool_limits(1):
            if weighable:
                log, error = _total_mass(cloud, modes, health, rng)
                mass = Mass(log + frame.log_volume, error)
            jumps = _jumps(cloud, frame, modes, weights.weight, rng)
    lp_gap = 0.0
    if caller is not None and model is None:
        lp_gap = _lp_gap(x, positions, caller)
    elif model is not None and (record := record_of(x)) is not None and record.spec.params:
        # The run's params stood in for the model's own data, which are what is weighed here.
        lp_gap = _lp_gap(x, positions, model.heights)
    found = Survey(
        positions=positions,
        draws=draws,
        chain=chain,
        moved=moved,
        modes=modes,
        health=health,
        weights=weights,
        shares=shares,
        share=modes.share,
        starts=starts,
        entries=entries,
        visited=visited,
        has_logp=caller is not None,
        ignored=ignored if several or climbs else "",
        lp_gap=lp_gap,
        mass=mass,
        jumps=None if model else jumps,
    )
    if caller is None or climbs is None:
        return found
    with threadpool_limits(1):
        return _with_search(found, joined(climbs, positions, inner, modes, caller, model, rng))
