"""Writing a file so that it is either whole on disk or absent, and opening HDF5 on any disk."""

from __future__ import annotations

import contextlib
import errno
import io
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any

TEMPORARY = ".tmp-"


def temporary_beside(path: Path) -> Path:
    return path.with_name(f"{TEMPORARY}{secrets.token_hex(8)}{path.suffix}")


def sync(path: Path) -> None:
    """Flush a file, or a folder's list of names, where the file system allows it."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except PermissionError:  # Windows cannot open a folder
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EBADF):
            raise
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path to write, which takes the place of `path` if all goes well."""
    temporary = temporary_beside(path)
    try:
        yield temporary
        sync(temporary)
        os.replace(temporary, path)
        sync(path.parent)
    finally:
        temporary.unlink(missing_ok=True)


class Patient(io.FileIO):
    """A file that keeps its first failure to write in `error`, and lets the writer carry on."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        rest = view
        try:
            while rest and self.error is None:
                rest = rest[super().write(rest) or 0 :]
        except OSError as error:
            self.error = error.with_traceback(None)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error.with_traceback(None)
            return size or 0


@contextlib.contextmanager
def for_hdf5(path: Path) -> Iterator[Patient]:
    """An open file for HDF5 to write, which takes the place of `path` if all goes well.

    Given a name, HDF5 locks the file, which some network disks refuse. And once it has seen a
    write fail it can crash the process, so the failure is raised only when it has finished.
    """
    with replacing(path) as temporary, Patient(temporary, "w+") as file:
        try:
            yield file
        except Exception:
            if file.error is None:
                raise
        if file.error:
            raise file.error


def can_lock(path: Path) -> bool:
    """Whether the file system that holds this file has working locks."""
    try:
        import fcntl

        with open(path, "rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except (ImportError, BlockingIOError):  # Windows, or a writer has it locked
        pass
    except OSError:
        return False
    return True


def hdf5_options(path: Path) -> dict[str, Any]:
    """For xarray's h5netcdf engine.

    Under its default lock xarray shares one handle a path, and so goes on reading a file that has
    since been replaced. HDF5's own lock is turned off only where it cannot work, because one
    process cannot have a file open both with it and without.
    """
    from xarray.backends.locks import SerializableLock

    unlocked = {} if can_lock(path) else {"driver_kwds": {"locking": False}}
    return {"phony_dims": "sort", "lock": SerializableLock(), **unlocked}


def write(path: Path, data: bytes | memoryview) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(data)


def write_once(path: Path, data: bytes) -> bool:
    """Write a file unless it exists. Of several processes that try at once, one succeeds."""
    temporary = temporary_beside(path)
    try:
        temporary.write_bytes(data)
        sync(temporary)
        try:
            os.link(temporary, path)
        except FileExistsError:
            return False
        except OSError:  # a file system with no hard links
            try:
                path.touch(exist_ok=False)
            except FileExistsError:
                return False
            os.replace(temporary, path)
        sync(path.parent)
        return True
    finally:
        temporary.unlink(missing_ok=True)
