"""Whether tempering comes back to the mode in which a chain started.

A narrow mode is easy to leave and nearly impossible to find again. So at the end of warm-up, the
mode of the start is weighed roughly against the one in which the cold copy stands, and afterwards
the cold copy's visits to both are counted. The figures lie in two arrays of the random walk's
lessons, `count` and `means`, which are all zero once its last window has closed.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from mcdist.kernels.tempering_ladder import Ladder, pulls
from mcdist.kernels.walk.adaptation import spread, unpack
from mcdist.stats.modes.climb import LogDensity, climb

_EVERY = 4  # steps between looks
# `count` holds minus the odds on the start's mode, which no count of warm-up can be mistaken for.
_ODDS, _HOME, _AWAY = range(3)


def begin(heights: LogDensity, memory: Any, hottest: float) -> None:
    """Start watching, unless the cold copy is in the mode of its start or the modes are unclear."""
    from mcdist.stats.modes.summit import survey_summit

    def logp(points: np.ndarray) -> np.ndarray:
        try:
            found = heights(points) if len(points) else np.zeros(0)
        except (ArithmeticError, ValueError):  # no step of the chain asked for these points
            found = np.full(len(points), -np.inf)
        return np.where(np.isfinite(found), found, -np.inf)

    rungs, (axes, lessons) = Ladder(*memory[2:]), unpack(memory)
    starts = np.array([rungs.anchor[0], rungs.points[0]])
    if not np.isfinite(logp(starts)).all():
        return
    rng = np.random.default_rng(0)  # the chain's own stream is left as it is
    scales = 0.01 / hottest**0.5 / rungs.anchor[1], 0.1 * spread(axes[0])
    masses, zones = [], []
    for start, scale in zip(starts, scales, strict=True):
        peak = climb(logp, None, start, scale, rng)
        summit = survey_summit(logp, peak.point, peak.lp, peak.width, rng)
        gaps = summit.scatter(rng, 200) - peak.point
        width = np.quantile(np.abs(gaps), 0.7, axis=0).clip(1e-300)
        width *= 1.5 * np.quantile(np.linalg.norm(gaps / width, axis=1), 0.9)
        masses.append(summit.log_mass if peak.converged and not peak.flat else np.nan)
        zones.append(np.array([peak.point, 1 / width]))
    home, away = zones
    apart = not (_within(home[:1], away) and _within(away[:1], home))
    if apart and _within(rungs.points[:1], away) and np.isfinite(masses).all():
        lessons["means"][0] = np.vstack(zones)
        lessons["count"][:] = -np.exp(np.clip(masses[0] - masses[1], -50, 50)), 0, 0, 0


def _within(point: np.ndarray, zone: np.ndarray) -> bool:
    return pulls(point, zone)[0] > -0.5


def look(lessons: np.ndarray, rungs: Ladder, walking: int) -> None:
    """Count where the cold copy is. `lessons` are packed, and are for `walking` dimensions."""
    if rungs.counts[0] >= 0 and rungs.counts[0] % _EVERY == 0:
        at = len(rungs.betas) * (3 + walking + walking * walking)
        if lessons[at + _ODDS] < 0:
            zones = lessons[at + 4 : at + 4 + 4 * walking].reshape(4, walking)
            if _within(rungs.points[:1], zones[:2]):
                lessons[at + _HOME] += 1
            elif _within(rungs.points[:1], zones[2:]):
                lessons[at + _AWAY] += 1


def report(memory: Any) -> dict[str, Any]:
    """The share of the draws in the mode of the start, and the share that its mass suggests."""
    count = unpack(memory)[1]["count"]
    looks = Ladder(*memory[2:]).counts[0] // _EVERY + 1
    if count[_ODDS] >= 0 or looks <= 0:
        return {"start_share": np.nan, "start_weight": np.nan}
    odds, seen, away = -count[_ODDS], count[_HOME] / looks, count[_AWAY] / looks
    return {"start_share": seen, "start_weight": odds * away / max(odds * away + 1 - seen, 1e-300)}
