"""One replicate of sequential Monte Carlo."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.errors import InputError, OutputError
from mcdist.jobs.outputs import Arrays, stack
from mcdist.jobs.weighted import LOG_Z, parts_of, take, values_of
from mcdist.stats.offspring import SCHEMES
from mcdist.stats.weights import LARGEST_LOG, times

FIGURES = (LOG_Z, "ess", "resampled", "unstopped")
"""What a replicate gives beside its means."""

_MOST_WINDOWS = 1000  # longer runs report the least ESS in each window of steps


@dataclass(frozen=True)
class Swarm:
    """Called with a generator, it runs the particles to the end and returns their figures."""

    init: Any
    step: Any
    observe: Any
    stop: Any
    steps: int
    particles: int
    resample: str
    threshold: float
    times: tuple[int, ...] | None

    @property
    def __name__(self) -> str:
        return getattr(self.step, "__name__", "step")

    @property
    def stride(self) -> int:
        return -(-self.steps // _MOST_WINDOWS)

    def __call__(self, rng: np.random.Generator, /, **_: Any) -> dict[str, Any]:
        n, stride, due = self.particles, self.stride, self.times or (self.steps - 1,)
        x, log_weight, log_base = self._start(rng), np.zeros(n), 0.0
        running = np.ones(n, bool) if self.stop else None
        ess, resampled = (
            np.full(-(-self.steps // stride), np.inf),
            np.zeros(-(-self.steps // stride)),
        )
        rows: list[Arrays] = []
        for t in range(self.steps):
            x = self._move(rng, x, t, log_weight, running)
            top = _greatest(log_weight, t)
            if top > -LARGEST_LOG:
                log_weight -= top
                weight = np.exp(log_weight)
                total, log_base = float(weight.sum()), log_base + top
                size = total * total / float(weight @ weight)
            else:
                weight, total, size = np.zeros(n), 0.0, 0.0
            ess[t // stride] = min(ess[t // stride], size)
            if running is not None:
                running &= log_weight > -np.inf
            over = not total or (running is not None and not running.any())
            if over or t == due[len(rows)]:
                log_z = log_base + math.log(total / n) if total else -math.inf
                row = self._means(x, weight, total) | {LOG_Z: np.float64(log_z)}
                rows += [row] * (len(due) - len(rows) if over else 1)
            if over:
                ess[t // stride + 1 :] = size
                break
            if size < self.threshold * n and t + 1 < self.steps:
                parents = SCHEMES[self.resample](rng, weight, n)
                x, running = take(x, parents), None if running is None else running[parents]
                log_weight, log_base = np.zeros(n), log_base + math.log(total / n)
                resampled[t // stride] += 1
        found: dict[str, Any] = rows[0] if self.times is None else stack(rows)
        found |= {"ess": ess, "resampled": resampled}
        if running is not None:
            found["unstopped"] = float(weight[running].sum()) / total if total else 0.0
        return found

    def glimpse(self, rng: np.random.Generator) -> Arrays:
        """What is observed of the particles after one step."""
        return self._observed(self._move(rng, self._start(rng), 0, np.zeros(self.particles), None))

    def _start(self, rng: np.random.Generator) -> Any:
        x = self.init(rng, self.particles)
        parts_of("init(rng, n)", x, self.particles)
        return take(x, np.arange(self.particles))  # a copy, which the steps may change

    def _move(
        self, rng: Any, x: Any, t: int, log_weight: np.ndarray, running: np.ndarray | None
    ) -> Any:
        """The particles after step t. `log_weight` and `running` change in place."""
        index = None if running is None or running.all() else np.flatnonzero(running)
        count = self.particles if index is None else len(index)
        if count == 0:  # resampling left only particles that had stopped
            return x
        pair = self.step(rng, x if index is None else take(x, index), t)
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise OutputError(
                "step must return a pair: the particles, and what to add to their log weights."
            )
        moved, gain = pair[0], np.asarray(pair[1])
        parts_of("step, as the first of its pair,", moved, count)
        if gain.dtype.kind not in "iuf" or gain.shape not in ((count,), ()):
            raise OutputError(
                f"step must give a log weight for each of the {count} particles it is given, not "
                f"{gain.dtype} of shape {gain.shape}. Sum their terms with axis=-1."
            )
        where = slice(None) if index is None else index
        if gain.max() < np.inf:
            log_weight[where] += gain
        else:  # which does no harm to a particle that has no weight left
            log_weight[where] += np.where(log_weight[where] == -np.inf, 0.0, gain)
        if running is not None:
            stopped = np.asarray(self.stop(moved, t))
            if stopped.dtype != bool or stopped.shape not in ((count,), ()):
                raise OutputError(
                    f"stop must give True or False for each of the {count} particles it is given, "
                    f"not {stopped.dtype} of shape {stopped.shape}."
                )
            running[where] = ~stopped
        return moved if index is None else _put(x, index, moved)

    def _observed(self, x: Any) -> Arrays:
        if self.observe is None and type(x) is tuple:
            raise OutputError("Particles that are a tuple have no names. Use a dict, or observe.")
        what, seen = ("step", x) if self.observe is None else ("observe", self.observe(x))
        return values_of(what, seen, self.particles, FIGURES)

    def _means(self, x: Any, weight: np.ndarray, total: float) -> Arrays:
        means = {}
        with np.errstate(all="ignore"):
            for name, values in self._observed(x).items():
                flat = values.reshape(len(weight), -1)
                sums = weight @ flat
                if not np.isfinite(sums).all():
                    sums = times(weight, flat).sum(axis=0)
                means[name] = (sums / total).reshape(values.shape[1:])
        return means


def _greatest(log_weight: np.ndarray, t: int) -> float:
    if not (top := float(log_weight.max())) < LARGEST_LOG:
        raise InputError(
            f"At t = {t}, step gave a particle the log weight {top:g}. It must be a number below "
            f"{LARGEST_LOG:g}, or -inf for a weight of 0."
        )
    return top


def _put(x: Any, index: np.ndarray, moved: Any) -> Any:
    """A copy of the particles `x`, with those at `index` replaced."""
    if isinstance(x, np.ndarray):
        if not isinstance(moved, np.ndarray) or moved.shape[1:] != x.shape[1:]:
            raise OutputError("With stop, a step must keep the shape of each part of a particle.")
        out = x.astype(np.result_type(x, moved))
        out[index] = moved
        return out
    if isinstance(x, tuple):
        parts = [_put(old, index, new) for old, new in zip(x, moved, strict=True)]
        return type(x)(*parts) if hasattr(x, "_fields") else tuple(parts)
    return {name: _put(part, index, moved[name]) for name, part in x.items()}
