"""Chains that lie side by side in one table, as R writes a list or an array of them."""

from __future__ import annotations

import re

import numpy as np

from mcdist.errors import InputError, warn
from mcdist.io.readers.columns import Chain

_CHAIN = r"(?P<chain>chain[ ._:-]?\d+)"
_NAMED = [
    re.compile(form, re.IGNORECASE)
    for form in (
        rf"(?:samples\.)?{_CHAIN}(?:[._: ](?P<name>.+))?",  # NIMBLE, RStan
        rf"(?P<name>.+?)[._: ]{_CHAIN}",
    )
]
_NUMBERED = re.compile(r"X?(?P<chain>\d+)\.(?P<name>\D.*)")  # posterior; R's data.frame adds the X
_FROM_R = re.compile(r"(samples\.)?(chain[.:]?|X?)\d+\..+")


def apart(table: Chain) -> list[Chain]:
    """The chains whose numbers are in the names of the columns, or else the table itself."""
    for form in (*_NAMED, _NUMBERED):
        columns: dict[str, dict[str, int]] = {}
        for column, name in enumerate(table.names):
            if match := form.fullmatch(name):
                columns.setdefault(match["chain"], {})[match["name"] or "x"] = column
        shared = set.intersection(*map(set, columns.values())) if columns else set()
        taken = {column for own in columns.values() for column in own.values()}
        if len(taken) == len(table.names) == len(shared) * len(columns):
            if len(columns) > 1 or (form is _NAMED[0] and shared == {"x"}):
                return [_chain(table, label, own) for label, own in columns.items()]
        elif len(columns) > 1 and shared and (form is not _NUMBERED or len(shared) > 1):
            even = {own[name] for own in columns.values() for name in shared}
            odd = next(name for column, name in enumerate(table.names) if column not in even)
            doubt = (
                f"{table.path} seems to hold chains side by side ({', '.join(list(columns)[:3])}), "
                f"but not every chain has a column like {odd!r}."
            )
            if _FROM_R.fullmatch(table.names[min(even)]):
                raise InputError(f"{doubt} Delete it, or if these are not chains, rename them.")
            # A polymer has chains too, and a model's variables may be named after them.
            warn(f"{doubt} So each column was read as a variable. If they are chains, delete it.")
            break
    return [table]


def _chain(table: Chain, label: str, columns: dict[str, int]) -> Chain:
    """A shorter chain ends in empty cells."""
    values = table.values[:, list(columns.values())]
    length = len(values) - int(np.isnan(values[::-1]).all(axis=1).argmin())
    return Chain(
        table.path, list(columns), values[:length], int(label) if label.isdigit() else label
    )
