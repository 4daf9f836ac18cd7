"""Anyone's draws, brought to one form: a Dataset whose variables begin with (chain, draw).

Three conventions hold throughout. Chains of unequal length are padded with NaN at the end, and the
coordinate `chain_length` on `chain` gives the true lengths. The attribute `sample_stats` lists,
separated by spaces, the variables that are the sampler's own columns and not the model's. A
coordinate `log_weight` makes the draws a weighted sample.
"""

from __future__ import annotations

import difflib
import os
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcdist.analysis.draws.arrays import from_arrays, from_table
from mcdist.analysis.draws.plain import plain
from mcdist.arguments import names_given
from mcdist.errors import InputError, warn
from mcdist.io.readers.columns import spelt_out
from mcdist.io.readers.weights import find_weights
from mcdist.records.kinds import LOG_WEIGHT, traits
from mcdist.records.meanings import unit_of
from mcdist.records.record import Record


def record_of(x: Any) -> Record | None:
    """The record behind `x`, if it is a Result."""
    record = vars(x).get("_record") if hasattr(x, "__dict__") else None
    return record if isinstance(record, Record) else None


def refuse_weighted(record: Record) -> None:
    """Figures and pictures that count each draw once would pass for those of the target."""
    if any(traits(settings["kind"]).weighted for settings in record.spec.estimators):
        raise InputError(
            "This result's samples are weighted, so its method has its own estimate and error. "
            "Use .summary(). To look at kept draws without their weights, pass "
            f"result.draws.drop_vars({LOG_WEIGHT!r})."
        )


def warn_of_failures(record: Record) -> None:
    if count := len(record.failures):
        warn(f"The run had {count:,} failures, and this describes only what did not fail.")


def as_dataset(x: Any, *, weighted: bool = False) -> xr.Dataset:
    """The draws in `x`, with `chain` and `draw` as every variable's first dimensions.

    Lazy data stays lazy. An unnamed array is called `x`, and a 1-d array or an IID result is one
    chain. A list of chains may have unequal lengths. Variables with no `draw` dimension, and
    those that are not real numbers, are left out. A result of weighted samples is refused, unless
    the caller says by `weighted` that it will use the weights.
    """
    if not weighted:
        warn_of_weights(x)
    if not weighted and (record := record_of(x)) is not None:
        refuse_weighted(record)
    found = spelt_out(_unwrap(x))
    if not weighted and LOG_WEIGHT in found.coords:
        raise InputError(
            "These draws are a weighted sample, and this needs chains in which every draw counts "
            "once. summary, check, quantile, ecdf and density use the weights. To look at the "
            f"draws without them, pass draws.drop_vars({LOG_WEIGHT!r})."
        )
    if "draw" not in found.dims:
        raise InputError(
            f"The draws need a dimension named 'draw', but have {list(found.dims)}. "
            "Name the dimensions with .rename(old='chain', other='draw')."
        )
    names = [
        name
        for name, variable in found.data_vars.items()
        if "draw" in variable.dims and variable.dtype.kind in "biuf"
    ]
    if "chain" in found.dims:
        names = [name for name in names if "chain" in found[name].dims]
    if not names:
        raise InputError("No variable holds real numbers along 'draw': there is nothing to judge.")
    found = found[names]
    for name in names:
        if unit_of(data := found[name].variable._data) is not None:
            found[name] = found[name].copy(data=plain(name, data))
    if "chain" not in found.dims:
        found = found.expand_dims("chain" if "chain" in found.coords else {"chain": [0]})
    # Each variable keeps the order of its own axes, which Dataset.transpose would not promise.
    return found.assign({name: found[name].transpose("chain", "draw", ...) for name in names})


def chain_lengths(draws: xr.Dataset | xr.DataArray) -> np.ndarray:
    """How many draws each chain really has."""
    size = draws.sizes["draw"]
    if "chain_length" not in draws.coords:
        return np.full(draws.sizes["chain"], size)
    lengths = np.broadcast_to(draws["chain_length"].values, draws.sizes["chain"]).astype(int)
    if lengths.max(initial=0) != size > 0:
        # Draws were cut, as by dropping burn-in. The padding itself then shows the lengths.
        return _unpadded_lengths(draws)
    return np.minimum(lengths, size)


def _unpadded_lengths(draws: xr.Dataset | xr.DataArray) -> np.ndarray:
    """One past each chain's last draw at which the first element of any variable is a number."""
    variables = list(draws.data_vars.values()) if isinstance(draws, xr.Dataset) else [draws]
    present = np.zeros((draws.sizes["chain"], draws.sizes["draw"]), bool)
    for variable in variables:
        first = {dim: 0 for dim in variable.dims if dim not in ("chain", "draw")}
        present |= variable.isel(first).notnull().transpose("chain", "draw").values
    return np.where(present.any(axis=1), present.shape[1] - present[:, ::-1].argmax(axis=1), 0)


