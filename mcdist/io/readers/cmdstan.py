"""Stan's CSV files: a table whose comments say how it was made and where warm-up ends."""

from __future__ import annotations

import dataclasses
import re

import numpy as np

from mcdist.errors import InputError, warn
from mcdist.io.readers.cells import read_cells
from mcdist.io.readers.columns import Chain
from mcdist.io.readers.dialect import find_dialect
from mcdist.io.readers.text import Text

_SETTING = re.compile(r"(\w+)\s*=\s*([\w.+-]+)")
_APPROXIMATE = {"log_g__": "variational", "log_q__": "laplace", "lp_approx__": "pathfinder"}


def is_stan(text: Text) -> bool:
    return any(
        comment.startswith(("stan_version_major", "Adaptation terminated"))
        for comment in text.comments.values()
    )


def read_stan(text: Text) -> list[Chain]:
    """The draws after warm-up: one chain, or several if files were joined end to end."""
    starts = [i for i, line in text.comments.items() if line.startswith("stan_version_major")]
    if len(starts) < 2:
        return [_read_one(text)]
    chains = []
    for begin, end in zip(starts, [*starts[1:], 2**62], strict=True):
        rows = slice(*np.searchsorted(text.numbers, [begin, end]))
        part = dataclasses.replace(
            text,
            lines=text.lines[rows],
            numbers=text.numbers[rows],
            comments={i: line for i, line in text.comments.items() if begin <= i < end},
            unended=text.unended and begin == starts[-1],
        )
        chains.append(_read_one(part))
    return chains


def refuse_approximations(text: Text, names: list[str]) -> None:
    """Know Stan's other methods by their columns, even when the comments were stripped."""
    for name, method in _APPROXIMATE.items():
        if name in names:
            raise _not_a_chain(text, method)


def _not_a_chain(text: Text, method: str) -> InputError:
    return InputError(
        f"{text.path} is not a Markov chain: it is the output of Stan's {method} method, about "
        "which checks of convergence say nothing. Run the model with method=sample."
    )


def _read_one(text: Text) -> Chain:
    settings: dict[str, str] = {}
    for comment in text.comments.values():
        if match := _SETTING.match(comment):
            settings.setdefault(match[1], match[2].lower())
        elif comment.startswith("Point Estimate"):  # RStan's optimizer
            settings["method"] = "optimize"
    if settings.get("method", "sample") not in ("sample", "sampling", "generate_quantities"):
        raise _not_a_chain(text, settings["method"])
    if len(text.lines) < 2:
        raise InputError(
            f"{text.path} holds no draws: Stan ran with num_samples=0, or stopped before sampling."
        )
    dialect = find_dialect(text)
    if dialect.names is None:
        raise InputError(f"{text.path} has lost its header, the row of names that begins lp__.")
    refuse_approximations(text, dialect.names)

    rows = np.arange(dialect.first, len(text.lines))
    rows = rows[_warmup_rows(text, settings, rows) :]
    if not len(rows):
        raise InputError(f"{text.path} holds no draws after warm-up. Let the run finish.")
    if text.unended:
        # Stan ends every line, so this one was still being written.
        warn(f"{text.where(rows[-1])}: the last line is cut short. It was left out.")
        rows = rows[:-1]
    cells = read_cells(text, dialect, rows)
    if len(cells.rows) < (expected := _rows_of(settings, "num_samples")):
        warn(
            f"{text.path} has {len(cells.rows):,} of the {expected:,} draws that Stan was asked "
            "for: the run is unfinished, or the file is cut short."
        )
    if cells.words:
        column, words = next(iter(cells.words.items()))
        raise InputError(
            f"{text.path}: column {dialect.names[column]!r} holds {words[0]!r}, not numbers."
        )
    kept = [column for column, name in enumerate(dialect.names) if name]
    names = [dialect.names[column] for column in kept]
    return Chain(text.path, names, cells.values[:, kept], declared=True)


def _rows_of(settings: dict[str, str], name: str) -> int:
    """How many rows a count of iterations leaves after thinning."""
    count, thin = settings.get(name, ""), settings.get("thin", "1")
    return -(-int(count) // max(1, int(thin))) if count.isdecimal() and thin.isdecimal() else 0


def _warmup_rows(text: Text, settings: dict[str, str], rows: np.ndarray) -> int:
    for number, comment in text.comments.items():
        if comment.startswith("Adaptation terminated"):
            before = int(np.searchsorted(text.numbers, number)) - int(rows[0])
            # Without adaptation, some versions write this line above the warm-up.
            if before > 0:
                return before
            if len(rows) <= _rows_of(settings, "num_samples"):
                return 0
    if settings.get("save_warmup") not in ("1", "true"):
        return 0
    finished = any(comment.startswith("Elapsed Time") for comment in text.comments.values())
    if settings.get("algorithm") == "fixed_param" or (
        finished and len(rows) == _rows_of(settings, "num_samples")
    ):
        return 0
    return _rows_of(settings, "num_warmup") or _rows_of(settings, "warmup")
