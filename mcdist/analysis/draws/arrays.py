"""Arrays, lists of chains and tables as Datasets, with the conventions of `inputs`."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcdist.analysis.draws.plain import in_order_of, plain
from mcdist.errors import InputError, warn
from mcdist.io.readers.sampler_columns import marked
from mcdist.records.kinds import LOG_WEIGHT

_FEW_CHAINS = 16  # so few would be no run at all if they were draws
_ACCEPTED = (
    "Pass a Result, a Dataset, a DataArray, a DataTree, an InferenceData, a dict of arrays, "
    "or an array shaped (chain, draw, ...)."
)


@contextmanager
def short_chains() -> Iterator[None]:
    """Within this, an array with more chains than draws is known to be the right way round."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* which reads as .* chains of")
        yield


def from_table(table: pd.DataFrame) -> xr.Dataset:
    """A column a variable; rows are one chain, unless there is a column or level `chain`."""
    if "chain" in table.index.names and "chain" not in table:
        table = table.reset_index("chain")
    names = [name for name in table.select_dtypes(["number", "bool"]) if name != "draw"]
    if "chain" not in table:
        return marked(from_arrays({name: table[name].to_numpy() for name in names}))
    chains = dict(list(table.groupby("chain", sort=False)))
    arrays = {
        name: [rows[name].to_numpy() for rows in chains.values()]
        for name in names
        if name != "chain"
    }
    return marked(from_arrays(arrays, labelled=True).assign_coords(chain=list(chains)))


def from_arrays(arrays: Mapping[Any, Any], labelled: bool = False) -> xr.Dataset:
    variables: dict[Any, Any] = {}
    lengths: list[int] = []
    weights: dict[str, Any] = {}
    for name, value in arrays.items():
        if name in ("chain", "draw"):
            raise InputError(f"A variable cannot be named {name!r}: that is a dimension's name.")
        if isinstance(value, xr.DataArray) and "draw" in value.dims and "chain" not in value.dims:
            value = value.drop_vars("chain", errors="ignore").expand_dims("chain")
        array, found = _padded(name, in_order_of(value, arrays))
        if variables and found != lengths:
            raise InputError(
                f"{name!r} has {len(found)} chains of up to {max(found, default=0)} draws, but "
                f"{next(iter(variables))!r} has {len(lengths)} of up to {max(lengths, default=0)}. "
                "Every array must be shaped (chain, draw, ...), with the same chains and draws."
            )
        lengths = found
        if isinstance(value, xr.DataArray) and "draw" in value.dims:
            variables[name] = value
        else:
            if not labelled and not variables and array.shape[0] > max(array.shape[1], _FEW_CHAINS):
                warn(
                    f"{name!r} is shaped {array.shape}, which reads as {array.shape[0]:,} chains "
                    f"of {array.shape[1]:,} draws. If it is (draw, chain), as emcee's is, pass "
                    "x.swapaxes(0, 1); if it is one chain's (draw, parameter), pass x[None]. For "
                    "many short chains, name the dimensions 'chain' and 'draw' in a DataArray."
                )
            axes = [f"{name}_dim_{i}" for i in range(array.ndim - 2)]
            variables[name] = (("chain", "draw", *axes), array)
            for key, own in _weights(name, value).items():
                if not np.array_equal(weights.setdefault(key, own)[1], own[1], equal_nan=True):
                    raise InputError(f"The variables differ in {key!r}. Pass each on its own.")
    if not variables:
        raise InputError(f"There are no variables. {_ACCEPTED}")
    draws = xr.Dataset(variables, weights)
    if len(set(lengths)) > 1:
        draws = draws.assign_coords(chain_length=("chain", lengths))
    return draws


def _padded(name: Any, value: Any) -> tuple[Any, list[int]]:
    """An array shaped (chain, draw, ...), and the lengths of its chains."""
    if isinstance(value, xr.DataArray):
        lead = [dim for dim in ("chain", "draw") if dim in value.dims]
        value = value.transpose(*lead, ...).data
    try:
        value = plain(name, value)
        if isinstance(value, Sequence) and value and np.ndim(value[0]) > 0:
            lengths = [len(chain) for chain in value]
            if len(set(lengths)) > 1:
                if len({np.shape(chain)[1:] for chain in value if len(chain)}) > 1:
                    raise ValueError  # or a narrow chain would be broadcast
                array = np.full((len(value), max(lengths), *np.shape(value[0])[1:]), np.nan)
                for row, chain in zip(array, value, strict=True):
                    row[: len(chain)] = chain
                return array, lengths
        array = value if hasattr(value, "dask") else np.asarray(value)
    except InputError:
        raise
    except (ValueError, TypeError):
        raise InputError(f"The draws of {name!r} differ in shape. {_ACCEPTED}") from None
    if array.dtype.kind not in "biuf" or array.ndim == 0:
        held = f"an array of {array.dtype}" if array.ndim else f"a {type(value).__name__}"
        raise InputError(f"{name!r} is {held}, not draws of real numbers. {_ACCEPTED}")
    if array.ndim == 1:
        array = array[None]
    return array, [array.shape[1]] * array.shape[0]


def _weights(name: Any, value: Any) -> dict[str, Any]:
    """The coordinates that make a weighted sample, which turning `value` into an array drops."""
    alone = isinstance(value, xr.DataArray)
    parts = [value] if alone else value if isinstance(value, list | tuple) else []
    found: dict[str, Any] = {}
    for key in (LOG_WEIGHT, "shrinkage"):
        own = [part[key] for part in parts if isinstance(part, xr.DataArray) and key in part.coords]
        if not own or (key != LOG_WEIGHT and not found):
            continue
        if len(own) < len(parts):
            raise InputError(
                f"Only some chains of {name!r} have the coordinate {key!r}. Give it to all or none."
            )
        lead = 2 if alone else 1
        if any(one.dims != part.dims[:lead] for one, part in zip(own, parts, strict=True)):
            raise InputError(
                f"The coordinate {key!r} of {name!r} must have one number for each draw. Pass one "
                "DataArray with the dimensions 'chain' and 'draw', as from xarray.concat, or a "
                "list that has a chain in each, with 'draw' first."
            )
        values = [one.values for one in own]
        found[key] = (("chain", "draw"), _padded(key, values[0] if alone else values)[0])
    return found
