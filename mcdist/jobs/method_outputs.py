"""Checking and indexing what users' functions return to a method."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from mcdist.errors import OutputError
from mcdist.jobs.iid import IID
from mcdist.records.outputs import Arrays, Layout, as_array, check_name, named
from mcdist.records.spec import Spec


def values_of(what: str, output: Any, n: int | None, reserved: tuple[str, ...]) -> Arrays:
    """What the user's function `what` returned, with a value for each of `n` samples or for one."""
    arrays = {}
    for name, value in named(output).items():
        check_name(name)
        if name in reserved or name.startswith("("):
            raise OutputError(
                f"{what} returned an output called {name!r}, but this method keeps "
                f"{', '.join(reserved)} and names that start with a bracket for itself. Rename it."
            )
        array = arrays[name] = as_array(name, value, int(n is not None))
        if n is not None and array.shape[:1] != (n,):
            raise OutputError(
                f"{what} must give a value for each of the {n} samples along axis 0, but its "
                f"output {name!r} has shape {array.shape}. Index as x[:, 0], sum with axis=-1, "
                "and return several quantities as a dict."
            )
        if array.size == 0:
            raise OutputError(f"Output {name!r} is empty: its shape is {array.shape}.")
    return arrays


def check_axes(job: IID, arrays: Mapping[str, np.ndarray]) -> None:
    """Refuse `dims` and `coords` that do not fit, which `run` does itself only for plain means."""
    if job._dims or job._coords:
        Spec(seed=0, rng="", streams="", **job._fields()).check_labels(Layout.of(arrays, 1))


def take(x: Any, index: Any) -> Any:
    """Some of the samples that lie along axis 0 of an array, or of each in a dict or tuple."""
    if isinstance(x, np.ndarray):
        return x.take(index, axis=0)
    if isinstance(x, Mapping):
        return {name: take(part, index) for name, part in x.items()}
    parts = [take(part, index) for part in x]
    return type(x)(*parts) if hasattr(x, "_fields") else tuple(parts)


def parts_of(what: str, x: Any, n: int) -> list[np.ndarray]:
    """The arrays in such samples, once each is seen to hold `n` of them."""
    if isinstance(x, np.ndarray) and x.shape[:1] == (n,):
        return [x]
    if isinstance(x, Mapping | tuple) and x:
        parts = x.values() if isinstance(x, Mapping) else x
        return [array for part in parts for array in parts_of(what, part, n)]
    found = f"an array of shape {x.shape}" if isinstance(x, np.ndarray) else type(x).__name__
    raise OutputError(
        f"{what} must give an array with {n} samples along axis 0, or a dict or tuple of such "
        f"arrays, but gave {found}."
    )
