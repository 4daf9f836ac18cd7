"""How a random walk learns its proposal in warm-up, each chain on its own.

Warm-up is cut into rounds. The first ones survey the density's curvature. Then windows of
growing length correct that shape from the covariance of the walk, and the last rounds settle
the size of a step. The proposal is held as `axes`: a step is a vector of noise times that matrix.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.errors import InputError
from mcdist.jobs.stepping.compiled import Function
from mcdist.kernels.support.context import Context, Round
from mcdist.kernels.support.states import flat, like
from mcdist.kernels.walk import walkers
from mcdist.kernels.walk.curvature import inverse, refine, survey, unfrozen, widths
from mcdist.kernels.walk.walkers import Walker, planned

MAX_DIM = 1000
_SECOND_SURVEY = 0.02
_REFINEMENTS = (0.03, 0.04, 0.05, 0.06, 0.07)
_WINDOWS = (0.08, 0.12, 0.16, 0.20, 0.28, 0.44, 0.88)
_LENIENT_UNTIL = 0.44
_FOLDS = 4
_NUMBERS_A_RUN = 2**15


def best_size(dim: int) -> float:
    """The best step for a normal target, in its standard deviations."""
    return 2.38 / math.sqrt(dim)


def best_acceptance(dim: int) -> float:
    """What that step achieves: from 0.44 in one dimension down to 0.234."""
    return 0.234 + 0.206 / dim**0.9


def first_axes(dim: int, scale: Any, kernel: str) -> np.ndarray:
    """The axes for `scale`: a standard deviation, one for each coordinate, or a covariance."""
    if dim > MAX_DIM:
        raise InputError(
            f"{kernel} learns a full covariance, for at most {MAX_DIM:,} numbers, but the state "
            f"has {dim:,}. Move it in blocks with Gibbs."
        )
    if scale is None:
        return best_size(dim) * np.eye(dim)
    scale = np.asarray(scale, float)
    if scale.shape == (dim, dim) and dim > 1:
        return np.linalg.cholesky(scale).T.copy()
    if scale.size not in (1, dim):
        raise InputError(
            f"scale has shape {scale.shape}, but the state has {dim} numbers. Give one standard "
            f"deviation, {dim} of them, or a {dim} x {dim} covariance."
        )
    return np.eye(dim) * scale.ravel()


def new_lessons(chains: int, dim: int) -> dict[str, np.ndarray]:
    """What a group of chains remembers between rounds, apart from its axes."""
    return {
        "settled": np.zeros(chains),  # the steps that the size of the axes rests on
        "normal": np.zeros(chains),  # 1 once the curvature was the same at two points
        "whiten": np.zeros((chains, dim, dim)),
        "origin": np.zeros((chains, dim)),
        "height": np.zeros(chains),
        "count": np.zeros(_FOLDS),
        "means": np.zeros((chains, _FOLDS, dim)),
        "scatter": np.zeros((chains, _FOLDS, dim, dim)),
    }


def _reshape(scatter: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The matrix that turns the axes towards a covariance seen in their own coordinates.

    Each fold measures the variance along the principal directions of the other folds. So what is
    only noise comes out round, where a plain covariance of few effective draws would not.
    """
    dim = scatter.shape[-1]
    _, vectors = np.linalg.eigh(scatter.sum(axis=1, keepdims=True) - scatter)
    variances = ((scatter @ vectors) * vectors).sum(axis=2) / count[:, np.newaxis]
    logs = np.log(np.maximum(variances.mean(axis=1), 1e-300))
    logs = np.maximum(logs, logs.max(axis=1, keepdims=True) - 12)
    logs -= logs.mean(axis=1, keepdims=True)
    # The walk takes about 1.6 dim steps to make one effective draw of a square.
    noise = 2 * 1.6 * max(dim, 2) / count.sum()
    signal = np.maximum(logs**2 / 3, (logs**2).mean(axis=1, keepdims=True))
    logs *= 1 - noise / np.maximum(signal, noise)
    roots = (vectors * np.exp(logs / 2)[:, np.newaxis, np.newaxis]) @ vectors.swapaxes(2, 3)
    return roots.mean(axis=1)


