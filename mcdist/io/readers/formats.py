"""The formats of other tools' chains: how each is found in a folder, recognised and read."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import xarray as xr

from mcdist.io.readers import binary
from mcdist.io.readers.cmdstan import is_stan, read_stan
from mcdist.io.readers.columns import Chain, join
from mcdist.io.readers.getdist import names_file, read_getdist
from mcdist.io.readers.inference_data import engine_of, read_groups
from mcdist.io.readers.tables import read_table
from mcdist.io.readers.text import Text
from mcdist.io.readers.weights import weighed


@dataclass(frozen=True)
class TextFormat:
    """A format told by a file's text. One call may read files of several such formats."""

    name: str
    recognises: Callable[[Text], object]
    read: Callable[[Text], list[Chain]]
    suffixes: tuple[str, ...] = ()
    doubtful_suffixes: tuple[str, ...] = ()  # which logs have too, so they are tried last


@dataclass(frozen=True)
class BinaryFormat:
    """A format told from a file or folder that is not loaded. Its files are read together."""

    name: str
    recognises: Callable[[Path], object]
    read: Callable[[Sequence[Path]], xr.Dataset]
    suffixes: tuple[str, ...] = ()
    doubtful_suffixes: tuple[str, ...] = ()


def _each(read: Callable[[Path], list[Chain]]) -> Callable[[Sequence[Path]], xr.Dataset]:
    return lambda paths: join(weighed([chain for path in paths for chain in read(path)]))


# The first row that recognises a file reads it, and a folder stands for its files with the
# suffixes of the first row that has any there. CmdStan's files are found by a table's suffixes.
# A CODA run is an index with other files, which `dispatch` pairs before it comes here.
FORMATS: tuple[TextFormat | BinaryFormat, ...] = (
    TextFormat("CmdStan CSV", is_stan, read_stan),
    TextFormat("GetDist", names_file, read_getdist),
    TextFormat("a table", lambda text: True, read_table, ("csv", "tsv"), ("txt", "dat")),
    BinaryFormat("emcee's HDF5", binary.is_emcee, _each(binary.read_emcee), (), ("h5", "hdf5")),
    BinaryFormat("netCDF or Zarr", engine_of, read_groups, ("nc", "zarr", "nc4", "netcdf")),
    BinaryFormat("Parquet", binary.is_parquet, _each(binary.read_parquet), (), ("parquet",)),
    BinaryFormat("NumPy's", binary.is_numpy, _each(binary.read_numpy), (), ("npy", "npz")),
)


def binary_format(path: Path) -> BinaryFormat | None:
    """The format of `path`, unless it is text or a plain folder."""
    return next((f for f in FORMATS if isinstance(f, BinaryFormat) and f.recognises(path)), None)


def text_format(text: Text) -> TextFormat:
    """The format of `text`. What nothing else claims is a table."""
    return next(f for f in FORMATS if isinstance(f, TextFormat) and f.recognises(text))


def suffix_groups() -> list[tuple[str, ...]]:
    """The suffixes to look for in a folder, the preferred first."""
    groups = [f.suffixes for f in FORMATS] + [f.doubtful_suffixes for f in FORMATS]
    return [group for group in groups if group]
