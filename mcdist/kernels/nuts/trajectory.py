"""One transition of the No-U-Turn sampler (Hoffman and Gelman 2014; Betancourt 2017).

The trajectory doubles until it turns back, and a point is chosen from it in proportion to its
density. Subtrees are merged as a binary counter carries, so there is no recursion. Momenta live in
the coordinates that the metric makes round, where the kinetic energy is half a squared length.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mcdist.jobs.stepping.compiled import Function
from mcdist.kernels.nuts.vectors import add, copy, dot, fill_normal, multiply, stretch

DIVERGENCE = 1000.0  # the rise in energy at which a trajectory is given up

# The rows of a point: where it is, its gradient, its momentum, and the gradient as a force.
_AT, _SLOPE, _MOMENTUM, _FORCE = range(4)
# The rows of a subtree: its first and last momenta, and the sum of all of them.
_FIRST, _LAST, _SUM = range(3)


def _feel(point: np.ndarray, metric: Any) -> None:
    scale, axes, factors = metric
    multiply(point[_FORCE], point[_SLOPE], scale)
    stretch(point[_FORCE], axes, factors)


def _drift(point: np.ndarray, step: float, metric: Any, velocity: np.ndarray) -> float:
    """A leapfrog step up to the new gradient. It returns the kinetic energy on the way."""
    scale, axes, factors = metric
    momentum = point[_MOMENTUM]
    add(momentum, step / 2, point[_FORCE])
    copy(velocity, momentum)
    stretch(velocity, axes, factors)
    multiply(velocity, velocity, scale)
    add(point[_AT], step, velocity)
    return dot(momentum, momentum) / 2


def _kick(point: np.ndarray, step: float, metric: Any, leaf: np.ndarray) -> float:
    """The rest of the step, which makes a subtree of one leaf. It returns the kinetic energy."""
    _feel(point, metric)
    momentum = point[_MOMENTUM]
    add(momentum, step / 2, point[_FORCE])
    for row in range(3):
        copy(leaf[row], momentum)
    return dot(momentum, momentum) / 2


def _turns(a: np.ndarray, b: np.ndarray, first: np.ndarray, last: np.ndarray) -> bool:
    """Whether a stretch whose momenta sum to ``a + b`` turns back at either end."""
    return dot(a, first) + dot(b, first) <= 0 or dot(a, last) + dot(b, last) <= 0


def _join(old: np.ndarray, new: np.ndarray, single: bool) -> bool:
    """Extend the subtree `old` by `new`, and say whether it turns back."""
    turns = _turns(old[_SUM], new[_SUM], old[_FIRST], new[_LAST])
    if not (single or turns):
        # Each half with the nearest leaf of the other: a whole orbit can hide a turn.
        turns = _turns(old[_SUM], new[_FIRST], old[_FIRST], new[_FIRST]) or _turns(
            new[_SUM], old[_LAST], old[_LAST], new[_LAST]
        )
    add(old[_SUM], 1.0, new[_SUM])
    copy(old[_LAST], new[_LAST])
    return turns


def _launch(rng: Any, at: Any, slope: Any, metric: Any, ends: Any, tree: Any) -> float:
    """Put both `ends` at the start, with a new momentum. It returns the kinetic energy."""
    point = ends[0]
    copy(point[_AT], at)
    copy(point[_SLOPE], slope)
    fill_normal(rng, point[_MOMENTUM])
    kinetic = _kick(point, 0.0, metric, tree)
    for row in range(4):
        copy(ends[1, row], point[row])
    return kinetic


def _log_sum(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))


def transition(evaluate: Function) -> Function:
    """The function that takes one step of a chain.

    ``evaluate(at, slope, given)`` writes the gradient into `slope`, and returns the log density
    and a second number that is carried along with it. The step changes `at` and `slope` in place.
    """

    def forgiving(at: Any, slope: Any, given: Any) -> tuple[float, float]:
        try:
            return evaluate(at, slope, given)
        except Exception:
            return -math.inf, -math.inf

    def step(
        rng: Any,
        at: Any,
        slope: Any,
        heights: tuple[float, float],
        metric: Any,
        size: float,
        max_depth: int,
        given: Any,
    ) -> Any:
        ends, trees = np.empty((2, 4, len(at))), np.empty((max_depth + 2, 3, len(at)))
        spare = np.empty((3, len(at)))
        best_at, best_slope, velocity = spare[0], spare[1], spare[2]
        kinetic = _launch(rng, at, slope, metric, ends, trees[0])
        start = energy = best_energy = kinetic - heights[0]
        best, total, accepted = heights, 0.0, 0.0
        depth = leaves = side = 0
        diverged = turned = False
        while depth < max_depth and not (turned or diverged):
            if (rng.random() < 0.5) != (side == 1):
                side = 1 - side
                copy(trees[0, _FIRST], trees[0, _LAST])
                copy(trees[0, _LAST], ends[side, _MOMENTUM])
            point, signed = ends[side], size if side else -size
            weight, top = -math.inf, 0
            for leaf in range(1 << depth):
                # A runaway may overflow in the user's code before its energy can be seen.
                if _drift(point, signed, metric, velocity) < kinetic + DIVERGENCE:
                    found = evaluate(point[_AT], point[_SLOPE], given)
                else:
                    found = forgiving(point[_AT], point[_SLOPE], given)
                top, leaves = top + 1, leaves + 1
                fall = start - (_kick(point, signed, metric, trees[top]) - found[0])
                if not -DIVERGENCE < fall < math.inf:
                    diverged = True
                    break
                accepted += math.exp(min(fall, 0.0))
                weight = _log_sum(weight, fall)
                if leaf == 0 or rng.random() < math.exp(fall - weight):
                    copy(best_at, point[_AT])
                    copy(best_slope, point[_SLOPE])
                    best, best_energy = found, start - fall
                carry = leaf
                while carry & 1 and not turned:
                    turned = _join(trees[top - 1], trees[top], carry == leaf)
                    top, carry = top - 1, carry >> 1
                if turned:
                    break
            if not (turned or diverged):
                # The new half is favoured, which moves the chain further and is still exact.
                if weight > total or rng.random() < math.exp(weight - total):
                    copy(at, best_at)
                    copy(slope, best_slope)
                    heights, energy = best, best_energy
                total = _log_sum(total, weight)
                turned = _join(trees[0], trees[1], depth == 0)
                depth += 1
        return heights, accepted / leaves, diverged, energy, depth, leaves, not (turned or diverged)

    return step
