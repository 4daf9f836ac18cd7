"""Trying a user's function in a pilot run, where it may fail."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from mcdist.errors import OutputError


def successes(attempt: Callable[[int], Any], count: int) -> Iterator[Any]:
    """What succeeds of ``attempt(0)`` to ``attempt(count - 1)``, each tried only when asked for.

    An output that cannot be used is an error at once. Other failures are left for the run, which
    says where they happen and treats them as `on_error` asks.
    """
    for index in range(count):
        try:
            found = attempt(index)
        except OutputError:
            raise
        except Exception:
            continue
        yield found
