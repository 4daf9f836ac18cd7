"""The loops of simulated annealing, written to run as they are or compiled.

Each is ``loop(rng, x, energy, betas, steps, extra, params) -> (best, last, last energy, moved)``,
where the inverse temperatures `betas` share the steps equally and `moved` sums the changes.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mcdist.errors import InputError
from mcdist.jobs.stepping.compiled import Function
from mcdist.kernels.support.states import clone, flat, like

NOT_AN_ENERGY = "energy returned NaN or -inf. Return +inf for a state that is forbidden."
_REMEMBERED = 32
_NO_DELTA = "propose gave a change in energy of NaN or -inf. Give +inf for a forbidden move."


def _accepts(rng: Any, beta: float, now: float, new: float) -> bool:
    """Any move from a forbidden state is taken, so that a start may find its way in."""
    if new <= now:
        if new == -math.inf:
            raise InputError(NOT_AN_ENERGY)
        return True
    if new != new:
        raise InputError(NOT_AN_ENERGY)
    return new < math.inf and beta * (new - now) < rng.standard_exponential()


def whole_states(energy: Function, propose: Function) -> Function:
    def loop(rng: Any, x: Any, now: float, betas: Any, steps: int, extra: Any, params: Any) -> Any:
        best, least, stages = clone(x), now, len(betas)
        for stage in range(stages):
            beta = float(betas[stage])
            for _ in range((stage + 1) * steps // stages - stage * steps // stages):
                y = propose(rng, clone(x), params)
                new = energy(y, params)
                if _accepts(rng, beta, now, new):
                    x, now = clone(y), new  # `propose` may write its next into the same array
                    if now < least:
                        best, least = x, now
        return best, x, now, 0.0

    return loop


def local_changes(propose: Function, apply: Function) -> Function:
    def loop(rng: Any, x: Any, now: float, betas: Any, steps: int, extra: Any, params: Any) -> Any:
        best, least, moved, unsaved, stages = clone(x), now, 0.0, False, len(betas)
        for stage in range(stages):
            beta = float(betas[stage])
            for _ in range((stage + 1) * steps // stages - stage * steps // stages):
                change, given = propose(rng, x, params)
                delta = float(given)
                if not delta > -math.inf:
                    raise InputError(_NO_DELTA)
                if delta <= 0 or (delta < math.inf and beta * delta < rng.standard_exponential()):
                    # The best state is copied only as it is left, not at each step down to it.
                    if unsaved and delta > 0:
                        best, unsaved = clone(x), False
                    x = apply(x, change, params)
                    now, moved = now + delta, moved + abs(delta)
                    if now < least:
                        least, unsaved = now, True
        return (x if unsaved else best), x, now, moved

    return loop


def coordinates(energy: Function) -> Function:
    """Steps of three kinds. Most are in one coordinate, sized so that about 2 in 5 are taken.

    Some are long, which keeps other wells in reach. Others follow the line between two recent
    states, which lies along any narrow valley. The rows of `extra` are each coordinate's least
    value, greatest value and longest usual step.
    """

    def loop(rng: Any, x: Any, now: float, betas: Any, steps: int, extra: Any, params: Any) -> Any:
        here, sizes, stages = flat(x).copy(), extra[2].copy(), len(betas)
        best, least, i, dim, done = here, now, 0, len(here), 0
        past = np.zeros((_REMEMBERED, dim)) + here
        for stage in range(stages):
            beta = float(betas[stage])
            for _ in range((stage + 1) * steps // stages - stage * steps // stages):
                done += 1
                if done % (4 * dim) == 0:
                    past[done // (4 * dim) % _REMEMBERED] = here
                there, kind, taken = here.copy(), rng.random(), False
                if kind < 0.3 and dim > 1:
                    a, b = int(rng.random() * _REMEMBERED), int(rng.random() * _REMEMBERED)
                    length, allowed = rng.standard_normal() * rng.random(), True
                    for j in range(dim):
                        there[j] += length * (past[a, j] - past[b, j])
                        allowed = allowed and _within(there[j], here[j], extra, j)
                else:
                    i = (i + 1) % dim
                    if kind < 0.5:
                        there[i] += extra[2, i] * rng.random() ** 2 * rng.standard_normal()
                    else:
                        there[i] += sizes[i] * rng.standard_cauchy()
                    allowed = _within(there[i], here[i], extra, i)
                if allowed:
                    new = energy(like(x, there.copy()), params)
                    taken = _accepts(rng, beta, now, new)
                    if taken:
                        here, now = there, new
                        if now < least:
                            best, least = here, now
                if kind >= 0.5:
                    sizes[i] = min(sizes[i] * (1.35 if taken else 0.82) + 1e-300, extra[2, i])
        return like(x, best), like(x, here), now, 0.0

    return loop


def _within(new: float, old: float, extra: Any, i: int) -> bool:
    return extra[0, i] <= new <= extra[1, i] and abs(new - old) < 8 * extra[2, i]


def geometric(first: float, last: float, steps: int) -> np.ndarray:
    return np.geomspace(first, last, min(steps, 4096))
