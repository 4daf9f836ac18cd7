"""All the modes that chains or climbs found, each counted once and weighed by sampling there.

Every optimum that may matter gets a patch with a swarm of walkers (`swarm`), and so does any
mode of the chains that those patches do not cover. Patches that overlap make one mode.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from mcdist.stats.modes.climb import LEVEL, LogDensity, Peak, climb
from mcdist.stats.modes.cuts import MOST_PARTS
from mcdist.stats.modes.ellipsoids import bulk, evenly, spread_of
from mcdist.stats.modes.proposal import Proposal, corrected
from mcdist.stats.modes.summit import Summit, survey_summit
from mcdist.stats.modes.swarm import Swarm, Walk, shares

_STAGES = 12
_RISES = (4, 30)  # stages of rising mass: those that show a drift, and the most that are free
_STEPS = (32, 512)  # the fewest and the most that weigh a patch
_ERROR = 0.007  # that is sought in the log of the total mass
_MEMORY = 0.15  # see `Walk.memory`
_RARE = 6.0  # visits that a place may be due and yet not get, as successive steps are alike
_STICKY = 2.0  # the log of p / Q at which a walker seldom takes a fresh draw
_OVERLAP = (
    0.04  # the share of a patch's higher half that lies in another, from which they are one mode
)
_SLIGHT = (1e-4, 2e-3)  # the rough weights left unsampled: of one optimum, and of all together
_SPARE = 4  # optima sampled however slight they look: the highest, and the next heaviest
_UNCOVERED = 3.0  # the log of p / Q at a place that the patches leave out
_WIDEST = 12.0  # the log of the widest normal that probes around a summit, in its widths
_PROBES = 9  # at each width
_RIDGE = 8  # optima of one flat top that get patches at a time


@dataclass(frozen=True, eq=False)
class Patch:
    shape: Proposal
    walk: Walk
    log_mass: float
    error: float
    settled: bool
    drifting: bool  # its mass rose again and again and never settled, so it may be any size


@dataclass(frozen=True, eq=False)
class Atlas:
    patches: list[Patch]
    mode: np.ndarray  # of each patch
    overlap: np.ndarray  # (patch, patch): the share of the first that the second might claim
    slight: int  # optima that were too light to sample
    left_out: float  # their rough weight

    @property
    def total(self) -> tuple[Proposal, np.ndarray]:
        return _total(self.patches)

    def assign(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's mode, and that mode's share of the density there."""
        total, owner = self.total
        members = np.eye(self.mode.max() + 1)[self.mode].T
        blocks = np.array_split(points, 1 + len(points) * len(owner) // 2**21)
        parts = (members @ shares(total, owner, block) for block in blocks)
        label, share = np.hstack([(part.argmax(axis=0), part.max(axis=0)) for part in parts])
        return label.astype(int), share

    def explains(self, points: np.ndarray, label: np.ndarray) -> np.ndarray:
        """Whether each point lies within the mode that it was assigned, and not far out."""
        total, edge = self.total[0], np.full(self.mode.max() + 1, np.inf)
        for mode, patch in zip(self.mode, self.patches, strict=True):
            lowest = np.quantile(total.log_density(evenly(patch.walk.points, 200)), 0.02)
            edge[mode] = min(edge[mode], lowest)
        return total.log_density(points) >= edge[label]


def _total(parts: Sequence[Swarm | Patch]) -> tuple[Proposal, np.ndarray]:
    """The sum of the shapes times their masses, and the part that owns each of its pieces."""
    total = Proposal.joined([part.shape for part in parts], [part.log_mass for part in parts])
    return total, np.repeat(np.arange(len(parts)), [len(part.shape.df) for part in parts])


def _walkers(size: int) -> int:
    return max(96, 2 * size)


def _is_below(logp: LogDensity, peak: Peak, summits: list[Summit]) -> bool:
    """Whether a straight way up leads from `peak` to one of the nearest, higher `summits`."""
    steps = np.r_[np.geomspace(1e-3, 0.1, 6), np.linspace(0.2, 0.9, 8)][:, None]
    gaps = np.array([summit.point - peak.point for summit in summits]).reshape(-1, len(peak.point))
    far = np.linalg.norm(gaps / peak.width, axis=1)
    for k in np.argsort(far)[:2]:
        line = np.vstack([steps, np.minimum(np.c_[[0.3, 1.0]] / max(far[k], 1), 1)]) * gaps[k]
        if far[k] < 0.5 or logp(peak.point + line).min() > peak.lp - 10 * LEVEL:
            return True
    return False


def _summits(
    logp: LogDensity, peaks: list[Peak], rng: np.random.Generator
) -> tuple[list[Summit], list[Peak], int]:
    """The distinct optima that may hold mass, those on flat tops that must wait for a later
    turn, and the number that are far too low to matter."""
    summits: list[Summit] = []
    waiting, low, best = [], 0, -np.inf
    for peak in sorted(peaks, key=lambda peak: -round(peak.lp, 2)):
        # Correlations and heavy tails can hold far more than the widths suggest.
        most = peak.lp + np.log(peak.width).sum() + 4 * len(peak.point) + 2
        if not peak.flat and most < best + np.log(_SLIGHT[0] / 10) and len(summits) >= _SPARE:
            low += 1
        elif peak.flat and sum(abs(s.lp - peak.lp) < 10 * LEVEL for s in summits) >= _RIDGE:
            waiting.append(peak)
        elif not _is_below(logp, peak, summits):
            summits.append(survey_summit(logp, peak.point, peak.lp, peak.width, rng))
            best = max(best, summits[-1].log_mass)
    return summits, waiting, low


def _chosen(summits: list[Summit]) -> np.ndarray:
    """Which optima to sample, the highest being first."""
    weight = special.softmax([summit.log_mass for summit in summits])
    order = np.argsort(-weight, kind="stable")
    rest = np.cumsum(weight[order][::-1])[::-1]
    count = int(((weight[order] > _SLIGHT[0]) | (rest > _SLIGHT[1])).sum())
    chosen = np.arange(len(summits)) < _SPARE
    chosen[order[: min(count + _SPARE, MOST_PARTS)]] = True
    return chosen


def _at_summit(logp: LogDensity, summit: Summit, rng: np.random.Generator) -> Swarm:
    points = summit.scatter(rng, _walkers(len(summit.point)))
    lps = logp(points)
    # A start that is outside the mode, past a wall or far down its side, is drawn in.
    floor = np.quantile(lps.clip(-1e300), 0.75) - 10 - 4 * len(summit.point)
    for share in [0.6] * 30 + [0.0]:
        if not (out := ~((lps > max(floor, -1e299)) & (lps <= summit.lp + 1))).any():
            break
        points[out] = summit.point + share * (points[out] - summit.point)
        lps[out] = logp(points[out])
    center = summit.point + 0.4 * (summit.sides[1] - summit.sides[0]) @ summit.axes
    body = Proposal.one(center, summit.axes, 8.0).with_best_tails(summit.scatter(rng, 500))
    return Swarm(points, lps, body, summit.log_mass)


def _among(logp: LogDensity, draws: np.ndarray) -> Swarm:
    points, shape = (
        draws[np.linspace(0, len(draws) - 1, _walkers(draws.shape[1])).astype(int)],
        bulk(draws),
    )
    body = Proposal.one(shape.center, np.diag(shape.scatter.diagonal() ** 0.5), 8.0)
    body = corrected(body, draws[: len(draws) // 4 * 4].reshape(4, -1, draws.shape[1]))
    lps = logp(points)
    return Swarm(points, lps, body, float(np.median(lps - body.log_density(points))))


def _explore(logp: LogDensity, swarms: list[Swarm], stages: int, rng: np.random.Generator) -> None:
    """Let each swarm learn until it has settled, has had `stages` stages, or is surely slight.

    A stage in which its mass rises does not count: the optimum of a funnel is in its neck, where
    there is next to no mass.
    """
    while True:
        total, logs = _total(swarms)[0], [swarm.log_mass for swarm in swarms]
        slight = special.logsumexp(logs) + np.log(_SLIGHT[0] / 100)
        busy = [
            (swarm, log)
            for swarm, log in zip(swarms, logs, strict=True)
            if not swarm.settled
            and swarm.stages < (stages if log > slight else 3) + min(swarm.rises, _RISES[1])
        ]
        if not busy:
            return
        for swarm, log in busy:
            swarm.learn(logp, total, log, rng)


def _join_chains(logp: LogDensity, swarms: list[Swarm], draws: np.ndarray) -> None:
    """Give one mode's `draws` a swarm of their own, unless the patches cover them."""
    mine = shares(*_total(swarms), draws).argmax(axis=0)
    covered = np.zeros(len(draws), bool)
    for k in np.unique(mine):
        swarm, own = swarms[k], mine == k
        points = swarm.points if swarm.walk is None else swarm.walk.points
        edge = np.quantile(swarm.shape.log_density(points), 0.01)
        covered[own] = swarm.shape.log_density(draws[own]) > edge
        # A spike at the centre of a wide mode shares its optimum, but not its heights.
        if swarm.walk is not None and own.mean() > 0.5 and len(draws) >= 200:
            heights, margin = logp(draws), 1 + 0.5 * draws.shape[1] ** 0.5
            middle, reach = (heights.max() + heights.min()) / 2, np.ptp(heights) / 2 + margin
            if (beyond := np.abs(swarm.walk.lps.ravel() - middle) > reach).mean() > 0.05:
                swarms[k], covered[own] = _among(logp, points[beyond]), False
    if covered.mean() < 0.7 and (~covered).sum() >= 20:
        swarms.append(_among(logp, draws[~covered]))


def _layer(
    logp: LogDensity, total: Proposal, summit: Summit, rng: np.random.Generator
) -> Swarm | None:
    """A swarm for mass around a summit that `total` leaves out, if normals of some width show any.

    A spike and the wide mode that it stands on have one optimum, and walkers keep to one of them.
    """
    size = len(summit.point)
    scales = np.exp(np.arange(0, _WIDEST, min(0.7, 2 / size**0.5)))
    noise = rng.standard_normal((len(scales), _PROBES, size))
    points = (summit.point + scales[:, None, None] * noise @ summit.axes).reshape(-1, size)
    lps = logp(points)
    masses = np.where(lps - total.log_density(points) > _UNCOVERED, lps, -np.inf)
    masses = masses.reshape(-1, _PROBES) + ((noise**2).sum(axis=2) + size * np.log(2 * np.pi)) / 2
    masses = np.median(masses, axis=1) + size * np.log(scales) + np.linalg.slogdet(summit.axes)[1]
    if not masses.max() > special.logsumexp(total.log_weight) + np.log(_SLIGHT[0]):
        return None
    axes = scales[masses.argmax()] * summit.axes
    points = summit.point + rng.standard_normal((_walkers(size), size)) @ axes
    points[np.isinf(logp(points))] = summit.point
    return Swarm(points, logp(points), Proposal.one(summit.point, axes, 8.0), float(masses.max()))


def _weighed(
    logp: LogDensity, swarm: Swarm, total: Proposal, weight: float, rng: np.random.Generator
) -> Patch:
    steps = _STEPS[0]
    # A shape fits too well the very points that it was fitted to, so the walkers leave them first.
    swarm.advance(logp, total, 48 if swarm.rough else 8, rng)
    walk = swarm.advance(logp, total, steps, rng)
    while True:
        mass, memory = walk.bridge(), walk.memory()
        precise = mass.error <= min(_ERROR / max(weight, 1e-300) ** 0.5, 0.1) and memory < _MEMORY
        if precise or steps >= _STEPS[1] or weight < _SLIGHT[0] / 100:
            settled = swarm.calm > 0 and memory < 2 * _MEMORY
            # Where walkers stick, the shape falls short, and more mass may lie beyond.
            # And the spread shows nothing of places so rare that no walker came to them.
            sticky = 0.5 * np.mean(walk.ratios - mass.log > _STICKY)
            error = float(np.linalg.norm([mass.error, sticky, _RARE / walk.ratios.size]))
            drifting = swarm.rises >= _RISES[0] and not settled
            return Patch(swarm.shape, walk, swarm.log_mass + mass.log, error, settled, drifting)
        walk, steps = walk.then(swarm.advance(logp, total, steps, rng)), 2 * steps


def _claims(total: Proposal, owner: np.ndarray, walk: Walk) -> tuple[np.ndarray, np.ndarray]:
    """Each patch's share of a walk, and of its higher half. Heavy tails mingle, but are low."""
    claims, lps = shares(total, owner, evenly(walk.points, 1000)), evenly(walk.lps.ravel(), 1000)
    return claims.mean(axis=1), claims[:, lps >= np.median(lps)].mean(axis=1)


def linked(claims: np.ndarray) -> np.ndarray:
    """Each patch's mode, where entry (j, k) is the share of patch j that patch k claims.

    Two patches that claim each other are one mode. Otherwise a patch joins only its chief
    claimant, or a light one between two modes would tie them together.
    """
    others = claims * (1 - np.eye(len(claims)))
    strong = others > _OVERLAP
    links = strong & (strong.T | (others == others.max(axis=1, keepdims=True)))
    return sparse.csgraph.connected_components(links, directed=False)[1]


def chart(
    logp: LogDensity, peaks: list[Peak], reached: list[np.ndarray], rng: np.random.Generator
) -> Atlas:
    """The modes at `peaks` and those of the chains, each of which has its draws in `reached`."""
    reached = [draws[np.isfinite(logp(draws))] for draws in (evenly(d, 1000) for d in reached)]
    reached = [draws for draws in reached if len(draws) >= 4]
    # The search may have missed the chains' own optima.
    own = [climb(logp, None, d[logp(d).argmax()], spread_of(d) / 10, rng) for d in reached]
    summits, waiting, low = _summits(logp, [*peaks, *own], rng)
    chosen = _chosen(summits)
    sampled = list(itertools.compress(summits, chosen))
    swarms = [_at_summit(logp, summit, rng) for summit in sampled]
    _explore(logp, swarms, 3, rng)
    for draws in reached:
        _join_chains(logp, swarms, draws)
    _explore(logp, swarms, _STAGES, rng)
    for summit in sampled:
        if layer := _layer(logp, _total(swarms)[0], summit, rng):
            swarms.append(layer)
            _explore(logp, swarms, _STAGES, rng)
    while waiting and len(swarms) < MOST_PARTS:
        ratios = [p.lp for p in waiting] - _total(swarms)[0].log_density(
            np.array([p.point for p in waiting])
        )
        uncovered = [
            peak for peak, ratio in zip(waiting, ratios, strict=True) if ratio > _UNCOVERED
        ]
        more, waiting, _ = _summits(logp, uncovered, rng)
        swarms += [_at_summit(logp, summit, rng) for summit in more]
        _explore(logp, swarms, _STAGES, rng)

    total = _total(swarms)[0]
    weights = special.softmax([swarm.log_mass for swarm in swarms])
    patches = [_weighed(logp, s, total, w, rng) for s, w in zip(swarms, weights, strict=True)]
    total, owner = _total(patches)
    overlap, core = np.swapaxes([_claims(total, owner, patch.walk) for patch in patches], 0, 1)
    mode = linked(core)
    log_mass = special.logsumexp([patch.log_mass for patch in patches])
    rest = [s.log_mass - log_mass for s, kept in zip(summits, chosen, strict=True) if not kept]
    left_out = float(special.expit(special.logsumexp([-np.inf, *rest])))
    return Atlas(patches, mode, overlap, low + len(rest), left_out)
