"""What a NUTS chain remembers, and how warm-up sets its step size and metric."""

from __future__ import annotations

import contextlib
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from mcdist.kernels.nuts.bounds import pull_back
from mcdist.kernels.nuts.metric import MOST_AXES, first_scale, fit_axes, fit_scale, stiffness
from mcdist.kernels.nuts.vectors import copy
from mcdist.kernels.support.context import Round

# The entries of `dials`. Their order is part of the stored format.
TARGET, MAX_DEPTH = 0, 1  # the options, held here so that one compiled loop serves them all
STEP, RANK = 2, 3  # the step size, and how many of the metric's axes are in use
HEIGHT, LP = 4, 5  # the last state's log density, with and without the bounds' Jacobian
DIVERGENCES, SATURATED = 6, 7
DEPTH = 8  # the limit on depth while the chain is learning, and 0 when it is not
SEEN, AGE = 9, 10  # the steps of warm-up so far, and the count that damps the step size's moves
LOG_STEPS, COUNTED = 11, 12  # the sum of the log step sizes since the last fit, and their count

_FITS = (0.01, 0.02, 0.04, 0.07, 0.11, 0.17, 0.26, 0.4, 0.58, 0.8)  # as shares of warm-up
_WINDOW = 0.7  # the latest share of the steps so far that a fit uses
_EARLY, _EARLY_DEPTH = 0.17, 6  # long trajectories are wasted on a metric that is soon replaced
_FEWEST = 3
_GAIN = 0.4


class Memory(NamedTuple):
    """Names for a chain's memory, which is held as a plain tuple."""

    dials: np.ndarray
    scale: np.ndarray
    axes: np.ndarray
    factors: np.ndarray
    bounds: np.ndarray
    known: np.ndarray  # the last state, its free numbers and their gradient
    history: np.ndarray  # a ring of warm-up's latest free numbers, and one of their gradients


def first_memory(bounds: np.ndarray, slope: np.ndarray, target: float, max_depth: int) -> Any:
    size, dials = len(slope), np.zeros(COUNTED + 1)
    dials[[TARGET, MAX_DEPTH, STEP]] = target, max_depth, 0.5 / size**0.25
    rank, rows = min(size, MOST_AXES), min(256, max(64, 2**18 // size))
    known, history = np.full((3, size), np.nan), np.zeros((2, rows, size))
    return dials, first_scale(slope), np.zeros((rank, size)), np.ones(rank), bounds, known, history


def learn(dials: Any, history: Any, at: Any, slope: Any, accepted: float) -> None:
    """Note one step of warm-up, and move the step size by stochastic approximation."""
    row = int(dials[SEEN]) % history.shape[1]
    copy(history[0, row], at)
    copy(history[1, row], slope)
    dials[SEEN] += 1
    dials[AGE] += 1
    change = _GAIN * (accepted - dials[TARGET]) / (1 - dials[TARGET]) / math.sqrt(dials[AGE])
    dials[STEP] = min(max(dials[STEP] * math.exp(max(change, -1.5)), 1e-100), 1e100)
    dials[LOG_STEPS] += math.log(dials[STEP])
    dials[COUNTED] += 1


@functools.lru_cache(maxsize=16)
def _fitting_rounds(count: int, warmup: int) -> frozenset[int]:
    # A short warm-up keeps some steps in which to find the step size for its last metric.
    return frozenset(math.ceil(share * count) for share in _FITS if (1 - share) * warmup >= 10)


def is_due(now: Round) -> bool:
    """Whether `tune` has anything to do before this round."""
    return now.index in (0, now.count - 1) or now.index in _fitting_rounds(now.count, now.warmup)


def tune(memory: Memory, now: Round) -> None:
    """Start learning in the first round, refit the metric now and then, and stop in the last."""
    dials = memory.dials
    if now.index == now.count - 1:
        if dials[COUNTED]:
            dials[STEP] = math.exp(dials[LOG_STEPS] / dials[COUNTED])
        dials[DEPTH] = 0
    elif is_due(now):
        dials[DEPTH] = min(dials[MAX_DEPTH], _EARLY_DEPTH if now.begin < _EARLY else math.inf)
        with np.errstate(all="ignore"):
            _refit(memory)


def _refit(memory: Memory) -> None:
    dials, seen, rows = memory.dials, int(memory.dials[SEEN]), memory.history.shape[1]
    count = min(math.ceil(_WINDOW * seen), rows)
    if count < _FEWEST:
        return
    window = memory.history[:, np.arange(seen - count, seen) % rows]
    window -= window[:, :1].copy()  # so that a chain that has not moved gives exact zeros
    draws, slopes = window - window.mean(axis=1, keepdims=True)
    scale, rank = fit_scale(draws, slopes, memory.scale), int(dials[RANK])
    axes, factors = memory.axes[:0], memory.factors[:0]
    if len(scale) > 1 and count >= 10:
        with contextlib.suppress(np.linalg.LinAlgError):
            axes, factors = fit_axes(draws / scale, slopes * scale)
    before = stiffness(slopes, memory.scale, memory.axes[:rank], memory.factors[:rank])
    after = stiffness(slopes, scale, axes, factors)
    if not (0 < before < math.inf and 0 < after < math.inf):
        return
    dials[STEP] *= before / after
    if np.abs(np.log(scale / memory.scale)).max() > 1:
        dials[STEP], dials[AGE] = min(max(dials[STEP], 0.02), 1.0), 0
    dials[AGE], dials[LOG_STEPS], dials[COUNTED] = min(dials[AGE], 10), 0, 0
    rank = dials[RANK] = len(factors)
    memory.scale[:], memory.axes[:rank], memory.factors[:rank] = scale, axes, factors


def limit_step(memory: Memory, center: np.ndarray, slopes: np.ndarray) -> None:
    """Shorten the step until it is stable where the curvature is ``slopes.T @ slopes``.

    Warm-up suits the step to the modes on average, and it would diverge in a narrow one.
    """
    stretch, shift = np.ones(len(center)), np.zeros(len(center))
    pull_back(center, memory.bounds, stretch)
    pull_back(center, memory.bounds, shift)
    rank, scaled = int(memory.dials[RANK]), slopes * (stretch - shift) * memory.scale
    axes, factors = memory.axes[:rank], memory.factors[:rank]
    rates = np.linalg.svd(scaled + (scaled @ axes.T * (factors - 1)) @ axes, compute_uv=False)
    # The variance of the error in energy is about the sum of (step x rate)^4 over 32.
    memory.dials[STEP] = min(memory.dials[STEP], 1 / rates[0], (16 / (rates**4).sum()) ** 0.25)


def settled(memory: Memory) -> tuple[np.ndarray, ...]:
    """The memory after warm-up: smaller, and with no count of warm-up's troubles."""
    memory.dials[[DIVERGENCES, SATURATED]] = 0
    rank = int(memory.dials[RANK])
    return tuple(
        memory._replace(
            axes=memory.axes[:rank].copy(),
            factors=memory.factors[:rank].copy(),
            history=np.zeros((2, 0, len(memory.scale))),
        )
    )
