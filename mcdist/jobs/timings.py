"""Telling an output that reports how long a sample took, which no seed can fix, from a fault."""

from __future__ import annotations

import re
from types import FunctionType
from typing import Any

from mcdist.jobs.introspection import is_users, names_in
from mcdist.records.work import Work

_CLOCKS = re.compile(
    r"(time|perf_counter|process_time|thread_time|monotonic)(_ns)?"
    r"|default_timer|timeit|now|cross_validate"
)
_NAMES = re.compile(r"tim(e|ing)|elapsed|duration|wall|cpu|\b(t|dt|[mun]?s|secs?|seconds?)\b")
_UNITS = {"ms": 1e3, "us": 1e6, "ns": 1e9}


def timings(work: Work, seconds: float, reached: list[Any]) -> set[str]:
    """The outputs that may report how long this work took. Some other output must vouch for it."""
    if work.nodes is None:
        return set()
    low, high, found = work.nodes.moments.low, work.nodes.moments.high, set()
    for name, columns in work.layout.columns.items():
        least, most = low[..., columns], high[..., columns]
        if least.size and _is_timing(name, least.min(), most.max(), seconds):
            found.add(name)
    return found if 0 < len(found) < len(work.layout.variables) and _reads_clock(reached) else set()


def _reads_clock(reached: list[Any]) -> bool:
    for item in reached:
        if type(item) is FunctionType and is_users(item):
            names = list(names_in(item.__code__))
        else:
            names = [item.__name__] if type(item) is type(len) else []
        if any(map(_CLOCKS.fullmatch, names)):
            return True
    return False


def _is_timing(name: str, low: float, high: float, seconds: float) -> bool:
    """Whether an output is named like a duration, and could be one in a task of `seconds`."""
    words = re.findall("[a-z]+", name.lower())
    unit = max((_UNITS.get(word, 1.0) for word in words), default=1.0)
    return bool(_NAMES.search(" ".join(words))) and 0 <= low <= high <= seconds * unit
