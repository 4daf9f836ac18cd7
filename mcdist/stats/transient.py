"""How long chains take to forget their start, and a test of early against late draws."""

from __future__ import annotations

import numpy as np

from mcdist.stats.convergence import ess_of, normal_scores
from mcdist.stats.series import Series

_CANDIDATES = 400
_FURTHEST = 0.75  # of a chain; what is left beyond this says too little of the variance
_EVIDENCE = 25.0  # the excess sum of squares, in effective draws' variances, that is not chance
_MARGIN = 1.5  # the rule cuts where the bias is about one sd, and it takes longer to fade


def suggested_cut(standard: Series) -> np.ndarray:
    """The draws to drop from each chain, or 0 where the start shows no trace.

    This is White's marginal standard error rule (MSER), pooled over chains: the cut that leaves
    the least variance over the number of draws. Pooling about the grand mean lets it see
    dispersed starts, whose average would cancel.
    """
    furthest = int(_FURTHEST * standard.longest)
    spaced = np.linspace(0, furthest, _CANDIDATES), np.geomspace(1, furthest, _CANDIDATES // 4)
    cuts = np.unique(np.concatenate(spaced).astype(int))
    # Sums run from the far end, about the late mean, so that a huge start does not swamp them.
    late = standard.between(0.5, 1)
    values = standard.values - late.values.mean(axis=1, keepdims=True)
    sums, squares = np.zeros((2, standard.columns, len(cuts)))
    counts = np.zeros(len(cuts))
    for start, length in zip(standard.starts, standard.lengths, strict=True):
        backwards = values[:, start : start + length][:, ::-1]
        left = np.maximum(length - cuts, 0)
        sums += np.cumsum(backwards, axis=1)[:, left - 1] * (left > 0)
        squares += np.cumsum(backwards**2, axis=1)[:, left - 1] * (left > 0)
        counts += left
    risk = np.maximum(squares - sums**2 / counts, 0) / counts**2
    best = risk.argmin(axis=1)
    least = risk[np.arange(len(best)), best]
    effective = np.minimum(ess_of(late.standardised()[0]), late.total) * counts[best] / late.total
    # A long tail makes the variance itself uncertain, whatever the start.
    fourth = (late.standardised()[0].values ** 4).mean(axis=1)
    evident = (risk[:, 0] - least) * effective > least * _EVIDENCE * np.maximum(fourth / 3, 1)
    return np.where(evident, np.ceil(_MARGIN * cuts[best]), 0).astype(int)


def early_against_late(series: Series) -> np.ndarray:
    """The two-sample KS statistic, its p-value and the thinning, shaped (3, column).

    The first halves of the chains are set against the second. Both are thinned by twice the
    autocorrelation time of the second, which leaves draws as good as independent.
    """
    from scipy.stats import ks_2samp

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
        test = ks_2samp(*samples, method="exact" if late.total < 100 * thin else "asymp")
        found[:, column] = test.statistic, test.pvalue, thin
    return found
