"""Chains held as named columns, joined into a Dataset with `y[1,2]` and `y.1.2` made arrays."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mcdist.errors import InputError, spelt, warn
from mcdist.io.readers.percent import decoded
from mcdist.io.readers.sampler_columns import marked
from mcdist.records.kinds import LOG_WEIGHT

_BRACKETED = re.compile(r"([^\[\]]+?) ?\[([^\[\]]+)\]")
_DOTTED = re.compile(r"(.+?)\.([0-9]+(?:\.[0-9]+)*)\.?")  # R's read.csv adds the last dot
_RESERVED = ("chain", "draw", "chain_length")


@dataclass(frozen=True)
class Chain:
    """One chain's draws, a column a scalar."""

    path: Path
    names: list[str]
    values: np.ndarray  # (draw, column)
    label: Any = None  # from a chain column
    own: tuple[str, ...] = ()  # the sampler's columns, where their names alone would not tell
    declared: bool = False  # its format has no weights, so a column of that name is a parameter
    log_weight: np.ndarray | None = None
    shrinkage: np.ndarray | None = None  # nested sampling's steps in log volume

    def column(self, name: str) -> np.ndarray:
        return self.values[:, self.names.index(name)]


def are_whole(values: np.ndarray) -> bool:
    return bool(np.isfinite(values).all() and (values == np.round(values)).all())


def join(chains: Sequence[Chain]) -> xr.Dataset:
    """The chains as one Dataset, short ones padded with NaN. Columns are matched by name."""
    names = chains[0].names
    orders = [_column_order(chain, chains[0]) for chain in chains]
    lengths = [len(chain.values) for chain in chains]
    labels = [chain.label for chain in chains]
    if None in labels or len(set(labels)) < len(labels) or len(set(map(type, labels))) > 1:
        labels = list(range(len(chains)))
    coords: dict[str, Any] = {"chain": labels, "draw": np.arange(max(lengths))}
    if len(set(lengths)) > 1:
        coords["chain_length"] = ("chain", lengths)

    variables, from_one = {}, []
    for name, (columns, axes) in _fold(names).items():
        values = np.full((len(chains), max(lengths), columns.size), np.nan)
        for out, chain, order in zip(values, chains, orders, strict=True):
            out[: len(chain.values)] = chain.values[:, order[columns.ravel()]]
        if name in _RESERVED:
            warn(f"The variable {name!r} was renamed '{name}_', as its name is a coordinate's.")
            name += "_"
        dims = [f"{name}_dim_{i}" for i in range(columns.ndim)]
        variables[name] = (
            ("chain", "draw", *dims),
            values.reshape(values.shape[:2] + columns.shape),
        )
        if axes is None:
            from_one.append(name)
        else:
            coords.update(zip(dims, axes, strict=True))
    for name in (LOG_WEIGHT, "shrinkage"):
        if all(getattr(chain, name) is not None for chain in chains):
            if name in variables and name not in chains[0].own:
                raise InputError(f"{chains[0].path}: {name!r} is kept for weights. Rename it.")
            # Coordinates stay with the draws, whichever variables are selected.
            variables.pop(name, None)
            coords[name] = (("chain", "draw"), _padded([getattr(c, name) for c in chains]))
    draws = marked(xr.Dataset(variables, coords), chains[0].own)
    draws.encoding.update(sources=[str(chain.path) for chain in chains], from_one=from_one)
    return draws


def _padded(columns: list[np.ndarray]) -> np.ndarray:
    out = np.full((len(columns), max(map(len, columns))), np.nan)
    for row, column in zip(out, columns, strict=True):
        row[: len(column)] = column
    return out


def spelt_out(draws: xr.Dataset) -> xr.Dataset:
    """With no control character in a name or a label, so that printing it is safe."""
    for dim, index in draws.indexes.items():
        if index.dtype.kind not in "biuf" and (labels := [*map(spelt, index)]) != list(index):
            draws = draws.assign_coords({dim: labels})
    odd = {name: spelt(name) for name in (*draws.variables, *draws.dims) if spelt(name) != name}
    return draws.rename(odd) if odd else draws