def own_columns(draws: xr.Dataset) -> list[str]:
    """The variables that are the sampler's own columns, such as `stepsize__`."""
    return [name for name in str(draws.attrs.get("sample_stats", "")).split() if name in draws]


def choose(names: Iterable[Hashable], var_names: Any) -> list[Any]:
    """`var_names` as a list of some of `names`; all of them if it is None."""
    known = list(names)
    if var_names is None:
        return known
    wanted = names_given(var_names)
    for name in wanted:
        if name not in known:
            close = difflib.get_close_matches(str(name), map(str, known), n=1)
            shown = ", ".join(map(repr, known[:20])) + (", ..." if len(known) > 20 else "")
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise InputError(f"There is no variable {name!r}. The variables are {shown}.{hint}")
    return list(dict.fromkeys(wanted))


def select(draws: xr.Dataset, var_names: Any = None) -> xr.Dataset:
    """The variables asked for; by default all but the sampler's own columns."""
    if var_names is None:
        own = own_columns(draws)
        var_names = [name for name in draws.data_vars if name not in own] or None
    return draws[choose(draws.data_vars, var_names)]


def sampler_stats(x: Any) -> xr.Dataset:
    """What the sampler recorded about its own steps; empty if `x` has none."""
    if record_of(x) is not None:
        return x.sample_stats
    x = from_table(x) if isinstance(x, pd.DataFrame) else x
    if isinstance(x, xr.Dataset):
        return x[own_columns(x)]
    if has_groups(x) and (group := getattr(x, "sample_stats", None)) is not None:
        return group.to_dataset() if isinstance(group, xr.DataTree) else group
    return xr.Dataset()


def has_groups(x: Any) -> bool:
    """Whether `x` is a DataTree or an InferenceData, which is known without importing ArviZ."""
    return isinstance(x, xr.DataTree) or any(
        kind.__name__ == "InferenceData" for kind in type(x).__mro__
    )


def _unwrap(x: Any) -> xr.Dataset:
    if (record := record_of(x)) is not None:
        if not record.spec.keep:
            raise InputError(
                "This needs the draws, but the result kept only their statistics. "
                "Run the job with keep=True."
            )
        if not x.draws.data_vars:
            raise InputError("The result has no draws yet. Resume the run first.")
        return x.draws
    if isinstance(x, xr.Dataset):
        return x
    if has_groups(x):
        group = getattr(x, "posterior", None)
        if group is None and isinstance(x, xr.DataTree) and x.data_vars:
            group = x
        if group is None:
            raise InputError("There is no group 'posterior'. Pass the group that holds the draws.")
        return group.to_dataset() if isinstance(group, xr.DataTree) else group
    if isinstance(x, xr.DataArray):
        name = "x" if x.name is None else x.name
        if x.dims != tuple(f"dim_{i}" for i in range(x.ndim)):
            return x.to_dataset(name=name)
        return from_arrays({name: x})
    if isinstance(x, pd.DataFrame):
        return from_table(x)
    if isinstance(x, Mapping):
        return from_arrays(x)
    if isinstance(x, str | os.PathLike):
        raise InputError(
            f"{os.fspath(x)!r} is a path. Open it with mcdist.load or mcdist.read_chains."
        )
    return from_arrays({"x": x})


def warn_of_weights(x: Any) -> None:
    """Weights that are a variable like any other, and so are not used, are named."""
    if isinstance(x, pd.DataFrame):
        numbers = x.select_dtypes("number").items()
        found = find_weights({str(k): v.to_numpy(float, na_value=np.nan) for k, v in numbers})
        if found and found.used:
            warn(
                f"The column {found.name!r} seems to hold weights, but was taken for a variable, "
                "so estimates are unweighted. Open the file with mcdist.read_chains to use them."
            )
        return
    draws = _unwrap(x) if has_groups(x) else x
    named = isinstance(draws, Mapping) and LOG_WEIGHT in getattr(draws, "data_vars", draws)
    if named and not sampler_stats(x):  # in a sampler's output it is a parameter of the model
        warn(
            f"{LOG_WEIGHT!r} was taken for a variable, so estimates are unweighted. For the draws "
            "of a weighted result, pass the result itself. To use other weights, make them a "
            f"coordinate with draws.set_coords({LOG_WEIGHT!r}); to do without, drop or rename them."
        )
