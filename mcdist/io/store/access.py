"""Paths and small JSON files, with errors that say what to do."""

from __future__ import annotations

import contextlib
import json
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mcdist.errors import InputError, StoreError


def as_path(path: Any, what: str = "path") -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"{what} must be a file or folder name, not {path!r}.")
    return Path(path).expanduser().absolute()


def to_bytes(data: dict[str, Any]) -> bytes:
    return json.dumps(data, indent=1).encode() + b"\n"


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StoreError(
            f"Cannot write to the store {path}: {error.strerror or error}. What it already holds "
            "is safe: mend this, then run the same call again to go on."
        ) from error


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        remedy = " Ask its owner for the right to read it." * isinstance(error, PermissionError)
        raise StoreError(f"Cannot read {path}: {error.strerror or error}.{remedy}") from None


def read_json(path: Path) -> dict[str, Any] | None:
    """A JSON object, or None if the file holds anything else."""
    text = path.read_bytes()
    if not text:  # without hard links, a new file is empty for a moment
        time.sleep(1)
        text = path.read_bytes()
    try:
        data = json.loads(text)
    except (ValueError, RecursionError):
        return None
    return data if isinstance(data, dict) else None


def read_record(path: Path, fields: dict[str, Any]) -> dict[str, Any] | None:
    """A JSON object with these fields and types, or None if it is absent or damaged."""
    try:
        data = read_json(path)
    except (FileNotFoundError, IsADirectoryError):
        return None
    except OSError as error:
        raise StoreError(f"Cannot read {path}: {error.strerror}.") from None
    return data if data and all(isinstance(data.get(k), t) for k, t in fields.items()) else None


def check_version(found: Any, known: int, what: str) -> None:
    if not isinstance(found, int) or found < 1:
        raise StoreError(f"{what} has the format version {found!r}, which no mcdist writes.")
    if found > known:
        raise StoreError(
            f"{what} has format version {found}, which is newer than the version {known} that "
            "this mcdist reads. Upgrade mcdist."
        )
