"""What commands print: results on standard output, and everything else on standard error."""

from __future__ import annotations

import contextlib
import io
import json
import math
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mcdist.analysis.findings import printable
from mcdist.errors import InputError
from mcdist.io.files import Patient

if TYPE_CHECKING:
    import pandas as pd

FAILED, BAD_INPUT, PROBLEM, RESUMABLE, INTERRUPTED = 1, 2, 3, 75, 130

Nan = Annotated[
    str, typer.Option(metavar="propagate|omit", help="Whether NaN spoils a row or is left out.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


@contextlib.contextmanager
def patient_streams() -> Iterator[None]:
    """Let a command come to its own end and status if its reader leaves, as `head` does.

    Output that is lost in any other way, such as to a full disk, is an error.
    """
    before, raw = (sys.stdout, sys.stderr), {}
    for name in ("stdout", "stderr"):
        old = getattr(sys, name)
        if isinstance(old, io.TextIOWrapper) and old is getattr(sys, f"__{name}__"):
            old.flush()
            if isinstance(getattr(old.buffer, "raw", old.buffer), io.FileIO):
                raw[name] = Patient(old.fileno(), "w", closefd=False)
                new = io.TextIOWrapper(raw[name], old.encoding, old.errors, write_through=True)
                setattr(sys, name, new)
    try:
        yield
    finally:
        sys.stdout, sys.stderr = before
        error = raw["stdout"].error if "stdout" in raw else None
        if error and not isinstance(error, BrokenPipeError):
            raise InputError(f"Cannot write the output: {error.strerror}.")


def plain(text: str) -> str:
    """`text` with control characters spelt out, so that it cannot steer a terminal."""
    return printable(text, lines=True)


def say(text: str) -> None:
    with contextlib.suppress(OSError):  # there is nowhere left to say so
        print(f"mcdist: {plain(text)}", file=sys.stderr)


def show(text: str) -> None:
    print(plain(text))


def show_table(table: pd.DataFrame) -> None:
    """Print a summary whole, with no more digits than its errors support."""
    from mcdist.analysis.results.display import rounded

    show(rounded(table).to_string())


def rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    """A table as one dict a row, its index included."""
    taken = set(table.columns)
    names = [f"{name}_" if name in taken else name for name in table.index.names]
    return table.rename_axis(names).reset_index().to_dict("records")


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _strict(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(part) for part in value]
    if hasattr(value, "tolist"):
        return _strict(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def show_json(data: Any) -> None:
    """Print strict JSON, in which NaN and infinities are null."""
    print(json.dumps(_strict(data), indent=1, allow_nan=False))
