"""One replicate of sequential Monte Carlo."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.errors import InputError, OutputError
from mcdist.jobs.method_outputs import parts_of, take, values_of
from mcdist.records.kinds import LOG_Z
from mcdist.records.outputs import Arrays, stack
from mcdist.stats.resampling import SCHEMES
from mcdist.stats.weights import LARGEST_LOG, times
from mcdist.streams.fast import FEWEST, fast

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
        rng = fast(rng) if self.particles >= FEWEST else rng
        x, equal, resample = self._start(rng), np.zeros(n), SCHEMES[self.resample]
        log_weight, log_base = equal, 0.0
        running = np.ones(n, bool) if self.stop else None
        windows = -(-self.steps // stride)
        ess, resampled, log_z = [math.inf] * windows, [0.0] * windows, []
        rows: list[Any] = []
        for t in range(self.steps):
            x, gain = self._move(rng, x, t, running)
            log_weight, top = _added(log_weight, gain, t)
            if top > -LARGEST_LOG:
                log_weight -= top
                weight = np.exp(log_weight)
                total, log_base = float(np.add.reduce(weight)), log_base + top
                size, log_mean = total * total / float(weight.dot(weight)), math.log(total / n)
            else:
                weight, total, size, log_mean = equal, math.nan, 0.0, -math.inf
            ess[t // stride] = min(ess[t // stride], size)
            if running is not None:
                running &= log_weight > -np.inf
            over = not size or (running is not None and not running.any())
            if over or t == due[len(rows)]:
                copies = len(due) - len(rows) if over else 1
                rows += [self._means(x, weight, total)] * copies
                log_z += [log_base + log_mean] * copies
            if over:
                ess[t // stride + 1 :] = [size] * (windows - t // stride - 1)
                break
            if size < self.threshold * n and t + 1 < self.steps:
                parents = resample(rng, weight, n)
                x, running = take(x, parents), None if running is None else running[parents]
                log_weight, log_base = equal, log_base + log_mean
                resampled[t // stride] += 1
        found: dict[str, Any] = stack(rows) | {LOG_Z: np.array(log_z)}
        if self.times is None:
            found = {name: values[0] for name, values in found.items()}
        found |= {"ess": np.array(ess), "resampled": np.array(resampled)}
        if running is not None:
            found["unstopped"] = float(weight[running].sum()) / total if size else 0.0
        return found

    def glimpse(self, rng: np.random.Generator) -> Arrays:
        """What is observed of the particles after one step."""
        x = self._move(rng, self._start(rng), 0, None)[0]
        return self._named(x if self.observe is None else self.observe(x))

    def _start(self, rng: np.random.Generator) -> Any:
        x = self.init(rng, self.particles)
        parts_of("init(rng, n)", x, self.particles)
        return take(x, np.arange(self.particles))  # a copy, which the steps may change

    def _move(self, rng: Any, x: Any, t: int, running: np.ndarray | None) -> tuple[Any, Any]:
        """The particles after step t, and their gains in log weight. `running` changes in place."""
        index = None if running is None or running.all() else np.flatnonzero(running)
        count = self.particles if index is None else len(index)
        if count == 0:  # resampling left only particles that had stopped
            return x, 0.0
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
        if running is not None:
            stopped = np.asarray(self.stop(moved, t))
            if stopped.dtype != bool or stopped.shape not in ((count,), ()):
                raise OutputError(
                    f"stop must give True or False for each of the {count} particles it is given, "
                    f"not {stopped.dtype} of shape {stopped.shape}."
                )
            running[slice(None) if index is None else index] = ~stopped
        if index is None:
            return moved, gain
        return _put(x, index, moved), _put(np.zeros(self.particles), index, gain + np.zeros(count))

    def _named(self, seen: Any) -> Arrays:
        if self.observe is None and type(seen) is tuple:
            raise OutputError("Particles that are a tuple have no names. Use a dict, or observe.")
        return values_of("observe" if self.observe else "step", seen, self.particles, FIGURES)

    def _means(self, x: Any, weight: np.ndarray, total: float) -> Any:
        if self.observe is not None and self.times is not None:
            x = take(x, np.arange(self.particles))  # the particles go on, and it may work in place
        seen = x if self.observe is None else self.observe(x)
        # The usual case skips the checks of names, which would show in a small filter's time.
        if type(seen) is np.ndarray and seen.dtype.kind in "biuf" and seen.shape == weight.shape:
            return _sum(weight, seen) / total
        return {name: _sum(weight, values) / total for name, values in self._named(seen).items()}


def _sum(weight: np.ndarray, values: np.ndarray) -> Any:
    """The weighted sum along axis 0, to which a particle of no weight adds nothing."""
    with np.errstate(all="ignore"):
        if values.ndim == 1 and math.isfinite(total := float(weight.dot(values))):
            return total
        sums = weight.dot(values.reshape(len(weight), -1)).reshape(values.shape[1:])
        return sums if np.isfinite(sums).all() else times(weight, values).sum(axis=0)


def _added(log_weight: np.ndarray, gain: Any, t: int) -> tuple[np.ndarray, float]:
    """New log weights, and the greatest."""
    new = log_weight + gain
    if not (top := float(new[new.argmax()])) < LARGEST_LOG:
        new[log_weight == -np.inf] = -np.inf  # nothing can happen to a particle of no weight
        if not (top := float(new.max())) < LARGEST_LOG:
            raise InputError(
                f"At t = {t}, step gave a particle the log weight {top:g}. It must be a number "
                f"below {LARGEST_LOG:g}, or -inf for a weight of 0."
            )
    return new, top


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
