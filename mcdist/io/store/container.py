"""A netCDF file that is named by its checksum and ends with an index of its arrays.

HDF5 ignores what follows its own end. With the index, reading needs no HDF5 library, which takes
longer to open a small file than we take to read and hash all of it.
"""

from __future__ import annotations

import contextlib
import hashlib
import io
import json
import math
import os
import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from mcdist.errors import StoreError

_MAGIC = b"mcdist-1"
_END = struct.Struct("<Q8s")  # the length of the index, and the magic
# What opening reads, and the index's own checksum covers.
_FIRST = ("header", "nodes", "sketches", "histograms")
ALTERED = "is truncated or altered"


class Damaged(Exception):
    """A part that cannot be used. The message says why."""


def checksum(*pieces: Any) -> str:
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(piece)
    return digest.hexdigest()[:32]


def pack(arrays: Mapping[str, tuple[tuple[str, ...], np.ndarray]]) -> memoryview:
    """The bytes of a file that holds these arrays, each given with its dimensions."""
    import h5netcdf
    import h5py

    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        for name, (dims, array) in arrays.items():
            for dim, length in zip(dims, array.shape, strict=True):
                if dim not in file.dimensions:
                    file.dimensions[dim] = length
            file.create_variable(name, dims, data=array)
    with h5py.File(buffer, "r") as raw:
        places = {
            name: [raw[name].id.get_offset() or 0, array.dtype.str, array.shape]
            for name, (_, array) in arrays.items()
        }
    first = checksum(*(arrays[name][1].tobytes() for name in _FIRST if name in arrays))
    index = json.dumps({"arrays": places, "checksum": first}, separators=(",", ":")).encode()
    buffer.seek(0, os.SEEK_END)
    buffer.write(index + _END.pack(len(index), _MAGIC))
    return buffer.getbuffer()


@dataclass(eq=False)
class Container:
    path: Path
    checked: bool = False  # whether the whole file has been compared with its name
    size: int = 0
    places: dict[str, list[Any]] = field(default_factory=dict)

    @contextlib.contextmanager
    def _opened(self) -> Iterator[BinaryIO]:
        try:
            with open(self.path, "rb") as file:
                yield file
        except (FileNotFoundError, IsADirectoryError):
            raise Damaged("is missing") from None
        except OSError as error:  # perhaps a passing fault, so not a reason to give the part up
            raise StoreError(f"Cannot read {self.path}: {error.strerror}.") from None

    def _check(self, file: BinaryIO) -> None:
        file.seek(0)
        digest = hashlib.sha256()
        while chunk := file.read(min(2**22, self.size + 1)):
            digest.update(chunk)
        if not self.path.name.endswith(f"-{digest.hexdigest()[:32]}.nc"):
            raise Damaged(ALTERED)
        self.checked = True

    def open(self, check_up_to: float) -> dict[str, np.ndarray]:
        """The header and nodes. A file above this size is checked whole only when next read."""
        with self._opened() as file:
            self.size = os.fstat(file.fileno()).st_size
            if not self.checked and self.size <= check_up_to:
                self._check(file)
            try:
                file.seek(max(self.size - _END.size, 0))
                length, magic = _END.unpack(file.read())
                if magic != _MAGIC or length > self.size - _END.size:
                    raise Damaged(ALTERED)
                file.seek(self.size - _END.size - length)
                index = json.loads(file.read(length))
                self.places = index["arrays"]
                first = {n: self._rows(file, n, slice(None)) for n in _FIRST if n in self.places}
                if not self.checked and index["checksum"] != checksum(*first.values()):
                    raise Damaged(ALTERED)
            except (struct.error, KeyError, ValueError, TypeError, RecursionError):
                raise Damaged(ALTERED) from None
        return first

    def _rows(self, file: BinaryIO, name: str, where: slice) -> np.ndarray:
        offset, code, (rows, *tail) = self.places[name]
        start, stop, _ = where.indices(rows)
        dtype = np.dtype(code)
        width = dtype.itemsize * math.prod(tail)
        if dtype.kind not in "iuf" or not 0 <= offset <= offset + rows * width <= self.size:
            raise Damaged(ALTERED)
        out = np.empty((stop - start, *tail), dtype)
        file.seek(offset + start * width)
        if file.readinto(out.reshape(-1).view(np.uint8)) != out.nbytes:  # type: ignore[attr-defined]
            raise Damaged(ALTERED)
        return out

    def read(self, name: str, where: slice) -> np.ndarray:
        """Consecutive rows of one array."""
        try:
            with self._opened() as file:
                if not self.checked:
                    self._check(file)
                return self._rows(file, name, where)
        except Damaged as error:
            raise StoreError(
                f"The part {self.path} {error}. Run the job again on this store to replace it."
            ) from None
