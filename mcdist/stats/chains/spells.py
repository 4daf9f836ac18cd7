"""Spells in which a chain stays put, as Metropolis-Hastings does while it rejects.

A sampler with light-tailed proposals or a noisy density holds some states for spells whose lengths
have a power tail. Where those states lie to one side, the mean depends on spells longer than any
that the run has met, and a run that happens to lack them looks the healthier for it.
"""

from __future__ import annotations

import numpy as np

from mcdist.stats.chains.series import Figures, Series

NAMES = ("spell_shape", "spell_side", "spell_skew", "spell_longest")

_FEWEST_SPELLS = 100
_LONG = 10  # draws; shorter spells show no tail
# The least shape, side and skew of spells that spoil an error, and of those that are in doubt.
# A shape of 0.42 is two errors short of 1/2, from which the variance is infinite.
_STICKY, _DOUBTFUL = (0.42, 4.0, 0.13), (0.37, 3.0, 0.09)
_HARMLESS, _ERRORS = 0.4, 1.2  # weights are heavy if their k is so many errors above this


def spell_figures(standard: Series) -> Figures:
    """For standardised columns; NaN where there are no long spells, or values recur.

    spell_shape
        Hill's estimate of Pareto k, from the lengths of the longest spells.
    spell_side
        Student's t for the values held in those spells, against the mean.
    spell_skew
        The skewness that the spells give to the mean, were they independent.
    spell_longest
        In draws.
    """
    found = np.full((len(NAMES), standard.columns), np.nan)
    changed = np.empty(standard.values.shape, bool)
    np.not_equal(standard.values[:, 1:], standard.values[:, :-1], out=changed[:, 1:])
    changed[:, standard.starts] = True
    for column in np.flatnonzero(~changed.all(axis=1)):
        first = np.flatnonzero(changed[column])
        lengths = np.diff(first, append=standard.total)
        if len(first) >= _FEWEST_SPELLS and lengths.max() >= _LONG:
            found[:, column] = _of_spells(lengths, standard.values[column, first])
    return dict(zip(NAMES, found, strict=True))


def _of_spells(lengths: np.ndarray, values: np.ndarray) -> tuple[float, ...]:
    count = int(2 * np.sqrt(len(lengths)))
    least = max(2, np.partition(lengths, -count)[-count])
    longest = lengths >= least
    held = values[longest]
    # A value that recurs is one that the target favours, such as an empty queue.
    if len(held) < count / 2 or 2 * len(np.unique(held)) < len(held):
        return (np.nan,) * len(NAMES)
    sums = lengths * values
    return (
        # Chance alone spreads short spells widely, and adding a draw to each offsets that.
        np.log((lengths[longest] + 1) / (least + 0.5)).mean(),
        held.mean() * np.sqrt(len(held)) / held.std(),
        (sums * sums * sums).sum() / (sums @ sums) ** 1.5,
        lengths.max(),
    )


def weight_shape(largest: np.ndarray) -> float:
    """Pareto k of proposals' weights if it is too high, or NaN. Each row is a chain's largest logs.

    A spell is about as long as its state's weight, but weights show the tail without the noise of
    rejection. Hill's estimate is taken at several depths, since a tail may be heavy only far out.
    """
    logs = np.sort(largest[largest > largest.min(axis=1).max()])[::-1]
    shapes = [
        shape
        for count in (16, 32, 60, 128)
        if count < len(logs)
        and (shape := logs[:count].mean() - logs[count]) > _HARMLESS * (1 + _ERRORS / count**0.5)
    ]
    return float(shapes[-1]) if shapes else np.nan


def too_sticky(figures: Figures, wary: bool = False) -> np.ndarray:
    """Which columns have heavy-tailed spells that lie to one side, and matter to the mean."""
    side, (shape, one_sided, skewed) = figures["spell_side"], _DOUBTFUL if wary else _STICKY
    heavy = figures["spell_shape"] > shape
    return heavy & (np.abs(side) > one_sided) & (np.sign(side) * figures["spell_skew"] > skewed)
