"""How long chains take to forget their start, and a test of early against late draws."""

from __future__ import annotations

import numpy as np
from scipy import special

from mcdist.stats.chains.convergence import ess_of, normal_scores
from mcdist.stats.chains.series import Series

_CANDIDATES = 400
_FURTHEST = 0.75  # of a chain; what is left beyond this says too little of the variance
_EVIDENCE = 25.0  # the excess sum of squares, in effective draws' variances, that is not chance
_REMOTE = 2.0  # times the reach of the late draws
_MARGIN = 1.5  # the rule cuts where the bias is about one sd, and it takes longer to fade


def suggested_cut(standard: Series) -> np.ndarray:
    """The draws to drop from each chain, or 0 where the start shows no trace.

    This is White's marginal standard error rule (MSER), pooled over chains: the cut that leaves
    the least variance over the number of draws. Pooling about the grand mean lets it see
    dispersed starts, whose average would cancel. The cut is lengthened by a margin, and until
    most chains have reached the late mean.
    """
    furthest = int(_FURTHEST * standard.longest)
    spaced = np.linspace(0, furthest, _CANDIDATES), np.geomspace(1, furthest, _CANDIDATES // 4)
    cuts = np.unique(np.concatenate(spaced).astype(int))
    # Sums run from the far end, about the late mean, so that a huge start does not swamp them.
    late = standard.between(0.5, 1)
    centre = late.values.mean(axis=1, keepdims=True)
    values = standard.values - centre
    sums, squares = np.zeros((2, standard.columns, len(cuts)))
    counts = np.zeros(len(cuts))
    for start, length in zip(standard.starts, standard.lengths, strict=True):
        backwards = values[:, start : start + length][:, ::-1]
        left = np.maximum(length - cuts, 0)
        sums += np.cumsum(backwards, axis=1)[:, left - 1] * (left > 0)
        squares += np.cumsum(backwards**2, axis=1)[:, left - 1] * (left > 0)
        counts += left
    risk = np.maximum(squares - sums**2 / counts, 0) / counts**2
    least = risk.min(axis=1)
    scaled = late.standardised()[0]
    effective = np.minimum(ess_of(scaled), late.total) * counts[risk.argmin(axis=1)] / late.total
    # The first cut that is as good as the best, within the noise of a variance.
    best = (risk <= (least * (1 + np.minimum(12 / effective, 1.0)))[:, None]).argmax(axis=1)

    # A long tail makes the variance itself uncertain, whatever the start.
    kurtosis = np.square(np.square(scaled.values)).mean(axis=1)
    evident = (risk[:, 0] - least) * effective > least * _EVIDENCE * np.maximum(kurtosis / 3, 1)
    # A cut that merely drops the last hit of a rare event leaves no variance, and proves nothing.
    away = (standard.values[:, standard.starts] != standard.values[:, -1:]).any(axis=1)
    evident &= away | standard.between(_FURTHEST, 1).varies()
    # Slow chains have few effective draws, but a start far beyond all late draws needs none.
    reach = np.abs(late.values - centre).max(axis=1, keepdims=True)
    remote = (np.abs(values[:, standard.starts]) > _REMOTE * reach).mean(axis=1) >= 0.5
    cut = np.maximum(_MARGIN * cuts[best], _arrival(standard.like(values)))
    return np.where(evident | remote, np.ceil(cut), 0).astype(int)


def _arrival(series: Series) -> np.ndarray:
    """The draw by which three chains in four have reached 0. One that never does counts as 0."""
    times = [
        (chain * np.sign(chain[:, :1]) <= 0).argmax(axis=1)
        for chain in np.split(series.values, series.starts[1:], axis=1)
    ]
    return np.quantile(times, 0.75, axis=0)


def early_against_late(series: Series) -> np.ndarray:
    """The two-sample KS statistic, its p-value and the thinning, shaped (3, column).

    The first halves of the chains are set against the second. Both are thinned by twice the
    autocorrelation time of the second, which leaves draws as good as independent.
    """
    early, late = series.between(0, 0.5), series.between(0.5, 1)
    time = late.total / ess_of(normal_scores(late))
    found = np.empty((3, series.columns))
    for column in range(series.columns):
        thin = 1 if time[column] < 1.1 else int(min(np.ceil(2 * time[column]), late.longest))
        samples = (
            np.concatenate([chain[::step] for chain in np.split(half.values[column], half.starts)])
            # Thinning from the outer ends keeps the two samples apart in time.
            for half, step in ((early, thin), (late, -thin))
        )
        found[:, column] = *_kolmogorov_smirnov(*map(np.sort, samples)), thin
    return found


def _kolmogorov_smirnov(a: np.ndarray, b: np.ndarray) -> tuple[float, float]:
    """For sorted samples. At equal sizes the limiting distribution is close even for a few."""
    both = np.concatenate([a, b])
    gap = np.abs(a.searchsorted(both, "right") / len(a) - b.searchsorted(both, "right") / len(b))
    return gap.max(), special.kolmogorov(gap.max() * np.sqrt(len(a) * len(b) / len(both)))
