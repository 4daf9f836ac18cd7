"""Quantities that are constant but for rounding, such as a total that each step conserves."""

from __future__ import annotations

import numpy as np

from mcdist.stats.chains.series import Figures, spread_out

# Rounding errors add up as a random walk, which takes some 10^7 steps to spread this far.
_DOUBLE = 1024 * np.finfo(np.float64).eps
# Single precision has too few digits to allow for that without hiding real variation.
_SINGLE = 4 * float(np.finfo(np.float32).eps)
# Above this, ends with few bits are those of a clipped share or of halves, whatever is beside them.
_RESIDUE = 2.0**-20


def only_rounding(figures: Figures) -> np.ndarray:
    """Which columns vary in their last bits alone."""
    low, high, sd = figures["low"], figures["high"], figures["sd"]
    varies = (figures["nonfinite"] == 0) & (low < high) & ~figures["discrete"]
    size = np.where(figures["nonfinite"] == 0, np.maximum(np.abs(low), np.abs(high)), 0.0)
    slight = sd <= size * np.where(_fits(low, 24) & _fits(high, 24), _SINGLE, _DOUBLE)
    # What is left when a sum cancels is tiny beside its terms, and has few significant bits.
    tiny = size < min(4 * _DOUBLE * size.max(initial=1.0), _RESIDUE)
    cancelled = tiny & _fits(low, 16) & _fits(high, 16)
    return varies & (slight | cancelled)


def _fits(values: np.ndarray, bits: int) -> np.ndarray:
    digits = np.ldexp(np.frexp(values)[0], bits)
    return digits == np.round(digits)


def as_constants(figures: Figures, rounded: np.ndarray) -> Figures:
    """The figures, with those of the `rounded` columns as they would be for a constant."""
    if not rounded.any():
        return figures
    out = spread_out({name: values[~rounded] for name, values in figures.items()}, ~rounded)
    out |= {name: figures[name] for name in ("mean", "sd", "nonfinite")}
    # Never 0, which would be taken for an event that was not seen.
    value = np.where(figures["high"] == 0, figures["low"], figures["high"])
    out["low"][rounded] = out["high"][rounded] = value[rounded]
    if "moves" in out:
        out["moves"][rounded], out["resting"][rounded] = 0, value[rounded, None]
    return out