@dataclass(frozen=True)
class Tuner:
    """Takes the rounds of warm-up for a group of chains, changing `axes` and `lessons` in place.

    With `local`, something else moves the chains between rounds, and only the spread within a
    round says what steps suit them.
    """

    walker: Walker
    rngs: Sequence[np.random.Generator]
    axes: np.ndarray
    lessons: dict[str, np.ndarray]
    local: bool = False
    uniform: bool = False  # the noise; see `planned`

    def take(self, now: Round, x: np.ndarray, lp: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chains' points (chain, dim) and log densities after the round."""
        chains, dim = x.shape
        # The default warm-up is too few steps to learn from, and too few in proportion to dim.
        boost = min(max(5, dim / 2), 60) * min(1, 1000 / now.warmup)
        steps = math.ceil(now.steps * max(1, boost))
        with np.errstate(all="ignore"):
            if now.index == 0:
                x, lp = self._survey(*self._leave_start(x, lp), np.ones(chains, bool), False)
            if now.begins_at(_SECOND_SURVEY):
                x, lp = self._survey(x, lp, np.ones(chains, bool), True)
            for count, share in enumerate(_REFINEMENTS):
                if now.begins_at(share):
                    self._refine(x, lp, 1 / (count + 1.5))
            fold = self._fold(now)
            most = max(1, _NUMBERS_A_RUN // dim)
            for done in range(0, steps, most):
                x, lp = self._walk(x, lp, min(most, steps - done), now, fold)
            if any(now.ends_at(share) for share in _WINDOWS):
                x, lp = self._close_window(x, lp, now)
        return x, lp

    def _leave_start(self, x: np.ndarray, lp: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A few steps off the start, which is often special: all zeros, or on an edge."""
        self.axes[:] = best_size(x.shape[1]) * widths(self.walker, x, lp, self.axes)
        return self._run(x, lp, 20, True).at(-1)

    def _survey(
        self, x: np.ndarray, lp: np.ndarray, wanted: np.ndarray, afield: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        size = best_size(x.shape[1])
        x, lp, axes = survey(self.walker, x, lp, self.axes / size, wanted, afield)
        self.axes[wanted] = size * axes[wanted]
        self.lessons["settled"][wanted] = 0
        return x, lp

    def _refine(self, x: np.ndarray, lp: np.ndarray, share: float) -> None:
        size, wanted = best_size(x.shape[1]), self.lessons["normal"] == 0
        if wanted.any():
            axes, agreed = refine(self.walker, x, lp, self.axes / size, share)
            self.axes[wanted] = size * axes[wanted]
            self.lessons["normal"][agreed] = 1

    def _fold(self, now: Round) -> int | None:
        """Which part of its window a round belongs to."""
        for begin, end in itertools.pairwise(_WINDOWS):
            if begin <= now.begin < end:
                return int(_FOLDS * (now.begin - begin) / (end - begin) + 1e-9)
        return None

    def _run(self, x: np.ndarray, lp: np.ndarray, steps: int, lenient: bool) -> walkers.Path:
        path, thresholds = planned(self.rngs, x, lp, self.axes, steps, steps, self.uniform)
        self.walker.walk(path, thresholds, lenient)
        return path

    def _walk(
        self, x: np.ndarray, lp: np.ndarray, steps: int, now: Round, fold: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        path = self._run(x, lp, steps, now.end <= _LENIENT_UNTIL)
        points, lps = path.at(slice(None))
        self._resize(np.exp(np.minimum(path.lps[:, 1:] - lps[:, :-1], 0)), x.shape[1], now)
        if fold is not None and self.lessons["whiten"].any():
            self._gather(points[:, 1:], fold)
        return points[:, -1], lps[:, -1]

    def _resize(self, chances: np.ndarray, dim: int, now: Round) -> None:
        """Stretch the axes towards the best acceptance rate, by less as the evidence grows."""
        steps, settled = chances.shape[1], self.lessons["settled"]
        rate, aim = chances.mean(axis=1), best_acceptance(dim)
        change = (rate - aim) / 0.42
        share = steps / (settled + steps + 10)
        if now.end <= _WINDOWS[-2]:
            share = np.maximum(share, 0.25 * steps / (steps + 10))
            # A walk that takes nearly no step, or nearly all, is out by an unknown factor.
            lost = steps >= 20
            change = np.where(lost & (rate < 0.01), -1 / share, change)
            change = np.where(lost & (rate > 0.9), 1.5 / share, change)
        settled += steps
        self.axes[:] *= np.exp(share * change)[:, np.newaxis, np.newaxis]

    def _gather(self, points: np.ndarray, fold: int) -> None:
        lessons, steps = self.lessons, points.shape[1]
        white = (points - lessons["origin"][:, np.newaxis]) @ lessons["whiten"]
        mean = white.mean(axis=1)
        white -= mean[:, np.newaxis]
        lessons["scatter"][:, fold] += white.swapaxes(1, 2) @ white
        before = lessons["count"][fold]
        lessons["count"][fold] += steps
        if not self.local:
            gap, share = mean - lessons["means"][:, fold], steps / (before + steps)
            lessons["scatter"][:, fold] += before * share * gap[:, :, None] * gap[:, None]
            lessons["means"][:, fold] += share * gap

    def _close_window(self, x: np.ndarray, lp: np.ndarray, now: Round) -> tuple[np.ndarray, ...]:
        lessons, dim = self.lessons, x.shape[1]
        suspects = self.axes.copy()
        if dim > 1 and lessons["count"].all():
            usable = np.isfinite(lessons["scatter"]).all(axis=(1, 2, 3))
            turn = _reshape(lessons["scatter"][usable], lessons["count"])
            self.axes[usable] = turn @ self.axes[usable]
            suspects[usable] = np.linalg.eigh(turn)[1].swapaxes(1, 2) @ self.axes[usable]
            # The more the shape has changed, the less the size can be trusted.
            moved = ((turn - np.eye(dim)) ** 2).sum(axis=(1, 2)) / dim
            lessons["settled"][usable] = np.minimum(lessons["settled"][usable], 3 / (moved + 1e-3))
        if dim > 1 and now.end <= _LENIENT_UNTIL:
            size = best_size(dim)
            self.axes[:] = size * unfrozen(self.walker, x, lp, self.axes / size, suspects / size)
        climbing = lp - lessons["height"] > 10 + 5 * math.sqrt(dim)
        if lessons["count"].any() and now.end <= _LENIENT_UNTIL and climbing.any():
            x, lp = self._survey(x, lp, climbing, True)
        for name in ("count", "means", "scatter"):
            lessons[name][:] = 0
        lessons["origin"][:], lessons["height"][:] = x, lp
        lessons["whiten"][:] = inverse(self.axes)
        return x, lp


def spread(axes: np.ndarray) -> np.ndarray:
    """The standard deviation of a step in each coordinate."""
    return np.hypot.reduce(axes, axis=-2, initial=0.0)


def start_memory(axes: np.ndarray) -> tuple[np.ndarray, ...]:
    """A kernel's memory: `axes` (chain, dim, dim), then the lessons packed in one array."""
    lessons = new_lessons(*axes.shape[:2])
    return axes, np.concatenate([array.ravel() for array in lessons.values()])


def unpack(memory: Any) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The axes and the lessons, as views of `memory`."""
    return memory[0], like(new_lessons(*memory[0].shape[:2]), memory[1])


def tune_one(
    logp: Function, context: Context, rng: Any, x: Any, memory: Any, params: Any, now: Round
) -> Any:
    """`Kernel.tune` for one chain whose memory begins with that of `start_memory`."""
    loop = walkers.Single.loop_of(context._unchecked(logp), context.is_compiled)
    walker = walkers.Single(loop, x, params)
    tuner = Tuner(walker, [rng], *unpack(memory), local=not context.alone)
    lp = np.array([context.density(logp)(x, params)])
    return like(x, tuner.take(now, flat(x)[np.newaxis], lp)[0][0].copy())
