"""`read_chains`: find other tools' files, and hand each to the reader for its format."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import xarray as xr

from mcdist.errors import InputError
from mcdist.io.readers import coda
from mcdist.io.readers.columns import Chain, join, spelt_out
from mcdist.io.readers.formats import binary_format, suffix_groups, text_format
from mcdist.io.readers.text import natural, read_text
from mcdist.io.readers.weights import weighed
from mcdist.io.store.folder import is_store

__all__ = ["read_chains"]

_STAN_EXTRAS = re.compile(r"(.*[-_])?(profile|diagnostic)([-_]\d+)?\.csv")


def read_chains(paths: str | os.PathLike[str] | Iterable[str | os.PathLike[str]]) -> xr.Dataset:
    """Read chains that another program wrote.

    The formats are CmdStan CSV (warm-up is dropped), CODA from JAGS or BUGS, ArviZ's netCDF and
    Zarr, GetDist's chains, emcee's HDF5, NumPy's files, and tables as text or Parquet. The
    separator, decimal mark, encoding and compression are found from the file. netCDF and Zarr are
    opened lazily, and the others are read into memory.

    Parameters
    ----------
    paths : path or list of paths
        Files, folders or glob patterns. A list keeps its order. The files of a folder or pattern
        are taken in natural order, chain2 before chain10. A CODA index stands for all its chains.

    Returns
    -------
    xarray.Dataset
        With dimensions (chain, draw, ...). Columns such as `y.1.2` or `y[1,2]` become one array,
        indexed from 0: that column is ``y[:, :, 0, 1]``. Chains of unequal length are padded with
        NaN at the end, and the coordinate `chain_length` then gives their lengths. The attribute
        `sample_stats` names the sampler's own columns, such as `lp__`, separated by spaces.
        Rows with whole-number weights are repeated. Other weights become the coordinate
        `log_weight`, which makes the Dataset a weighted sample.

    Raises
    ------
    InputError
        If a file is missing, ambiguous or not a chain, or the files do not belong together.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "draws.csv")
    ...     _ = path.write_text("chain;mu\\n1;0,5\\n1;0,7\\n2;0,4\\n2;0,6\\n")
    ...     read_chains(path)["mu"].values
    array([[0.5, 0.7],
           [0.4, 0.6]])
    """
    try:
        files = [file for path in _listed(paths) for file in _expand(path)]
        _refuse_repeats(files)
        formats = {file: binary_format(file) for file in files}
        for file, found in formats.items():
            if found is None:
                continue
            if other := next((path for path in files if formats[path] is not found), None):
                raise InputError(
                    f"{file} is {found.name}, but {other} is not. Pass files of one format."
                )
            return spelt_out(found.read(files))
        return spelt_out(join(weighed(_read_texts(files))))
    except OSError as error:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}.") from None


def _listed(paths: Any) -> list[Path]:
    several = isinstance(paths, Iterable) and not isinstance(paths, str | bytes)
    listed = list(paths) if several else [paths]
    if not listed:
        raise InputError("The list of paths is empty. If it came from a pattern, nothing matched.")
    for path in listed:
        if not isinstance(path, str | os.PathLike) or path == "":
            shown = repr(path) if isinstance(path, str) else type(path).__name__
            raise InputError(f"paths must be a path or a list of paths, not {shown}.")
    return [Path(os.path.expanduser(path)) for path in listed]


def _expand(path: Path) -> list[Path]:
    """The files that a path stands for. A name that exists is never taken as a pattern."""
    if path.is_dir() and not binary_format(path):
        return _in_folder(path)
    if path.exists():
        return [path]
    matches = sorted(glob.glob(str(path), recursive=True), key=natural)
    if not matches:
        pattern = re.search(r"[*?]", str(path))
        raise InputError(f"No file matches {path}." if pattern else f"{path} does not exist.")
    return [file for match in map(Path, matches) if match.exists() for file in _expand(match)]


def _in_folder(folder: Path) -> list[Path]:
    if is_store(folder):
        raise InputError(f"{folder} is an mcdist store. Open it with mcdist.load.")
    files = sorted((p for p in folder.iterdir() if p.name[0] not in ".~"), key=natural)
    indexes = [file for file in files if coda.is_index(file)]
    if len(indexes) > 1:
        raise InputError(
            f"{folder} holds several CODA runs, {indexes[0].name} and {indexes[1].name}. "
            "Pass the index of the one you want."
        )
    if indexes:
        return indexes
    for suffixes in suffix_groups():
        pattern = re.compile(rf".*\.({'|'.join(suffixes)})(\.(gz|bz2|xz))?", re.IGNORECASE)
        found = [file for file in files if pattern.fullmatch(file.name)]
        if found := [file for file in found if not _STAN_EXTRAS.fullmatch(file.name)]:
            return found
    *usual, last = (f".{suffix}" for group in suffix_groups() for suffix in group[:2])
    raise InputError(
        f"{folder} holds no chains: no CODA index, and no file that ends in {', '.join(usual)} "
        f"or {last}. Name the files themselves."
    )


def _refuse_repeats(files: list[Path]) -> None:
    seen: dict[Path, Path] = {}
    for file in files:
        if (real := file.resolve()) in seen:
            also = "" if seen[real] == file else f" (also as {seen[real]})"
            raise InputError(
                f"{file} is given twice{also}. A chain always agrees with its copy, which would "
                "make the checks look better than they are. Pass each file once."
            )
        seen[real] = file


def _read_texts(files: list[Path]) -> list[Chain]:
    indexes = [file for file in files if coda.is_index(file)]
    owners = {file: coda.index_of(file) for file in files if file not in indexes}
    if len(indexes) == 1:
        # Files given with an index are its chains, however they are named.
        owners = {file: index or indexes[0] for file, index in owners.items()}
    in_use = {index.resolve() for index in owners.values() if index}
    chains = []
    for file in files:
        if file in indexes:
            if file.resolve() not in in_use:
                chains += coda.read_coda(file, coda.chains_of(file))
        elif index := owners[file]:
            chains += coda.read_coda(index, [file])
        else:
            text = read_text(file)
            chains += text_format(text).read(text)
    return chains
