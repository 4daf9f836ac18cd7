"""Independent walkers that sample one patch of a density, learn its shape and weigh it.

The fitted shapes q_k, times their masses, sum to Q. Patch k is the density p q_k / Q, so the
patches sum to p whatever the shapes are, and no mass is counted twice. Walkers take turns at a
fresh draw of q_k and at a short step that leaves q_k as it is (a t-preconditioned Crank-Nicolson
step; Grumitt, Karamanis and Seljak, 2024). Either is accepted by the ratio of p / Q.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from mcdist.stats.modes.bridge import Mass
from mcdist.stats.modes.climb import LogDensity
from mcdist.stats.modes.ellipsoids import evenly
from mcdist.stats.modes.proposal import Proposal, bent, corrected, in_pieces, log_sum

_KEPT = 30  # points of each walker's path
_ROUGH = 0.15  # the variance of log p / Q from which more pieces are tried
_RISE = 0.4  # in the log of the mass, from one stage to the next


class Walk(NamedTuple):
    """What the walkers did in some steps. Arrays are shaped (walker, step, ...)."""

    paths: np.ndarray  # an even sample
    lps: np.ndarray  # at those points
    ratios: np.ndarray  # log p / Q at each step
    fresh: np.ndarray  # log p / Q at each fresh draw
    means: np.ndarray  # (walker, coordinate), over all the steps

    @property
    def points(self) -> np.ndarray:
        return self.paths.reshape(-1, self.paths.shape[2])

    def then(self, later: Walk) -> Walk:
        """This walk and one of as many steps that went on from it."""
        paths, lps, ratios, fresh = (
            np.hstack(pair) for pair in zip(self[:4], later[:4], strict=True)
        )
        return Walk(paths[:, ::2], lps[:, ::2], ratios, fresh, (self.means + later.means) / 2)

    def memory(self) -> float:
        """The share of the variance that lies between walkers, in the slowest coordinate or in
        the log density. It is near 1 if they keep to their starts, and near 0 if they mix."""
        values = np.dstack([self.paths, self.lps])
        low, high = np.quantile(values, [0.02, 0.98], axis=(0, 1))
        values = (values.clip(low, high) - low) / np.where(high > low, high - low, 1)
        between, total = values.mean(axis=1).var(axis=0), values.var(axis=(0, 1))
        return float((between / total.clip(1e-12)).max())

    def bridge(self) -> Mass:
        """The mean of p / Q under the patch's shape, by bridge sampling. Walkers are independent,
        so their spread gives the error."""
        if not np.isfinite(self.fresh).any():
            return Mass(float(np.median(self.ratios)), np.inf)

        def terms(log: float) -> tuple[np.ndarray, np.ndarray]:
            own, fresh = special.expit(log - self.ratios), special.expit(self.fresh - log)
            return own.mean(axis=1), fresh.mean(axis=1)

        low = min(self.ratios.min(), self.fresh.max()) - 40
        high = max(self.ratios.max(), self.fresh.max()) + 40
        log = optimize.brentq(lambda log: np.subtract(*terms(log)).mean(), low, high, disp=False)
        own, fresh = terms(log)
        # With no overlap, neither side has a spread to show.
        if own.sum() * self.fresh.shape[1] < 3:
            return Mass(log, np.inf)
        return Mass(log, float((own - fresh).std(ddof=1) / own.mean() / len(own) ** 0.5))


@dataclass(eq=False)
class Swarm:
    """The walkers of one patch, and what they have learnt."""

    points: np.ndarray
    lps: np.ndarray
    body: Proposal  # one piece
    log_mass: float

    def __post_init__(self) -> None:
        self.shape = self.body.guarded()
        self.fewest = len(self.points)  # a rough mode gets three times as many walkers
        self.stride = 0.5  # of a short step, where 1 is a fresh draw
        self.stages = self.calm = 0
        self.rises = 0  # stages in which the walkers found much more mass, as in leaving a funnel
        self.rough = False  # whether one piece fits badly
        self.walk: Walk | None = None

    @property
    def settled(self) -> bool:
        # Where the fit is rough the walkers drift slowly, and must stay calm for longer.
        return self.calm > self.rough

    def _proposals(self, stride: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        shape, (count, size) = self.shape, self.points.shape
        if (stride == 1).all():
            piece = rng.choice(len(shape.df), count, p=special.softmax(shape.log_weight))
            spread = shape.df[piece] / rng.chisquare(shape.df[piece])
        else:
            distances = shape.distances(self.points)
            piece = (shape.terms(distances) + rng.gumbel(size=distances.shape)).argmax(axis=0)
            df = shape.df[piece]
            spread = (df + distances[piece, np.arange(count)]) / rng.chisquare(df + size)
        noise = rng.standard_normal((count, size)) * (stride * spread**0.5)[:, None]
        for k in np.unique(piece):
            noise[piece == k] = noise[piece == k] @ shape.root[k].T
        center = shape.center[piece]
        return center + (1 - stride[:, None] ** 2) ** 0.5 * (self.points - center) + noise

    def advance(
        self, logp: LogDensity, total: Proposal, steps: int, rng: np.random.Generator
    ) -> Walk:
        """Take an even number of steps, with `total` as Q."""
        count, every = len(self.points), max(1, steps // _KEPT)
        ratio = self.lps - total.log_density(self.points)
        kept, ratios, fresh, taken, means = [], [], [], 0.0, np.zeros(self.points.shape)
        for step in range(steps):
            short = np.minimum(self.stride * np.exp(rng.uniform(-1, 1, count)), 1.0)
            points = self._proposals(short if step % 2 else np.ones(count), rng)
            lps = logp(points)
            new = lps - total.log_density(points)
            moved = new - ratio > -rng.standard_exponential(count)
            self.points = np.where(moved[:, None], points, self.points)
            self.lps, ratio = np.where(moved, lps, self.lps), np.where(moved, new, ratio)
            ratios.append(ratio)
            means += self.points / steps
            if step % 2:
                taken += 2 * moved.mean() / steps
            else:
                fresh.append(new)
            if (steps - 1 - step) % every == 0:
                kept.append((self.points, self.lps))
        self.stride = float(np.clip(self.stride * np.clip(taken / 0.35, 0.2, 2), 1e-4, 2))
        paths, heights = (np.stack(part, axis=1) for part in zip(*kept, strict=True))
        return Walk(paths, heights, np.transpose(ratios), np.transpose(fresh), means)

    def learn(
        self, logp: LogDensity, total: Proposal, own: float, rng: np.random.Generator
    ) -> None:
        """One stage: walk, weigh and fit again. `own` is the log of this patch's weight in Q."""
        steps = 2 * int(8 * 1.3 ** min(self.stages, 5))
        walk, before = self.advance(logp, total, steps, rng), self.walk
        walk = walk._replace(ratios=walk.ratios[:, steps // 4 :])
        paths = walk.paths[:, walk.paths.shape[1] // 4 :]
        mass = walk.bridge()
        log_mass = own + mass.log
        self.body = corrected(self.body, paths)
        points, heights = paths.reshape(-1, paths.shape[2]), walk.lps[:, -paths.shape[1] :].ravel()
        old, shape = self.shape.log_density(points), self.body.guarded()
        rough = np.var(heights - shape.log_density(points)) > _ROUGH + 0.002 * paths.shape[2]
        if rough and self.stages:
            # Where the shape falls short, walkers are slow to arrive, so those there count more.
            short = heights - total.log_density(points) - mass.log
            counts = np.cumsum(np.exp(0.5 * short.clip(0, 4)))
            even = np.searchsorted(
                counts, (np.arange(len(points)) + 0.5) * counts[-1] / len(points)
            )
            ways, count = bent(logp, self.body, evenly(points[even], 64))
            shape = in_pieces(self.body, points[even], ways, count, rng).guarded()
        gain, self.shape = float(np.mean(shape.log_density(points) - old)), shape
        # It has settled if a new fit adds little, and neither the heights nor the mass drift.
        calm = before is not None and gain < 0.15 + 0.004 * paths.shape[2]
        if before is not None:
            rises = walk.lps[: len(before.lps), -4:].mean(axis=1) - before.lps[:, -4:].mean(axis=1)
            calm &= abs(rises.mean()) <= 3 * rises.std() / len(rises) ** 0.5 + 1e-9
            calm &= abs(log_mass - self.log_mass) < 0.02 + 3 * min(mass.error, 0.1)
            self.rises += bool(log_mass > self.log_mass + _RISE)
        self.calm = self.calm + 1 if calm else 0
        self.rough = rough
        self.walk, self.log_mass, self.stages = walk, log_mass, self.stages + 1
        if rough and self.stages >= 2 and len(self.points) == self.fewest:
            self.points, self.lps = np.tile(self.points, (3, 1)), np.tile(self.lps, 3)


def shares(total: Proposal, owner: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Each patch's share of Q at each point, shaped (patch, point). `owner` rises by pieces."""
    terms = total.terms(total.distances(points))
    parts = np.exp(terms - log_sum(terms))
    return np.add.reduceat(parts, np.flatnonzero(np.diff(owner, prepend=-1)))
