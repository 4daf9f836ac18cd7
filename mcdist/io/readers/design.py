"""A sweep's table of cells from a text file: a row of names, and then a row for each cell."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from pathlib import Path
from typing import Any

from mcdist.errors import InputError, warn
from mcdist.io.readers.cells import numbers_in
from mcdist.io.readers.dialect import SEPARATORS, Dialect, split, split_names
from mcdist.io.readers.text import MISSING, Text, is_number, read_text, spelling

_WHOLE = re.compile(r"[-+]?\d+")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,]\d{3})+")
_ROW_NUMBERS = ("", "Unnamed: 0")  # what pandas and R call them


def read_design(path: Path) -> list[dict[str, Any]]:
    """Each column holds integers, floats, truth values or strings."""
    try:
        text = read_text(path)
    except OSError as error:
        raise InputError(f"Cannot read the sweep {path}: {error.strerror or error}.") from None
    dialect = _dialect(text)
    names = dialect.names or []
    rows = {at: _row(text, dialect, at) for at in range(dialect.first, len(text.lines))}
    if text.guessed:
        warn(f"{path} is not UTF-8, and was read as Windows-1252. Check its accented labels.")
    columns = {i: [row[i] for row in rows.values()] for i in range(dialect.width)}
    if names[0] in _ROW_NUMBERS and all(cell.isdigit() for cell in columns[0]):
        del columns[0]
    columns = {i: cells for i, cells in columns.items() if names[i] or any(cells)}
    shown = [names[i] for i in columns]
    if "" in shown or len(set(shown)) < len(shown) or any(map(_is_figure, shown)):
        raise InputError(
            f"{text.where(dialect.first - 1)}: the first row must give each column a name of its "
            f"own, that of a parameter, but it has {shown}."
        )
    numeric = [i for i, cells in columns.items() if _is_numeric(text, names[i], cells, [*rows])]
    values: dict[int, list[Any]] = dict(columns)
    for i, found in zip(numeric, numbers_in(text, dialect, [*rows], numeric).T, strict=True):
        spelt = [*map(_ungrouped, map(spelling, columns[i]), found)]
        if all(cell.lower() in ("true", "false") for cell in columns[i]):
            values[i] = [bool(number) for number in found]
        elif all(map(_WHOLE.fullmatch, spelt)):
            values[i] = [*map(int, spelt)]
        else:
            values[i] = found.tolist()
    return [dict(zip(shown, row, strict=True)) for row in zip(*values.values(), strict=True)]


def _ungrouped(cell: str, number: float) -> str:
    """A cell without its marks, if they were read as marks of thousands."""
    return re.sub("[.,]", "", cell) if _THOUSANDS.fullmatch(cell) and abs(number) >= 1000 else cell


def _filled(line: str, separator: str) -> int:
    return sum(bool(field.strip()) for field in split(line, separator))


def _dialect(text: Text) -> Dialect:
    """The separator that parts the most lines alike, and the first line that it parts so."""
    lines = text.lines
    if len(lines) < 2:
        raise InputError(f"{text.path} needs a row of parameters' names, and a row for each cell.")
    body = lines[len(lines) // 2 :][:50]
    for separator in SEPARATORS:
        width, count = Counter(_filled(line, separator) for line in body).most_common(1)[0]
        if width < 2 or 2 * count <= len(body):
            continue
        for at, line in enumerate(lines[:-1]):
            names = split_names(line, separator)
            fields = split(lines[at + 1], separator)
            named = sum(map(bool, names)) + (not names[0] and bool(fields[0].strip()))
            if named >= width and _filled(lines[at + 1], separator) >= width - 1:
                # Words above words are a title, if a space is all that parts them.
                if separator == " " and not any(map(is_number, fields)):
                    continue
                if any(map(_is_figure, names)) and at and _filled(lines[0], separator) == 1:
                    break  # one column, with decimal commas or spaces in it
                return Dialect(separator, names, len(names), at + 1)
    # One column, to which a spreadsheet may have added empty ones.
    separator = next((mark for mark in ",\t" if lines[0].endswith(mark)), ";")
    first = next((at for at, line in enumerate(lines) if _is_figure(line.strip(",;\t"))), 1) or 1
    above = [split_names(line, separator)[0] for line in lines[:first]]
    # What stands between a name and the first figure, such as inf, is a row and not the header.
    at = next((at for at, name in enumerate(above) if name.isidentifier()), first - 1)
    return Dialect(separator, [above[at]], 1, at + 1)


def _row(text: Text, dialect: Dialect, at: int) -> list[str]:
    line = unicodedata.normalize("NFC", text.lines[at])  # so that a label has one spelling
    fields = [field.strip() for field in split(line, dialect.separator)]
    needed = max(i + 1 for i, name in enumerate(["?", *(dialect.names or [])[1:]]) if name)
    if len(fields) < needed or any(fields[dialect.width :]):
        raise InputError(
            f"{text.where(at)}: {text.lines[at][:60]!r} has {len(fields)} fields, but the table "
            f"has {needed} columns. Mend or delete the line."
        )
    return (fields + [""] * dialect.width)[: dialect.width]


def _is_figure(cell: str) -> bool:
    return is_number(cell) and any(map(str.isdigit, cell))


def _is_numeric(text: Text, name: str, cells: list[str], lines: list[int]) -> bool:
    """Whether a column holds numbers. One that mixes them with words or blanks is refused."""
    known = [is_number(cell) and cell.lower() not in MISSING for cell in cells]
    figures = any(map(_is_figure, cells))
    for cell, number, line in zip(cells, known, lines, strict=True):
        if not cell or (figures and not number):
            raise InputError(
                f"{text.where(line)}: {name!r} is {repr(cell[:40]) if cell else 'empty'}. Every "
                "row needs a value, and a column holds either numbers or words."
            )
    return all(known)
