"""Checks of the plain arguments that many functions share.

NumPy is imported only where it is used, so that `mcdist --help` does not wait for it.
"""

from __future__ import annotations

import numbers
from collections.abc import Collection, Mapping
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


def limits(bounds: Any, low: Any, high: Any, otherwise: tuple[Any, Any]) -> Any:
    """`bounds` as it is, or else the pair (low, high), with a missing end from `otherwise`."""
    if low is None and high is None:
        return bounds
    if bounds is not None:
        raise InputError("Pass low and high, or bounds, but not both: they set the same limits.")
    return otherwise[0] if low is None else low, otherwise[1] if high is None else high


def either(name: str, value: Any, alias: str, aliased: Any) -> Any:
    """The value of an argument that has two names, at most one of which may be used."""
    if value is not None and aliased is not None:
        raise InputError(f"{alias} is another name for {name}. Pass only {name}.")
    return aliased if value is None else value


def refuse_pairs(bounds: Any) -> None:
    """Refuse a pair for each axis where (low, high) is wanted: with two axes it is another box."""
    if isinstance(bounds, list) and bounds and all(isinstance(pair, tuple) for pair in bounds):
        raise InputError(
            "bounds is one pair (lows, highs) here, with each low below its high, and not a pair "
            f"for each axis as in {bounds!r:.100}. Pass low= and high= instead."
        )


def flag(name: str, value: Any) -> bool:
    """`value`, if it is True or False."""
    import numpy as np

    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def labels(what: str, values: Any) -> list[Any]:
    """Distinct numbers or strings that can label a dimension."""
    import numpy as np

    if isinstance(values, str | bytes | Mapping | set) or not np.iterable(values):
        raise InputError(f"{what} must be a list of values, not {values!r}.")
    plain = [value.item() if isinstance(value, np.generic) else value for value in values]
    if not plain:
        raise InputError(f"{what} is empty.")
    if not (
        all(isinstance(value, str) for value in plain)
        or all(isinstance(value, int | float) and value == value for value in plain)
    ):
        raise InputError(f"{what} must be all numbers (none NaN) or all strings.")
    if len(set(plain)) < len(plain):
        raise InputError(f"{what} repeats a value, but each must label one position.")
    return plain


def check_level(level: Any) -> float:
    """The probability that an interval is to cover, as a float."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def names_given(var_names: Any, *, only_text: bool = False) -> tuple[Any, ...]:
    """`var_names`, which is one name or several, as a tuple that is not empty."""
    import numpy as np

    names = [var_names] if isinstance(var_names, str) else var_names
    names = tuple(names) if np.iterable(names) else ()
    if not names or (only_text and not all(isinstance(name, str) for name in names)):
        raise InputError(f"var_names must be a name or a list of names, not {var_names!r}.")
    return names


def names_asked(var_names: Any) -> tuple[str, ...] | None:
    """`var_names` as a tuple of strings, or None for all."""
    return None if var_names is None else tuple(map(str, names_given(var_names)))
