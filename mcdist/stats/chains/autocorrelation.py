"""Autocorrelation pooled over chains, and the times that follow from it.

Every function takes standardised or otherwise tame columns: see `Series.standardised`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from mcdist.stats.chains.series import Series

_FIRST_LAGS, _FEW_LAGS, _LONG = 32, 160, 2048
# Products this small stay on one thread. BLAS's threads cost more than they save here.
_ROW, _STACK = 16, 512


class Memory(NamedTuple):
    """How long each column remembers its past, in draws."""

    time: np.ndarray  # the integrated autocorrelation time, no less than `least_time`
    reach: np.ndarray  # batches of length b miss about reach / b of the variance of the mean
    first: np.ndarray  # the correlation at lag 1


def autocovariance(series: Series, lags: int) -> np.ndarray:
    """About each chain's own mean, at lags 0 to `lags` - 1, shaped (column, lag)."""
    if lags <= _FEW_LAGS and series.longest >= _LONG:
        return _by_products(series, lags)
    size = fft.next_fast_len(series.longest + lags, real=True)
    parts = fft.rfft(series.deviations(size)).view(float)
    # The transform is linear, so one inverse serves all chains.
    power = np.einsum("cjf,cjf->cf", parts, parts)
    return fft.irfft(power[:, ::2] + power[:, 1::2], size)[:, :lags] / series.total


def _by_products(series: Series, lags: int) -> np.ndarray:
    """The same from matrix products of short rows of draws, which for few lags is quicker."""
    ahead = -(-(lags - 1) // _ROW)
    stacks = -(-series.longest // (_ROW * _STACK))
    height = -(-series.longest // (_ROW * stacks))
    rows = series.deviations((stacks * height + ahead) * _ROW)
    rows = rows.reshape(series.columns, series.chains, stacks * height + ahead, _ROW)
    shape = (series.columns, series.chains, stacks, height, _ROW)
    moved = [rows[:, :, i : i + stacks * height].reshape(shape) for i in range(ahead + 1)]
    across = moved[0].swapaxes(-1, -2)
    products = np.concatenate([(across @ later).sum(axis=(1, 2)) for later in moved], axis=2)
    place = np.arange(_ROW)[:, None]
    return products[:, place, place + np.arange(lags)].sum(axis=1) / series.total


def autocorrelation(series: Series, lags: int, *, within: bool = False) -> np.ndarray:
    """As in Vehtari and others (2021): chains that disagree count as correlation at every lag.

    With `within`, each chain is taken about its own mean and their disagreement is ignored.
    """
    covariance = autocovariance(series, lags)
    variance = covariance[:, :1]
    with np.errstate(invalid="ignore", divide="ignore"):
        if within:
            return covariance / variance
        unbiased = variance * series.total / (series.total - series.chains)
        rho = 1 - (unbiased - covariance) / (variance + series.between_variance()[:, None])
    rho[:, 0] = 1.0
    return rho


def least_time(series: Series) -> float:
    """The floor that Stan and R's posterior put under a time, where its estimate is unstable."""
    return 1 / math.log10(series.total) if series.longest > 5 else 1.0


def memory(series: Series, *, within: bool = False, lags: int | None = None) -> Memory:
    """By Geyer's initial monotone sequence, as R's posterior has it. Chains need two draws."""
    longest = series.longest
    # Most sequences end early, and few lags cost less: see `autocovariance`.
    most = max(64, longest // 8)
    lags = min(longest, lags or (_FIRST_LAGS if series.longest >= _LONG else most))
    rho = autocorrelation(series, lags, within=within)
    rho = np.pad(rho, ((0, 0), (0, 2 + lags % 2)))
    even = rho[:, ::2]
    pairs = even + rho[:, 1::2]
    last = max(1, (longest - 4) // 2)
    end = np.minimum((pairs > 0).argmin(axis=1), last)

    width = int(end.max(initial=0)) + 1
    kept = np.minimum.accumulate(pairs[:, :width], axis=1) * (np.arange(width) < end[:, None])
    rows = np.arange(series.columns)
    extra = np.where((even[rows, end] > 0) | (pairs[rows, end] >= 0), even[rows, end], 0.0)
    time = np.maximum(2 * kept.sum(axis=1) - 1 + extra, least_time(series))
    reach = 2 * ((kept * 2 * np.arange(width)).sum(axis=1) + rho[:, 1]) / time
    found = Memory(time, reach, rho[:, 1].copy())

    if lags < longest and (unfinished := end >= lags // 2).any():
        further = most if lags < most else longest
        if lags == _FIRST_LAGS:
            # A sequence ends about where geometric decay would sink into the noise.
            left = np.clip(pairs[unfinished, lags // 2 - 1].max() / 2, 1e-3, 0.999)
            expected = int(lags * np.log(series.total) / -np.log(left) / 2) // _ROW * _ROW + 48
            further = expected if expected <= _FEW_LAGS else further
        longer = memory(series[unfinished], within=within, lags=further)
        for whole, part in zip(found, longer, strict=True):
            whole[unfinished] = part
    return found


def exponential_time(series: Series) -> np.ndarray:
    """The T at which correlations decay as exp(-lag / T), over the last lags that stand out."""
    size = np.abs(autocorrelation(series, series.longest, within=True))
    noise = np.clip(4 * np.sqrt(np.maximum(memory(series).time, 1) / series.total), 0.02, 0.5)
    times = np.empty(series.columns)
    for column, (row, floor) in enumerate(zip(size, noise, strict=True)):
        lost = np.flatnonzero(row < floor)
        end = max(1, (lost[0] if len(lost) else len(row)) - 1)
        begin = end // 3
        ratio = row[begin + 1 : end + 1].sum() / row[begin:end].sum()
        times[column] = -1 / math.log(max(ratio, 1e-300)) if ratio < 1 else np.inf
    return times


def best_thinning(time: np.ndarray, cost: float) -> tuple[np.ndarray, np.ndarray]:
    """The thinning that gives most effective draws a second, and its gain over none (Owen 2017).

    `time` is in steps, with correlations taken to decay geometrically. `cost` is that of
    recording a draw, in steps.
    """
    time = np.maximum(time, 1.0)[:, None]
    thin = np.unique(np.geomspace(1, 1e6, 400).round())
    rho = ((time - 1) / (time + 1)) ** thin
    gain = (1 + cost) / (thin + cost) * time * (1 - rho) / (1 + rho)
    return thin[gain.argmax(axis=1)], gain.max(axis=1)
