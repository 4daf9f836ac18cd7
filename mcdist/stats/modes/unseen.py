"""The chance that one more independent start finds something that no start has found yet."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special


def good_turing(counts: Any, level: float = 0.95) -> tuple[float, float]:
    """Good and Turing's estimate, and an upper bound that holds with probability about `level`.

    `counts[k]` is how many starts ended in mode k. Both figures are NaN if there were none.

    >>> estimate, upper = good_turing([70, 29, 1])
    >>> estimate, round(upper, 2)
    (0.01, 0.05)
    """
    counts = np.asarray(counts)
    return _estimate(int((counts == 1).sum()), int(counts.sum()), counts, level)


def good_turing_visits(visited: np.ndarray, level: float = 0.95) -> tuple[float, float]:
    """The same where a start may find several modes: `visited` is Boolean, (start, mode)."""
    counts = visited.sum(axis=0)
    lone = int(visited[:, counts == 1].any(axis=1).sum())
    return _estimate(lone, int(visited.any(axis=1).sum()), counts, level)


def _estimate(lone: int, starts: int, counts: np.ndarray, level: float) -> tuple[float, float]:
    """Clopper and Pearson's bound on the lone starts, widened for modes that were nearly missed.

    The unseen chance is itself random: the estimate's error has variance (f1 + 2 f2) / n^2, where
    fk modes were found k times. Modes found a little more often stand in for a low f2.
    """
    if starts == 0:
        return np.nan, np.nan
    repeated = np.sort(counts[counts > 1])[:-1].astype(float)  # some mode is always found
    nearly = (2 * 0.6 ** (repeated - 2)).sum()
    hits = lone + max(special.ndtri(level), 0) * (np.sqrt(lone + nearly) - np.sqrt(lone))
    upper = special.betaincinv(hits + 1, starts - hits, level) if hits < starts else 1.0
    return lone / starts, max(float(upper), lone / starts)
