"""A model's data as JSON, so that a result can show them to ArviZ and to PyMC."""

from __future__ import annotations

import base64
import datetime
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcdist.arguments import labels
from mcdist.errors import InputError, StoreError

MOST_BYTES = 2**22
"""The room for the arrays that a result can do without."""

COORDS = "coords"


class Entry(NamedTuple):
    name: str
    group: str  # ArviZ's "observed_data" or "constant_data", or COORDS
    dims: list[str]
    values: np.ndarray


def _as_array(values: Sequence[Any]) -> np.ndarray:
    """Coordinates as an array of numbers, times or strings."""
    if all(isinstance(v, datetime.date) and not getattr(v, "tzinfo", None) for v in values):
        return np.array([np.datetime64(value) for value in values])
    plain = all(np.isscalar(value) for value in values) and len(set(map(type, values))) == 1
    array = np.array(values if plain else [])
    return array if plain and array.dtype.kind in "biufMmU" else np.array(list(map(str, values)))


def as_labels(values: Sequence[Any]) -> list[Any]:
    """A model's coordinates as a job's: themselves, or else their texts, or else their places."""
    array = _as_array(values)
    for form in ([values] if array.dtype.kind not in "Mm" else []) + [array.astype(str)]:
        try:
            return labels("coords", form)
        except InputError:
            continue
    return list(range(len(values)))


def encode(
    entries: Sequence[Entry],
    coords: Mapping[str, Sequence[Any]],
    needed: Collection[str],
    labelled: Collection[str],
) -> dict[str, Any]:
    """The `needed` entries and the smallest others, with their axes' coords and the `labelled`."""
    kept, room = [], MOST_BYTES
    for entry in sorted(entries, key=lambda entry: entry.values.nbytes):
        if entry.name in needed or (room := room - entry.values.nbytes) >= 0:
            kept.append(entry)
    used = {*labelled, *(dim for entry in kept for dim in entry.dims)}
    kept += [Entry(dim, COORDS, [dim], _as_array(v)) for dim, v in coords.items() if dim in used]
    return {
        f"{group}/{name}": {
            "dims": dims,
            "dtype": values.dtype.str,
            "shape": list(values.shape),
            "base64": base64.b64encode(values.tobytes()).decode(),
        }
        for name, group, dims, values in kept
    }


def decode(data: Mapping[str, Any]) -> list[Entry]:
    entries = []
    for key, item in data.items():
        group, _, name = key.partition("/")
        try:
            values = np.frombuffer(base64.b64decode(item["base64"]), item["dtype"])
            entries.append(Entry(name, group, item["dims"], values.reshape(item["shape"]).copy()))
        except (KeyError, TypeError, ValueError) as error:
            raise StoreError(f"The result's copy of the data {name!r} is damaged.") from error
    return entries
