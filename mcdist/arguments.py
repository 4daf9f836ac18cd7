"""Checks of the plain arguments that many functions share."""

from __future__ import annotations

import numbers
from collections.abc import Collection
from typing import Any

from mcdist.errors import InputError


def whole(name: str, value: Any, least: int = 1, most: int = 2**53) -> int:
    """`value` as an int. A float that is a whole number, such as 1e8, is accepted."""
    is_whole = isinstance(value, numbers.Integral) or (
        isinstance(value, numbers.Real) and float(value).is_integer()
    )
    if isinstance(value, bool) or not is_whole:
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    if value < least:
        raise InputError(f"{name} must be at least {least:,}, not {value!r}.")
    if value > most:
        raise InputError(f"{name} must be at most {most:,}, not {value!r}.")
    return int(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """`value`, if it is one of `options`."""
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(repr(option) for option in options)
        raise InputError(f"{name} must be one of {listed}, not {value!r}.")
    return value


def function(name: str, value: Any) -> None:
    """Refuse a `value` that cannot be called."""
    if not callable(value):
        raise InputError(
            f"{name} must be a function, not {type(value).__name__}. "
            "Pass the function itself, without calling it."
        )


def refuse_pairs(bounds: Any) -> None:
    """Refuse a pair for each axis where (low, high) is wanted: with two axes it is another box."""
    if isinstance(bounds, list) and bounds and all(isinstance(pair, tuple) for pair in bounds):
        raise InputError(
            "bounds is one pair (lows, highs) here, with each low below its high, and not a pair "
            f"for each axis as in {bounds!r:.100}. Pass tuple(zip(*bounds))."
        )
