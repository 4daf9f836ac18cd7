"""NumPy's files, emcee's HDF5 and Parquet. Nothing in them is ever unpickled."""

from __future__ import annotations

import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
import pandas as pd

from mcdist.errors import InputError, warn
from mcdist.io.readers.columns import Chain
from mcdist.io.readers.tables import read_frame


def _begins(path: Path, magic: bytes) -> bool:
    if not path.is_file():
        return False  # a pipe can be read only once
    with path.open("rb") as file:
        return file.read(len(magic)) == magic


def is_numpy(path: Path) -> bool:
    return _begins(path, b"\x93NUMPY") or (path.suffix.lower() == ".npz" and _begins(path, b"PK"))


def is_parquet(path: Path) -> bool:
    return _begins(path, b"PAR1")


def _ensembles(file: Any) -> list[str]:
    import h5py

    here = (name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink))
    return [name for name in here if {"nwalkers", "iteration"} <= set(file[name].attrs)]


def is_emcee(path: Path) -> bool:
    if not _begins(path, b"\x89HDF"):
        return False
    import h5py

    try:
        with h5py.File(path, "r") as file:
            return bool(_ensembles(file))
    except (OSError, KeyError, RuntimeError):
        return False  # the reader of netCDF says what is wrong with it


def read_emcee(path: Path) -> list[Chain]:
    """A chain for each walker, with the position as `x` and the log density as `lp`."""
    import h5py

    with h5py.File(path, "r") as file:
        name, *others = _ensembles(file)
        if others:
            raise InputError(
                f"{path} holds several runs of emcee, {name!r} and {others[0]!r}. Choose one with "
                "emcee.backends.HDFBackend(path, name), and pass get_chain().swapaxes(0, 1)."
            )
        # Room is made for a whole run at its start, and is zeros until the run gets there.
        done = int(file[name].attrs["iteration"])
        try:
            x, lp = (file[name][part][:done] for part in ("chain", "log_prob"))
        except (KeyError, OSError) as error:
            raise InputError(f"{path} is damaged, or is not emcee's own ({error}).") from None
    if not done:
        raise InputError(f"{path} holds no draws: emcee has not yet taken a step.")
    warn(
        f"{path}: emcee's {x.shape[1]} walkers were read as chains, but they are not independent "
        "chains, since each moves by the others. They can agree and all be wrong, so R-hat and the "
        "errors may be too kind: compare separate runs. The burn-in has not been dropped."
    )
    return _chains(path, {"x": x.swapaxes(0, 1), "lp": lp.T}, own=("lp",))


def read_numpy(path: Path) -> list[Chain]:
    """Arrays shaped (chain, draw, ...), or a table as a structured array or as several arrays."""
    arrays = _load(path)
    if len(arrays) == 1 and (only := next(iter(arrays.values()))).dtype.names:
        arrays = {name: only[name] for name in only.dtype.names}
    leads = [array.shape[:2] for array in arrays.values() if array.ndim]
    if not leads or not max(array.size for array in arrays.values()):
        raise InputError(f"{path} holds no draws.")
    lead = max((a for a in arrays.values() if a.ndim), key=np.size).shape[:2]
    # An array with a number for each row of the largest shows that rows are draws.
    rows = len(lead) == 1 or (lead[:1] in leads and lead[0] > lead[1])
    lead = lead[:1] if rows else lead
    kept = {
        name: array
        for name, array in arrays.items()
        if array.shape[: len(lead)] == lead and array.dtype.kind in ("biufU" if rows else "biuf")
    }
    if not kept:
        raise InputError(f"{path} holds no draws of real numbers.")
    if left := [repr(name) for name in arrays if name not in kept]:
        warn(f"{path}: arrays with no real number for each draw were left out: {', '.join(left)}.")
    if rows:
        return read_frame(path, pd.DataFrame(_flat(kept, 1)))
    if lead[0] > lead[1]:
        name, array = next(iter(kept.items()))
        raise InputError(
            f"{path}: {name!r} is shaped {array.shape}, which reads as {lead[0]:,} chains of "
            f"{lead[1]:,} draws. If it is (draw, chain), as emcee's is, save x.swapaxes(0, 1); if "
            "it is one chain's (draw, parameter), save x[None]. For many short chains, pass "
            "numpy.load(path) to the checks."
        )
    return _chains(path, kept)


def _load(path: Path) -> dict[str, np.ndarray]:
    try:
        with path.open("rb") as file:
            found = np.load(file, allow_pickle=False)
            if isinstance(found, np.ndarray):
                return {"x": found}
            return {name: np.asarray(found[name]) for name in found}
    except (ValueError, EOFError, MemoryError, TokenError, zipfile.BadZipFile, zlib.error) as error:
        if "pickle" in str(error):
            raise InputError(
                f"{path} holds pickled objects, which can run code when they are read. Save the "
                "draws again as plain arrays, as with numpy.savez(path, mu=mu, tau=tau)."
            ) from None
        raise InputError(f"{path} is cut short or damaged ({error}). Copy it again.") from None


def _flat(arrays: dict[str, np.ndarray], lead: int) -> dict[str, np.ndarray]:
    """A column for each element, under the name that a table would give it."""
    return {
        f"{name}[{','.join(str(i) for i in index)}]" if index else name: array[(..., *index)]
        for name, array in arrays.items()
        for index in np.ndindex(array.shape[lead:])
    }


def _chains(path: Path, arrays: dict[str, np.ndarray], own: tuple[str, ...] = ()) -> list[Chain]:
    columns = _flat(arrays, 2)
    values = np.stack(list(columns.values()), axis=-1, dtype=float)
    return [Chain(path, list(columns), rows, own=own) for rows in values]


def read_parquet(path: Path) -> list[Chain]:
    """A table, under the same rules as one of text."""
    try:
        import pyarrow as pa
        from pyarrow import parquet
    except ImportError:
        raise InputError(
            f"{path} is a Parquet file, which needs pyarrow. Run: pip install pyarrow (or, in the "
            "mcdist checkout, pip install '.[parquet]')."
        ) from None
    try:
        # What pandas noted in the file would hide an index such as (chain, draw).
        table = parquet.ParquetFile(path).read().to_pandas(ignore_metadata=True)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is cut short or damaged ({error}). Copy it again.") from None
    return read_frame(path, table.loc[:, ~table.columns.str.startswith("__index_level_")])
