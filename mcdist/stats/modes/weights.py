"""The weights of modes and the means that follow, with the reasons to doubt them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from mcdist.stats.chains.convergence import rhat_rank
from mcdist.stats.modes.bridge import Mass, bridge, imbalance, mean_and_error
from mcdist.stats.modes.cuts import Cloud
from mcdist.stats.modes.ellipsoids import evenly
from mcdist.stats.modes.find import Modes
from mcdist.stats.modes.joins import as_series, times

PLENTY = 20
"""Crossings into every mode, from which shares of the draws can serve as weights."""

# Each pair is where doubt begins, and where no figure can be given.
_EFFECTIVE = (30.0, 10.0)
_RHAT = (1.15, 1.6)
_ERROR = (0.25, 0.7)

_WHOLE = Mass(0.0, 0.0)


@dataclass(frozen=True)
class Health:
    """How well the draws of one mode stand for it."""

    effective: float  # draws, in the slowest column
    rhat: float  # in the worst column
    mass: Mass = _WHOLE
    misfit: bool = False  # whether the draws are not those of logp

    def faults(self, grave: bool = False) -> list[str]:
        """Codes of the reasons for doubt, or only of those that leave no figure worth giving."""
        found = {
            "few": self.effective < _EFFECTIVE[grave],
            "unconverged": self.rhat > _RHAT[grave],
            "overlap": not self.mass.error <= _ERROR[grave],
            "misfit": self.misfit,
        }
        return [code for code, is_so in found.items() if is_so]


@dataclass(frozen=True, eq=False)
class Weights:
    weight: np.ndarray
    error: np.ndarray
    mean: np.ndarray
    mean_error: np.ndarray
    source: str  # "one mode", "bridge sampling", "shares" or "none"


def _mixing(values: np.ndarray, chain: np.ndarray) -> tuple[float, float]:
    """The least effective sample size among the columns, and the greatest R-hat."""
    if not values.size:
        return (np.inf if len(values) else 0.0), 1.0
    effective = len(chain) / times(values, chain).max()
    # R-hat is mere noise for a chain that only looked in.
    stays = np.bincount(chain)[chain] >= 20
    series = as_series(values[stays], chain[stays]) if stays.mean() > 0.5 else None
    if series is None or not (varies := series.split().varies()).any():
        return effective, 1.0
    return effective, float(np.fmax.reduce(rhat_rank(series[varies]), initial=1.0))


def examine(cloud: Cloud, modes: Modes, mode: int, rng: np.random.Generator) -> Health:
    """One mode's health and, if there are others and a log density, its mass."""
    index = np.flatnonzero(modes.label == mode)
    sample = evenly(index, max(4000, min(40_000, 50 * len(np.unique(cloud.chain[index])))))
    effective, rhat = _mixing(cloud.points[sample], cloud.chain[sample])
    logp, points, chain = cloud.logp, cloud.points[index], cloud.chain[index]
    if logp is None or not points.size or effective < _EFFECTIVE[True]:
        return Health(effective, rhat)

    def restricted(points: np.ndarray) -> np.ndarray:
        heights = np.full(len(points), -np.inf)
        within = modes.regions.assign(points)[0] == mode
        heights[within] = logp(points[within])
        return heights

    flow, error = imbalance(points, chain, restricted, rng)
    mass = _WHOLE
    if modes.count > 1:
        mass = bridge(points, chain, restricted, rng)
        # Where modes overlap, the border is a convention, and the mass that is in question counts.
        shared = special.expit(-modes.regions.assign(cloud.points[sample])[1]).mean()
        mass = Mass(mass.log, float(np.hypot(mass.error, shared)))
    return Health(effective, rhat, mass, abs(flow) > max(5 * error, 0.015))


def by_mass(draws: np.ndarray, chain: np.ndarray, modes: Modes, health: list[Health]) -> Weights:
    """Weights from the modes' masses, whose errors are independent. Doubt doubles an error."""
    logs, errors = np.array([found.mass for found in health]).T
    widen = np.array([2.0 if found.faults() else 1.0 for found in health])
    masks = (modes.label == mode for mode in range(modes.count))
    means, within = np.swapaxes([mean_and_error(draws[m], chain[m]) for m in masks], 0, 1)
    return combined(logs, errors, widen, means, within, np.eye(modes.count))


def combined(
    logs: np.ndarray,
    errors: np.ndarray,
    widen: np.ndarray,
    means: np.ndarray,
    within: np.ndarray,
    groups: np.ndarray,
) -> Weights:
    """The weights of `groups` of parts, shaped (group, part), and the mean over all the parts.

    Each part has a log mass and means, whose errors are `errors` and `within` times `widen`.
    """
    weight = special.softmax(logs)
    # Entry (j, k) is how far weight j moves with one error in the log of mass k.
    moves = (np.diag(weight) - np.outer(weight, weight)) * errors * widen
    gaps = means - means[weight.argmax()]
    parts = np.vstack([moves.T @ gaps, (weight * widen)[:, None] * within])
    mean = means[weight.argmax()] + weight @ gaps
    source = "bridge sampling" if len(logs) > 1 else "one mode"
    error = np.hypot.reduce(groups @ moves, axis=1)
    return Weights(groups @ weight, error, mean, np.hypot.reduce(parts), source)


def total_mass(health: list[Health]) -> Mass:
    logs, errors = np.array([found.mass for found in health]).T
    errors = errors * [2.0 if found.faults() else 1.0 for found in health]
    return Mass(
        float(special.logsumexp(logs)), float(np.linalg.norm(special.softmax(logs) * errors))
    )


def chances(weight: np.ndarray) -> np.ndarray:
    """How often a jump should propose each mode. One whose weight is too low, or unknown, would
    be hard to leave, so each gets a little more."""
    mixed = 0.9 * np.nan_to_num(weight) + 0.1 / len(weight)
    return mixed / mixed.sum()


def by_share(
    draws: np.ndarray, chain: np.ndarray, modes: Modes, entries: np.ndarray
) -> Weights | None:
    """Shares of the draws as weights, if the chains cross often enough and agree."""
    settled = modes.label >= 0
    label, chain = modes.label[settled], chain[settled]
    # A small mode that is left at once needs fewer visits: they are all there is to count.
    if (entries < np.clip(np.bincount(label, minlength=modes.count) / 3, 5, PLENTY)).any():
        return None
    found = [mean_and_error((label == mode) * 1.0, chain) for mode in range(modes.count)]
    share, error = np.array(found)[..., 0].T
    # Groups of chains that each keep to their own few modes cross often, yet disagree.
    for mode in range(modes.count):
        between = as_series(label == mode, chain).between_variance()[0]
        if between > 0.2 * share[mode] * (1 - share[mode]):
            return None
    return Weights(share, error, *mean_and_error(draws[settled], chain), "shares")


def is_weighable(health: list[Health]) -> bool:
    """Whether every mass is known, or else surely too small to matter."""
    logs, errors = np.array([found.mass for found in health]).T
    for found, log, error in zip(health, logs, errors, strict=True):
        faults = found.faults(grave=True)
        slight = "few" not in faults and log + 4 * error < np.fmax.reduce(logs) - 12
        if faults and not slight:
            return False
    return True


def unknown(modes: int, columns: int) -> Weights:
    blank = np.full(modes, np.nan)
    return Weights(blank, blank, np.full(columns, np.nan), np.full(columns, np.nan), "none")
