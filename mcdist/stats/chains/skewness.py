"""The skewness of a mean over chains, which sets how far its interval leans to the long side."""

from __future__ import annotations

import numpy as np

from mcdist.stats.chains.batch_means import Batcher
from mcdist.stats.chains.series import Series

_BATCHES = 64
_MILD = 0.08  # a skewness of the mean whose misjudging hardly moves the coverage
_BRIEF = 0.7  # the batch means' skewness over the formula's, up to which excursions die away fast
_UNSEEN = 5.0  # times the skewness beyond a mild one, which is added to it


def skew_of_chain_mean(
    standard: Series, variance: np.ndarray, time: np.ndarray | float
) -> np.ndarray:
    """For standardised columns, with the `variance` of `batch_means.mean_error`.

    The entries may be draws or batch means. `time` is the autocorrelation time in draws.

    The skewness of the entries is carried to the mean as if correlations decayed geometrically.
    That is generous where a high value is soon left, and batch means are then about half as skewed
    as it says. Where they are as skewed, high excursions are also long ones, as in a queue. A few
    of those then set both the mean and its error, and a run that lacks them understates its own
    skewness as well, by a factor of two or three. A stopping rule favours just those runs.
    """
    slow = np.maximum(variance, 1)
    cubes = np.einsum("ij,ij,ij->i", *[standard.values] * 3) / standard.total
    skew = cubes * (1.5 - 0.5 / slow**2) * np.sqrt(slow / standard.total)
    excess = (np.abs(skew) - _MILD) * (1 - 1 / np.maximum(time, 1))
    if (marked := excess > 0).any():
        sums, _ = Batcher(standard[marked]).batches(max(1.0, standard.total / _BATCHES))
        of_batches = (sums**3).sum(axis=1) / np.maximum((sums**2).sum(axis=1), 1e-100) ** 1.5
        lasting = np.clip((of_batches / skew[marked] - _BRIEF) / (1 - _BRIEF), 0, 1)
        skew[marked] += np.sign(skew[marked]) * _UNSEEN * lasting * excess[marked]
    return skew
