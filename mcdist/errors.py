"""The exceptions and the warning that mcdist raises on its own account."""

from __future__ import annotations

import os
import re
import sys
import warnings
from typing import Any

_PACKAGE = os.path.join(os.path.dirname(__file__), "")
# What can steer a terminal or reorder its text. Tabs and line feeds cannot.
_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def spelt(label: Any) -> Any:
    """A string with its control characters spelt out. Anything else is returned as it is."""
    if isinstance(label, str) and _CONTROL.search(label):
        return _CONTROL.sub(lambda match: repr(match[0])[1:-1], label)
    return label


class InputError(ValueError):
    """An argument, a file or an output that mcdist cannot use. The message says what to change.

    Examples
    --------
    >>> import mcdist
    >>> try:
    ...     mcdist.run(mcdist.IID(lambda rng, n: rng.random(n)), 0)
    ... except mcdist.InputError as error:
    ...     print(error)
    n must be at least 1, not 0.
    """

    def __str__(self) -> str:
        return spelt(super().__str__())


class OutputError(InputError):
    """Outputs of the wrong name, type or shape: a fault of the job, never of one replicate."""


class StoreError(InputError):
    """A store that cannot be read or written, or that belongs to another run."""


class MonteCarloWarning(UserWarning):
    """A result that may mislead, or a run that may not repeat.

    Examples
    --------
    To make these warnings errors:

    >>> import warnings, mcdist
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", mcdist.MonteCarloWarning)
    ...     result = mcdist.run(mcdist.IID(lambda rng, n: rng.random(n)), 100, seed=1)
    """


def warn(message: str) -> None:
    """Issue a `MonteCarloWarning` that points at the first caller outside mcdist."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(spelt(message), MonteCarloWarning, stacklevel=level)
