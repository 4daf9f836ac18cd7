"""Draws that come with units, masks or labels, as plain numbers that mean the same throughout."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcdist.errors import InputError
from mcdist.records.meanings import is_masked, magnitude, unit_of
from mcdist.records.values import NUMBERS, SEQUENCES


def plain(name: Any, value: Any) -> Any:
    """`value` with NaN for what is masked, and with the first part's unit and order of labels."""
    first: dict[str, Any] = {}

    def convert(part: Any) -> Any:
        if isinstance(part, SEQUENCES) or _holds_objects(part):
            if NUMBERS.issuperset(map(type, part)):
                return part
            return [convert(item) for item in part]
        if isinstance(part, pd.DataFrame | pd.Series | xr.DataArray):
            part = _aligned(name, part, first.setdefault(type(part).__name__, part))
            if isinstance(part, xr.DataArray):
                return part.copy(data=convert(part.data))
            nullable = isinstance(part, pd.DataFrame) and not all(
                isinstance(kind, np.dtype) for kind in part.dtypes
            )
            return part.to_numpy(float, na_value=np.nan) if nullable else part.to_numpy()
        if (unit := unit_of(part)) is not None:
            part = _in_unit(name, part, first.setdefault("unit", unit))
        if is_masked(part):
            return np.where(part.mask, np.nan, np.asarray(getattr(part, "unmasked", part)))
        return part if unit is None else np.asarray(magnitude(part))

    return convert(value)


def _holds_objects(value: Any) -> bool:
    return type(value) is np.ndarray and value.dtype.kind == "O" and value.ndim > 0


def _in_unit(name: Any, quantity: Any, unit: Any) -> Any:
    try:
        return quantity if unit_of(quantity) == unit else quantity.to(unit)
    except Exception:  # each library has its own
        raise InputError(
            f"The draws of {name!r} have the units {str(unit)!r} and {str(unit_of(quantity))!r}, "
            "which cannot be converted. Pass each quantity as a variable of its own."
        ) from None


def _aligned(name: Any, part: Any, first: Any) -> Any:
    """Labels that number the draws are left alone: a chain is in the order in which it is given."""
    if part is first:
        return part
    if isinstance(part, xr.DataArray):
        part = part.transpose(*first.dims) if set(part.dims) == set(first.dims) else part
        for dim in set(part.indexes) & set(first.indexes) - {"chain", "draw"}:
            part = part.isel({dim: _order(name, part.indexes[dim], first.indexes[dim])})
        return part
    if isinstance(part, pd.DataFrame):
        return part.iloc[:, _order(name, part.columns, first.columns)]
    if part.index.inferred_type == "string":
        return part.iloc[_order(name, part.index, first.index)]
    return part


def _order(name: Any, labels: pd.Index, wanted: pd.Index) -> Any:
    if labels.equals(wanted):
        return slice(None)
    if not _same_labels(labels, wanted):
        raise InputError(
            f"The parts of {name!r} have different labels, {list(wanted[:8])} and "
            f"{list(labels[:8])}. Give them the same ones, or pass plain arrays."
        )
    return labels.get_indexer(wanted)


def _same_labels(a: pd.Index, b: pd.Index) -> bool:
    return a.is_unique and b.is_unique and len(a) == len(b) and bool(a.isin(b).all())


def in_order_of(series: Any, others: Any) -> Any:
    """A Series in the order of the rows of a table, or of the first of some Series."""
    parts: Sequence[Any] = list(others.values()) if isinstance(others, Mapping) else [others]
    first = next((part for part in parts if isinstance(part, pd.Series | pd.DataFrame)), None)
    if not isinstance(series, pd.Series) or first is None or series.index.equals(first.index):
        return series
    return series.loc[first.index] if _same_labels(series.index, first.index) else series
