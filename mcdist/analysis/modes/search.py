"""A search's optima joined to the chains' modes: the weights, the means and the mass missed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from mcdist.analysis.draws.inputs import record_of
from mcdist.analysis.findings import listed
from mcdist.analysis.modes.climbs import Climbs
from mcdist.analysis.modes.model import Unconstrained
from mcdist.analysis.modes.positions import Positions
from mcdist.errors import InputError
from mcdist.stats.modes.atlas import Atlas, chart
from mcdist.stats.modes.bridge import Mass
from mcdist.stats.modes.climb import LogDensity
from mcdist.stats.modes.ellipsoids import evenly
from mcdist.stats.modes.find import Modes, Regions
from mcdist.stats.modes.proposal import Proposal
from mcdist.stats.modes.weights import Weights, chances, combined

_SURE = 0.99  # the share of the density that a mode has where a chain has surely arrived in it
_LIGHTEST = 1e-6  # the weight under which a mode that no chain reached is not listed
_POINTS = 3000  # kept of each mode, for its centre and its picture


@dataclass(frozen=True, eq=False)
class Searched:
    """Arrays lie along the modes, both those of the chains and those that only climbs found."""

    modes: Modes  # of the chains' draws
    weights: Weights
    mass: Mass
    missing: tuple[float, float]  # and its error
    reached: np.ndarray
    points: list[np.ndarray]  # a sample of each mode
    climbs: np.ndarray  # how many ended in each
    unsettled: np.ndarray
    drifting: bool  # whether the mass of some patch, however light, had not stopped rising
    jumps: Proposal | None
    counts: np.ndarray  # of the climbs that ended at each optimum, however light
    slight: int  # optima that are not listed
    left_out: float  # their rough weight


def climbs_of(search: Any) -> Climbs:
    """The climbs in what was passed as `search`."""
    record = record_of(search)
    if record is None or [entry["kind"] for entry in record.spec.estimators][:1] != ["find_modes"]:
        given = f"{search!r:.80}" if record is None else "that of another job"
        raise InputError(
            "search must be the Result of a search, as in "
            f"mcdist.run(mcdist.methods.find_modes(logp, init), 200), not {given}."
        )
    if record.spec.cells > 1:
        raise InputError("search must be of one cell. Run it with params in place of a sweep.")
    if not record.draws or not len((climbs := Climbs.of(record)).optima[0]):
        raise InputError("The search has no finished climbs. Resume it, or see its failures.")
    return climbs


def _columns(climbs: Climbs, positions: Positions) -> np.ndarray:
    """Where each column of the draws is among those of the climbs."""
    drawn = {name: variable.shape[2:] for name, variable in positions.variables.items()}
    climbed = {name: array.shape[1:] for name, array in climbs.variables.items()}
    if whole := [name for name, v in positions.variables.items() if v.dtype.kind in "iub"]:
        raise InputError(f"A search climbs continuous variables, but {whole[0]!r} is discrete.")
    if drawn == climbed:
        sizes = [int(np.prod(shape)) for shape in climbed.values()]
        spans = dict(zip(climbed, np.split(np.arange(sum(sizes)), np.cumsum(sizes)), strict=False))
        return np.concatenate([spans[str(name)] for name in drawn])
    if len(climbed) == 1 and climbs.points.shape[1] == len(positions.names):
        return np.arange(len(positions.names))
    ours, theirs = (listed(f"{n} {shape}" for n, shape in d.items()) for d in (drawn, climbed))
    raise InputError(
        f"The draws have {ours}, but the search has {theirs}. Choose the search's variables "
        "with var_names."
    )


def _sample(atlas: Atlas, mode: int, weights: np.ndarray, count: int) -> np.ndarray:
    """Points of a mode, from each of its patches in proportion to their weights."""
    own = np.flatnonzero(atlas.mode == mode)
    counts = np.ceil(count * special.softmax(np.log(weights[own] + 1e-300))).astype(int)
    return np.vstack(
        [evenly(atlas.patches[k].walk.points, n) for k, n in zip(own, counts, strict=True)]
    )


def joined(
    climbs: Climbs,
    positions: Positions,
    draws: np.ndarray,
    modes: Modes,
    logp: LogDensity,
    model: Unconstrained | None,
    rng: np.random.Generator,
) -> Searched:
    """`modes` labels the `draws`, which are shaped (point, column).

    With a `model`, they are its unconstrained points, and the means are of its variables.
    """
    columns = np.arange(draws.shape[1]) if model else _columns(climbs, positions)
    if climbs.points.shape[1] != len(columns):
        raise InputError("The search is not of this model. Run find_modes on the same job.")
    peaks = climbs.peaks(columns)
    heights = logp(np.array([peak.point for peak in peaks]))
    recorded = np.array([peak.lp for peak in peaks])
    with np.errstate(invalid="ignore"):
        if not np.ptp(heights - recorded) <= 0.02 + 2e-5 * np.abs(recorded).max():
            raise InputError(
                "logp differs from the density that the search climbed by more than a constant. "
                "Give both the same function, and fix its params with functools.partial."
            )
    peaks = [peak._replace(lp=float(lp)) for peak, lp in zip(peaks, heights, strict=True)]
    with np.errstate(all="ignore"):
        atlas = chart(logp, peaks, [draws[modes.label == k] for k in range(modes.count)], rng)

    logs, errors = np.array([(patch.log_mass, patch.error) for patch in atlas.patches]).T
    settled = np.array([patch.settled for patch in atlas.patches])
    errors, widen = np.minimum(errors, 10.0), np.where(settled, 1.0, 2.0)
    weights = special.softmax(logs)
    members = np.eye(atlas.mode.max() + 1)[atlas.mode].T  # (mode, patch)
    label, share = atlas.assign(draws)
    sure = modes.sure & (share >= min(_SURE, np.median(share[modes.sure])))
    reached = np.bincount(label[sure], minlength=len(members)) > 0
    kept = np.flatnonzero(reached | (members @ weights >= _LIGHTEST))
    number = np.full(len(members), -1)
    number[kept] = np.arange(len(kept))
    label = np.where(modes.label >= 0, number[label], -1)

    # Where modes overlap, the border is a convention, and the mass that is in question counts.
    shared = (atlas.overlap * (atlas.mode[:, None] != atlas.mode)).sum(axis=1)
    walkers = [
        model.rows(walk.points).reshape(*walk.lps.shape, -1).mean(axis=1) if model else walk.means
        for walk in (patch.walk for patch in atlas.patches)
    ]
    means = np.array([each.mean(axis=0) for each in walkers])
    within = np.array([each.std(axis=0, ddof=1) / len(each) ** 0.5 for each in walkers])
    groups = np.vstack([members[kept], ~reached @ members])
    found = combined(logs, np.hypot(errors, shared), widen, means, within, groups)
    weight, error = found.weight, np.hypot(found.error, atlas.left_out * found.weight)
    total = Mass(
        float(special.logsumexp(logs)),
        float(np.hypot(np.linalg.norm(weights * errors * widen), atlas.left_out)),
    )

    samples = [_sample(atlas, int(mode), weights, _POINTS) for mode in kept]
    leaders, counts = climbs.optima
    ended, share = atlas.assign(climbs.points[leaders][:, columns])
    mine = atlas.explains(climbs.points[leaders][:, columns], ended)
    listed_patches = np.flatnonzero(number[atlas.mode] >= 0)
    log_chances = np.log(chances(weights[listed_patches])).tolist()
    return Searched(
        modes=Modes(Regions([], np.ones(len(kept))), label, sure, modes.capped),
        weights=Weights(weight[:-1], error[:-1], found.mean, found.mean_error, "bridge sampling"),
        mass=total,
        missing=(float(weight[-1]), float(np.hypot(found.error[-1], atlas.left_out))),
        reached=reached[kept],
        points=list(map(model.rows, samples)) if model else samples,
        climbs=np.bincount(ended, counts * mine, len(members))[kept].astype(int),
        unsettled=(members @ (weights * (~settled | (errors > 0.25))))[kept],
        drifting=any(patch.drifting for patch in atlas.patches),
        jumps=None
        if model
        else Proposal.joined([atlas.patches[k].shape for k in listed_patches], log_chances),
        counts=counts,
        slight=atlas.slight + len(members) - len(kept),
        left_out=atlas.left_out,
    )
