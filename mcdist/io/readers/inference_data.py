"""netCDF and Zarr in ArviZ's layout, opened lazily."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mcdist.errors import InputError, warn
from mcdist.io.files import hdf5_options
from mcdist.io.readers.columns import require_same

_ZARR_FILES = ("zarr.json", ".zgroup", ".zarray")
_PICKLED = re.compile(rb'"(?:id|name)"\s*:\s*"(?:numcodecs\.)?pickle"')


def engine_of(path: Path) -> str | None:
    """The xarray engine that opens `path`, or None if it is not netCDF or Zarr."""
    if path.is_dir():
        return "zarr" if any((path / name).is_file() for name in _ZARR_FILES) else None
    if not path.is_file():
        return None  # a pipe can be read only once
    with path.open("rb") as file:
        magic = file.read(4)
    return {b"\x89HDF": "h5netcdf", b"CDF\x01": "scipy", b"CDF\x02": "scipy"}.get(magic)


def read_groups(paths: Sequence[Path]) -> xr.Dataset:
    """The posterior and the sampler's statistics of each file, with their chains side by side."""
    if len(paths) == 1:
        return _read(paths[0], None)
    # Only chunked arrays stay lazy when they are joined.
    parts = [_read(path, {}) for path in paths]
    for path, part in zip(paths[1:], parts[1:], strict=True):
        require_same("variables", paths[0], _described(parts[0]), path, _described(part))
    lengths = np.concatenate([_lengths(part) for part in parts])
    parts = [part.drop_vars(["chain", "draw", "chain_length"], errors="ignore") for part in parts]
    longest = max(part.sizes["draw"] for part in parts)
    parts = [
        part.pad(draw=(0, missing)) if (missing := longest - part.sizes["draw"]) else part
        for part in parts
    ]
    try:
        draws = xr.concat(parts, "chain", "all", "minimal", compat="override", join="exact")
    except ValueError as error:
        raise InputError(
            f"The files label their axes differently ({error}). Pass the chains of one model only."
        ) from None
    draws = draws.assign_coords(chain=np.arange(len(lengths)), draw=np.arange(longest))
    if lengths.min() < longest:
        draws = draws.assign_coords(chain_length=("chain", lengths))
    return draws


def _described(draws: xr.Dataset) -> list[str]:
    return [f"{name}{list(variable.shape[2:]) or ''}" for name, variable in draws.data_vars.items()]


def _lengths(draws: xr.Dataset) -> np.ndarray:
    if "chain_length" in draws.coords:
        return draws["chain_length"].values
    return np.full(draws.sizes["chain"], draws.sizes["draw"])


def _read(path: Path, chunks: dict[str, int] | None) -> xr.Dataset:
    groups = _open(path, chunks)
    home = "/posterior" if "/posterior" in groups else "/"
    draws = _along_draws(groups[home])
    if not draws.data_vars:
        others = ", ".join(name[1:] for name in groups if name != "/") or "none"
        raise InputError(
            f"{path} has no group 'posterior' with a dimension 'draw' (its groups: {others}). "
            "Open it with xarray, name the dimensions 'chain' and 'draw', and pass the Dataset."
        )
    if not draws.sizes["draw"] or not draws.sizes["chain"]:
        raise InputError(f"{path} holds no draws.")
    if path.is_dir():
        _require_chunks(path, home, draws, own=False)

    stats = _along_draws(groups.get("/sample_stats", xr.Dataset()))
    own = [
        name
        for name, variable in stats.data_vars.items()
        if variable.shape == (draws.sizes["chain"], draws.sizes["draw"])
        and name not in draws.variables
        and " " not in str(name)
    ]
    if own:
        if path.is_dir():
            _require_chunks(path, "/sample_stats", stats[own], own=True)
        draws = draws.assign({name: stats[name].variable for name in own})
        draws.attrs = draws.attrs | {"sample_stats": " ".join(map(str, own))}
    draws.set_close(lambda: _close(groups))
    return draws


def _close(groups: dict[str, xr.Dataset]) -> None:
    for group in groups.values():
        group.close()


def _open(path: Path, chunks: dict[str, int] | None) -> dict[str, xr.Dataset]:
    engine = engine_of(path)
    options: dict[str, Any] = {"engine": engine, "chunks": chunks, "cache": False}
    options |= {"decode_times": False, "decode_timedelta": False}
    if engine == "zarr":
        options["consolidated"] = False
        for name in _ZARR_FILES:
            if any(_PICKLED.search(file.read_bytes()) for file in path.rglob(name)):
                raise InputError(
                    f"{path} holds pickled arrays, which can run code when they are read. "
                    "Save the draws again as plain numbers."
                )
    elif engine == "h5netcdf":
        options |= hdf5_options(path)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Object at .* is not recognized")
            if engine == "scipy":
                return {"/": xr.open_dataset(path, **options)}
            return xr.open_groups(path, **options)
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{path} cannot be opened as {'Zarr' if engine == 'zarr' else 'netCDF'}. It may be "
            f"cut short, damaged or still being written ({error})."
        ) from None


def _along_draws(group: xr.Dataset) -> xr.Dataset:
    """The variables that have draws, with (chain, draw) first."""
    draws = group[[name for name, variable in group.data_vars.items() if "draw" in variable.dims]]
    if not draws.data_vars:
        return draws
    if "chain" not in draws.dims:
        draws = draws.expand_dims("chain")
    draws = draws[[name for name in draws.data_vars if "chain" in draws[name].dims]]
    return draws.assign(
        {name: draws[name].transpose("chain", "draw", ...) for name in draws.data_vars}
    )


def _require_chunks(path: Path, group: str, draws: xr.Dataset, *, own: bool) -> None:
    """Zarr reads an absent chunk as the fill value, and leaves out chunks that hold only that."""
    import zarr

    for name in map(str, draws.data_vars):
        folder = path / group[1:] / name
        array = zarr.open_array(folder, mode="r")
        grid = np.ceil(np.divide(array.shape, array.shards or array.chunks)).astype(int)
        keys = map(array.metadata.encode_chunk_key, np.ndindex(*grid))
        absent = [key for key in keys if not (folder / key).is_file()]
        real = array.dtype.kind == "f"
        if not absent or (own and not real):  # as `diverging` is, when nothing diverged
            continue
        lack = f"{path} lacks {len(absent)} of {grid.prod()} chunks of {name!r} ({absent[0]})"
        fill = 0 if array.fill_value is None else array.fill_value
        if real and not own and len(absent) < grid.prod() and "chain_length" not in draws.coords:
            raise InputError(
                f"{lack}, which would read as {fill}. Copy or write the store again. If those "
                f"draws really are all {fill}, open it with xarray and pass the Dataset."
            )
        warn(
            f"{lack}. The missing draws read as {fill}: either that is their value, or the "
            "store is incomplete."
        )
