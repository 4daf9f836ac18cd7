"""The rungs of parallel tempering: their moves, their swaps and their spacing."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from mcdist.errors import InputError
from mcdist.jobs.stepping.compiled import Function, compiled_form, widen
from mcdist.kernels.support.states import brief, flat, like, trial

_RISING, _FALLING = 1, 2


class Ladder(NamedTuple):
    """One chain's copies, coldest first."""

    points: np.ndarray  # (rung, dim)
    lps: np.ndarray
    betas: np.ndarray
    anchor: np.ndarray  # (2, dim): the pull's centre, and one over its standard deviation
    headings: np.ndarray  # which end each copy is bound for; 0 until it has been coldest
    swaps: np.ndarray  # (2, rung - 1): swaps offered, and the sum of their chances
    counts: np.ndarray  # steps, and round trips. Nothing is tallied while steps is negative.


def new(points: np.ndarray, lps: np.ndarray, hottest: float) -> Ladder:
    count, dim = points.shape
    betas = hottest ** -np.linspace(0, 1, count)
    headings, counts = np.zeros(count, np.int64), np.zeros(2, np.int64)
    return Ladder(
        points, lps, betas, np.zeros((2, dim)), headings, np.zeros((2, count - 1)), counts
    )


def discrete(x: Any, propose: Function, params: Any) -> Any:
    """A start for the user's own proposal, in a type that holds what that proposes."""
    x = np.array(x) if isinstance(x, list) else x
    if not isinstance(x, np.ndarray | np.generic | int | float) or flat(x).dtype.kind not in "biuf":
        raise InputError(f"Tempering moves a number or an array, but the start is {brief(x)}.")
    for y in trial(lambda rng, given: propose(rng, given, params), x):
        if y is None or isinstance(y, tuple) or np.shape(y) != np.shape(x):
            raise InputError(f"propose must return a state like the start, not {brief(y)}.")
        x = widen(x, y)
    return x


def _set(points: np.ndarray, k: int, vector: np.ndarray) -> None:
    points[k] = vector


@compiled_form(_set)
def _set_compiled(points: Any, k: Any, vector: Any) -> Function:
    def loop(points: Any, k: int, vector: Any) -> None:
        for j in range(len(vector)):
            points[k, j] = vector[j]

    return loop


def replace_cold(points: np.ndarray, vector: np.ndarray) -> bool:
    """Put the chain's state on the coldest rung, and say if another kernel had moved it."""
    for j in range(len(vector)):
        if points[0, j] != vector[j]:
            _set(points, 0, vector)
            return True
    return False


def scattered(rng: Any, x: Any, points: np.ndarray, axes: np.ndarray, params: Any) -> np.ndarray:
    """A random walk's proposal for each rung."""
    return points + (rng.standard_normal(points.shape)[:, np.newaxis] @ axes)[:, 0]


@compiled_form(scattered)
def _scattered(rng: Any, x: Any, points: Any, axes: Any, params: Any) -> Function:
    def loop(rng: Any, x: Any, points: Any, axes: Any, params: Any) -> np.ndarray:
        out = points.copy()
        for k in range(len(points)):
            for i in range(points.shape[1]):
                normal = rng.standard_normal()
                for j in range(points.shape[1]):
                    out[k, j] += normal * axes[k, i, j]
        return out

    return loop


def each(propose: Function) -> Function:
    """What takes the place of `scattered` when the proposal is the user's."""

    def proposals(rng: Any, x: Any, points: Any, axes: Any, params: Any) -> np.ndarray:
        out = points.copy()
        for k in range(len(points)):
            _set(out, k, flat(propose(rng, like(x, out[k]), params)))
        return out

    return proposals


def pulls(points: np.ndarray, anchor: np.ndarray) -> np.ndarray:
    """The log density of the wide normal at each point."""
    return -0.5 * (((points - anchor[0]) * anchor[1]) ** 2).sum(axis=1)


@compiled_form(pulls)
def _pulls(points: Any, anchor: Any) -> Function:
    def loop(points: Any, anchor: Any) -> np.ndarray:
        out = np.empty(len(points))
        for k in range(len(points)):
            total = 0.0
            for j in range(points.shape[1]):
                total += ((points[k, j] - anchor[0, j]) * anchor[1, j]) ** 2
            out[k] = -0.5 * total
        return out

    return loop


def exchange(
    rng: Any, rungs: Ladder, proposals: Any, new_lps: Any, pull: Any, new_pull: Any
) -> float:
    """Accept or refuse each rung's proposal, then offer swaps. It is 1 if the cold one moved."""
    points, lps, betas, _, headings, swaps, counts = rungs
    moved = 0.0
    for k in range(len(betas)):
        rise = betas[k] * (new_lps[k] - lps[k]) + (1 - betas[k]) * (new_pull[k] - pull[k])
        if rise > -rng.standard_exponential():
            _set(points, k, proposals[k])
            lps[k], pull[k] = new_lps[k], new_pull[k]
            moved += k == 0
    # Even and odd pairs take turns, so a copy keeps its direction until a swap is refused.
    tallied = counts[0] >= 0
    for k in range(counts[0] % 2, len(betas) - 1, 2):
        rise = (betas[k] - betas[k + 1]) * (lps[k + 1] - pull[k + 1] - lps[k] + pull[k])
        if tallied:
            swaps[0, k] += 1
            swaps[1, k] += math.exp(min(rise, 0.0))
        if rise > -rng.standard_exponential():
            _set(proposals, k, points[k])
            _set(points, k, points[k + 1])
            _set(points, k + 1, proposals[k])
            lps[k], lps[k + 1] = lps[k + 1], lps[k]
            headings[k], headings[k + 1] = headings[k + 1], headings[k]
    counts[0] += 1
    if tallied and headings[0] == _FALLING:
        counts[1] += 1
    headings[0] = _RISING
    if headings[-1] == _RISING:
        headings[-1] = _FALLING
    return moved


def respace(rungs: Ladder, axes: np.ndarray) -> None:
    """Move the rungs so that swaps are refused equally often, and their proposals with them."""
    offered, chances = rungs.swaps
    if offered.min() < 10:
        return
    barrier = np.concatenate([[0], np.cumsum(1.02 - chances / offered)])
    before = np.log(rungs.betas)
    after = np.interp(np.linspace(0, barrier[-1], len(before)), barrier, before)
    nearest = np.abs(after[:, np.newaxis] - before).argmin(axis=1)
    axes[:] = axes[nearest]
    rungs.betas[:], rungs.swaps[:] = np.exp(after), 0


def forget(rungs: Ladder, steps: int) -> None:
    """Begin the tallies again after `steps` more steps."""
    rungs.swaps[:], rungs.counts[:] = 0, (-steps, 0)


def report(rungs: Ladder) -> dict[str, Any]:
    return {
        "temperature": 1 / rungs.betas,
        "swap_rate": rungs.swaps[1] / np.maximum(rungs.swaps[0], 1),
        "round_trips": rungs.counts[1],
    }
