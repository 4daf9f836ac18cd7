"""CODA, from JAGS and BUGS: an index says which lines of each chain's file hold each variable."""

from __future__ import annotations

import functools
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mcdist.errors import InputError, warn
from mcdist.io.readers.cells import read_cells
from mcdist.io.readers.columns import Chain
from mcdist.io.readers.dialect import find_dialect
from mcdist.io.readers.text import Text, natural, read_text

_PACKED = r"(?:\.(?:gz|bz2|xz))?"
_INDEX_NAME = re.compile(rf"(.*?)[._-]?(?:index(?:\.txt)?|\.ind){_PACKED}", re.IGNORECASE)
_CHAIN_NAME = rf"[._-]?(?:(?:chain)?[._-]?\d+(?:\.txt|\.out)?|chain\.txt|\.out){_PACKED}"
_ENTRY = re.compile(r'\s*"?([^\d\s"].*?)"?[\s,;]+([0-9]+)[\s,;]+([0-9]+)[\s,;]*')


def is_index(path: Path) -> bool:
    """Whether a file has an index's name and chains beside it, or reads like an index."""
    if not path.is_file():
        return False
    named = _INDEX_NAME.fullmatch(path.name)
    if named and any(_belongs(other, path) for other in path.parent.iterdir()):
        return True
    if not named and (path.stat().st_size > 2**16 or path.suffix.lower() not in (".txt", "")):
        return False
    try:
        lines = read_text(path).lines
    except InputError:
        return False
    entries = [_ENTRY.fullmatch(line) for line in lines]
    return bool(entries) and all(entry and int(entry[2]) <= int(entry[3]) for entry in entries)


def _belongs(chain: Path, index: Path) -> bool:
    named = _INDEX_NAME.fullmatch(index.name)
    return bool(named and re.fullmatch(re.escape(named[1]) + _CHAIN_NAME, chain.name, re.I))


def chains_of(index: Path) -> list[Path]:
    """The chain files beside an index, whatever their numbers."""
    found = [path for path in index.parent.iterdir() if _belongs(path, index)]
    if not found:
        raise InputError(
            f"{index} is a CODA index, but no chain file is named after it, as CODAchain1.txt is "
            "after CODAindex.txt. Pass the index and its chain files together."
        )
    return sorted(found, key=natural)


def index_of(chain: Path) -> Path | None:
    """The index beside a file, if the file is named as one of its chains."""
    if not re.fullmatch(".*" + _CHAIN_NAME, chain.name, re.IGNORECASE):
        return None
    found = [path for path in chain.parent.glob("*[iI][nN][dD]*") if _belongs(chain, path)]
    return max(found, key=lambda path: len(path.name), default=None)


def read_coda(index: Path, paths: Sequence[Path]) -> list[Chain]:
    """A chain for each of `paths`."""
    spans = _read_index(read_text(index))
    return [_read_chain(read_text(path), index, spans) for path in paths]


def _read_index(text: Text) -> list[tuple[str, slice]]:
    spans = []
    for row, line in enumerate(text.lines):
        entry = _ENTRY.fullmatch(line)
        if entry is None or not 0 < int(entry[2]) <= int(entry[3]):
            raise InputError(
                f"{text.where(row)}: {line[:60]!r} is not a line of a CODA index, which holds a "
                "name, its first line and its last line."
            )
        spans.append((entry[1], slice(int(entry[2]) - 1, int(entry[3]))))
    if not spans:
        raise InputError(f"The CODA index {text.path} is empty. Monitor at least one variable.")
    return spans


def _read_chain(text: Text, index: Path, spans: list[tuple[str, slice]]) -> Chain:
    dialect = find_dialect(text)
    cells = read_cells(text, dialect, np.arange(dialect.first, len(text.lines)))
    if cells.words or dialect.width < 2 or not np.isnan(cells.values[:, 2:]).all():
        raise InputError(
            f"{text.path} is not a chain of the CODA index {index}: each of its lines should "
            "hold an iteration and a value."
        )
    iterations, values = cells.values.T[:2]
    total = max(span.stop for _, span in spans)
    counts = (
        f"{text.path} has {len(values):,} lines of draws, but its index {index} lists {total:,}"
    )
    if len(values) > total:
        raise InputError(f"{counts}. The index is cut short, or is from another run.")
    for name, span in spans:
        if span.start >= len(values):
            raise InputError(f"{counts}. The file is cut short before {name!r}.")
        if len(back := np.flatnonzero(~(np.diff(iterations[span]) > 0))):
            raise InputError(
                f"{text.where(cells.rows[span][back[0] + 1])}: the iterations of {name!r} start "
                f"again. Lines are missing, or the index {index} is from another run."
            )

    shared = iterations[spans[0][1]]
    if all(np.array_equal(iterations[span], shared) for _, span in spans):
        columns = [values[span] for _, span in spans]
    else:
        shared = functools.reduce(np.intersect1d, (iterations[span] for _, span in spans))
        if not len(shared):
            raise InputError(
                f"The variables in {text.path} share no iteration. Monitor them together."
            )
        columns = [values[span][np.isin(iterations[span], shared)] for _, span in spans]
    kept = f"Only the {len(shared):,} iterations that all its variables have were kept."
    if len(values) < total:
        warn(f"{counts}: it is cut short. {kept}")
    elif any(span.stop - span.start > len(shared) for _, span in spans):
        warn(f"The variables in {text.path} were monitored at different iterations. {kept}")
    return Chain(text.path, [name for name, _ in spans], np.column_stack(columns), declared=True)
