"""Chains as GetDist reads them: rows of a weight, -log(posterior) and the parameters.

CosmoMC, MontePython, MultiNest and PolyChord write these, with no header. The names are in a file
`<root>.paramnames` beside them.
"""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from mcdist.errors import InputError
from mcdist.io.readers.cells import read_cells
from mcdist.io.readers.columns import Chain
from mcdist.io.readers.dialect import Dialect, find_dialect
from mcdist.io.readers.text import Text, is_number, read_text

_ENDING = re.compile(r"[._]\d+$|_equal_weights$")


def names_file(text: Text) -> Path | None:
    """The `.paramnames` of a table that has no row of names."""
    stem = Path(re.sub(r"\.(gz|bz2|xz)$", "", text.path.name)).stem
    root = _ENDING.sub("", stem)
    files = (text.path.with_name(f"{name}.paramnames") for name in (stem, root, root.rstrip("_")))
    found = next((file for file in files if file.is_file()), None)
    return found if found and (_is_plain(text) or find_dialect(text).names is None) else None


def _is_plain(text: Text) -> bool:
    fields = text.lines[0].split() if text.lines else []
    return len(fields) > 2 and all(map(is_number, fields))


def read_getdist(text: Text) -> list[Chain]:
    """The one chain in a file, with its weights still a column."""
    file = names_file(text)
    assert file is not None
    # A line is a name, with a star if it is derived, and then a label in LaTeX.
    given = [line.split()[0].rstrip("*") for line in read_text(file).lines]
    names = ["multiplicity" if "weight" in given else "weight", "minuslogpost", *given]
    found = Dialect(" ", None, len(text.lines[0].split()), 0)
    found = found if _is_plain(text) else find_dialect(text)
    cells = read_cells(text, found, np.arange(found.first, len(text.lines)))
    values, extra = np.split(cells.values, [len(names)], axis=1)
    if values.shape[1] < len(names) or cells.words or not np.isnan(extra).all():
        raise InputError(
            f"{text.path} has {found.width} columns, but {file} names {len(given)} parameters, "
            f"which with the weight and the likelihood make {len(names)} columns of numbers. "
            "Put this run's own .paramnames beside it."
        )
    return [Chain(text.path, names, values)]
