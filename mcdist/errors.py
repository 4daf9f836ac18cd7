"""The exceptions and the warning that mcdist raises on its own account."""

from __future__ import annotations

import sys
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class InputError(ValueError):
    """An argument, a file or an output that mcdist cannot use. The message says what to change."""


class OutputError(InputError):
    """Outputs of the wrong name, type or shape: a fault of the job, never of one replicate."""


class StoreError(InputError):
    """A store that cannot be read or written, or that belongs to another run."""


class MonteCarloWarning(UserWarning):
    """A result that may mislead, or a run that may not repeat."""


def warn(message: str) -> None:
    """Issue a `MonteCarloWarning` that points at the first caller outside mcdist."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MonteCarloWarning, stacklevel=level)
