"""Strings as numbers that do not depend on which other strings a task has met.

A task cannot give each category a column, as it does not know them all. So every string stands for
`WIDTH` fixed numbers, taken from its hash, and these are streamed like any others. Their mean over
some samples is a mixture of the categories' numbers, from which `shares.py` recovers the count of
each exactly. A kept draw is a code from the same hash. Both are part of the stored format.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping
from functools import lru_cache

import numpy as np

from mcdist.errors import OutputError

MOST = 32
"""The categories that one output may have."""

WIDTH = 36
"""Columns streamed for a string. The four to spare keep the recovery well conditioned."""

LONGEST = 200
"""The characters that a category may have."""


def checked(name: str, labels: Iterable[str]) -> tuple[str, ...]:
    """The distinct labels in order, if they are within the limits."""
    found = tuple(sorted(map(str, set(labels))))
    if len(found) > MOST or max(map(len, found), default=0) > LONGEST:
        raise OutputError(
            f"Output {name!r} holds strings, such as {max(found, key=len)[:40]!r}, which count as "
            f"categories. An output may have {MOST} of them, of up to {LONGEST} characters. Group "
            "the rare ones, leave out what varies within a message, or return a number."
        )
    return found


@lru_cache(maxsize=1024)
def _hash(label: str) -> bytes:
    return hashlib.sha512(label.encode(errors="surrogatepass")).digest()


def code(label: str) -> int:
    """The 48-bit number that a kept draw holds, which a float holds exactly too."""
    return int.from_bytes(_hash(label)[-6:], "little")


def signatures(labels: Iterable[str]) -> np.ndarray:
    """The numbers streamed for each label, shaped (label, WIDTH)."""
    return np.array([np.frombuffer(_hash(label), np.int8, WIDTH) for label in labels])


def _numbered(strings: np.ndarray) -> tuple[list[str], np.ndarray]:
    items = strings.ravel().tolist()
    place = {label: i for i, label in enumerate(set(items))}
    return list(place), np.fromiter(map(place.get, items), np.intp).reshape(strings.shape)


def streamed(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The arrays, with each string replaced by its signature along a last axis."""
    out = dict(arrays)
    for name, array in arrays.items():
        if array.dtype.kind == "O":
            labels, index = _numbered(array)
            out[name] = signatures(labels)[index]
    return out


def kept(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Plain arrays, with each string replaced by its code."""
    out = {name: np.asarray(array) for name, array in arrays.items()}
    for name, array in out.items():
        if array.dtype.kind == "O":
            labels, index = _numbered(array)
            out[name] = np.array([code(label) for label in labels], np.int64)[index]
    return out