def _column_order(chain: Chain, first: Chain) -> np.ndarray:
    """Where each of the first chain's columns lies in this one."""
    place = {name: column for column, name in enumerate(chain.names)}
    if len(place) < len(chain.names):
        twice = Counter(chain.names).most_common(1)[0][0]
        raise InputError(f"{chain.path} has two columns named {twice!r}. Rename or delete one.")
    require_same("columns", first.path, first.names, chain.path, chain.names)
    return np.array([place[name] for name in first.names])


def require_same(kind: str, a: Path, ours: Sequence[Any], b: Path, theirs: Sequence[Any]) -> None:
    """Refuse two files whose names differ, saying which."""
    sides = []
    for path, names, others in ((a, ours, set(theirs)), (b, theirs, set(ours))):
        if extra := [repr(name) for name in names if name not in others]:
            more = f" and {len(extra) - 5} more" if len(extra) > 5 else ""
            sides.append(f"only {path} has {', '.join(extra[:5])}{more}")
    if sides:
        raise InputError(
            f"{a} and {b} have different {kind}: {'; '.join(sides)}. "
            "Pass the chains of one model only."
        )


def _fold(names: list[str]) -> dict[str, tuple[np.ndarray, list[list[Any]] | None]]:
    """Each variable's columns in its own shape, and its axes' labels (None: numbered from 1)."""
    groups: dict[str, list[tuple[int, tuple[Any, ...]]]] = {}
    for column, name in enumerate(names):
        base, index = _parse(name)
        groups.setdefault(base, []).append((column, index))
    variables: dict[str, tuple[np.ndarray, list[list[Any]] | None]] = {}
    for base, members in groups.items():
        columns, indices = zip(*members, strict=True)
        axes = _axes(indices)
        counted = axes is not None and all(_counts_from(axis, 1) for axis in axes)
        if axes and not counted and "[" not in names[columns[0]]:
            # Names such as "q.25" and "q.75" are not parts of an array.
            axes = axes if len(columns) > 1 and all(_counts_from(a, 0) for a in axes) else None
        if not axes:
            apart = zip(_apart([names[column] for column in columns]), columns, strict=True)
            variables.update({name: (np.array(column), []) for name, column in apart})
            continue
        places = [{label: i for i, label in enumerate(axis)} for axis in axes]
        shaped = np.empty([len(axis) for axis in axes], int)
        for column, index in members:
            shaped[tuple(place[label] for place, label in zip(places, index, strict=True))] = column
        variables[base] = (shaped, None if counted else [*map(decoded, axes)])
    return variables


def _apart(names: list[str]) -> list[str]:
    """Columns that fill no array keep their names, with their labels decoded if they stay apart."""

    def plain(name: str) -> str:
        if "%" not in name or not (match := _BRACKETED.fullmatch(name)):
            return name
        labels = (decoded([label])[0] for label in match[2].split(","))
        return f"{name[: match.start(2)]}{','.join(labels)}]"

    return found if len(set(found := [*map(plain, names)])) == len(names) else names


def _parse(name: str) -> tuple[str, tuple[Any, ...]]:
    if match := _BRACKETED.fullmatch(name):
        parts = [part.strip() for part in match[2].split(",")]
    elif match := _DOTTED.fullmatch(name):
        parts = match[2].split(".")
    else:
        return name, ()
    return match[1], tuple(int(part) if re.fullmatch("-?[0-9]+", part) else part for part in parts)


def _axes(indices: Sequence[tuple[Any, ...]]) -> list[list[Any]] | None:
    """The labels along each axis, if the indices fill a rectangle."""
    if len(set(map(len, indices))) > 1 or len(set(indices)) < len(indices):
        return None
    axes = [list(dict.fromkeys(labels)) for labels in zip(*indices, strict=True)]
    if math.prod(map(len, axes)) != len(indices):
        return None
    return [sorted(axis) if all(isinstance(i, int) for i in axis) else axis for axis in axes]


def _counts_from(axis: list[Any], first: int) -> bool:
    return axis == list(range(first, first + len(axis)))
