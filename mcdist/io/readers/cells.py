"""The rows of a table as numbers: quickly if they are plain, else a cell at a time."""

from __future__ import annotations

import contextlib
import io
import re
import statistics
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mcdist.errors import InputError, warn
from mcdist.io.readers.dialect import Dialect, split
from mcdist.io.readers.text import Text, is_number, spelling

_BLOCK = 250_000  # cells: one odd cell slows only its own block
# Before pandas 3.1, the default parser could be wrong in the last digits.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _OLD_PANDAS else {}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:[{other}]\d*)?")
    for mark, other in (",.", ".,")
}


@dataclass(frozen=True)
class Cells:
    values: np.ndarray  # (row, column), NaN in columns of words
    words: dict[int, list[str]]  # the columns that hold no numbers
    rows: np.ndarray  # the index of each row in `Text.lines`


def read_cells(text: Text, dialect: Dialect, rows: np.ndarray) -> Cells:
    """These lines of `text`, less the last if it was cut short."""
    if len(rows) and _cut_short(text, dialect, rows):
        rows = rows[:-1]
    if not len(rows):
        raise InputError(f"{text.path} holds no draws: it has no whole row of numbers.")
    lines = [text.lines[row] for row in rows.tolist()]
    spread = lines[:: max(1, len(lines) // 20)]
    sample = [_fields(line, dialect) for line in spread]
    sample = [fields for fields in sample if len(fields) == dialect.width]
    wordy = _wordy_columns(sample, dialect.width)
    numeric = [column for column in range(dialect.width) if column not in wordy]
    reader = _Reader(text, dialect, numeric, _decimal_mark(text, rows, dialect, numeric))

    values = np.full((len(rows), dialect.width), np.nan)
    step = max(500, _BLOCK // dialect.width)
    for start in range(0, len(rows), step):
        block = slice(start, start + step)
        found = reader.quickly(lines[block])
        values[block, numeric] = reader.slowly(rows[block]) if found is None else found
    words: dict[int, list[str]] = {column: [] for column in wordy}
    for line in lines if wordy else ():
        fields = _fields(line, dialect)
        for column in wordy:
            words[column].append(fields[column].strip())
    return Cells(values, words, rows)


def numbers_in(text: Text, dialect: Dialect, rows: list[int], columns: list[int]) -> np.ndarray:
    """These columns of these lines of `text`, shaped (row, column), with none left out."""
    at = np.array(rows)
    return _Reader(text, dialect, columns, _decimal_mark(text, at, dialect, columns)).slowly(at)


def _fields(line: str, dialect: Dialect) -> list[str]:
    """A line's fields, without empty ones beyond the table's edge."""
    fields = split(line, dialect.separator)
    while len(fields) > dialect.width and not fields[-1].strip():
        fields.pop()
    return fields


def _wordy_columns(sample: list[list[str]], width: int) -> list[int]:
    def is_word(cell: str) -> bool:
        # A number with a unit or a sign such as % is an error to report, not a label to skip.
        return not is_number(cell) and not re.fullmatch(r"\W{0,2}\d+[.,]\d+\s?\D{1,3}|\s*", cell)

    return [
        column
        for column in range(width)
        if any(is_word(fields[column]) for fields in sample[:1] + sample[-1:])
        and 2 * sum(is_word(fields[column]) for fields in sample) > len(sample)
    ]


def _cut_short(text: Text, dialect: Dialect, rows: np.ndarray) -> bool:
    """Whether to leave out the last row. Warns if so, and if there is doubt."""
    fields, where = _fields(text.lines[rows[-1]], dialect), text.where(rows[-1])
    needed = dialect.width
    if dialect.names is not None:
        needed = max((i + 1 for i, name in enumerate(dialect.names) if name), default=needed)
    if len(fields) < needed:
        warn(
            f"{where}: the last line is cut short, or is not a draw: it has {len(fields)} of "
            f"{needed} fields. It was left out."
        )
        return True
    if not text.unended or rows[-1] != len(text.lines) - 1 or len(fields) > needed:
        return False
    # With no line end, the last number may have lost digits. Those above show how many to expect.
    above = [_fields(text.lines[row], dialect)[needed - 1 : needed] for row in rows[-51:-1]]
    digits = [_digits(cell[0]) for cell in above if cell and is_number(cell[0])]
    if 2 * len(digits) <= len(above):
        return False
    last = fields[-1].strip()
    if is_number(last) and _digits(last) >= min(statistics.median_low(digits), 12):
        return False
    cut = not is_number(last) or _digits(last) < min(digits) - 1
    warn(
        f"{where}: the last line has no line end, and its last field, {last!r}, "
        + ("is cut short. The line was left out." if cut else "may be cut short. It was kept.")
    )
    return cut


def _digits(cell: str) -> int:
    return sum(map(str.isdigit, cell))


def _decimal_mark(text: Text, rows: np.ndarray, dialect: Dialect, numeric: list[int]) -> str:
    """The mark in the first number that can be read only one way."""
    lines = text.lines
    sign = '"' if dialect.separator == "," else ","
    if not any(sign in lines[row] for row in rows.tolist()):
        return "."
    doubt = None
    for row in rows.tolist():
        fields = _fields(lines[row], dialect)
        for cell in (spelling(fields[column]) for column in numeric if column < len(fields)):
            marks = [mark for mark in cell if mark in ",."]
            if not marks or not is_number(cell):
                continue
            if marks.count(marks[-1]) > 1:
                return "." if marks[-1] == "," else ","
            if not _GROUPED[marks[-1]].fullmatch(cell):
                return marks[-1]
            if marks[-1] == ",":
                doubt = doubt or f"{text.where(row)}: {cell!r}"
    if doubt:
        raise InputError(
            f"{doubt} may have a decimal comma or a thousands separator, and no other number "
            "shows which. Save the file with decimal points and no thousands separators."
        )
    return "."


@dataclass(frozen=True)
class _Reader:
    text: Text
    dialect: Dialect
    numeric: list[int]
    decimal: str

    def quickly(self, lines: list[str]) -> np.ndarray | None:
        """By pandas' C parser; None if it cannot vouch for every line."""
        separator, width = self.dialect.separator, self.dialect.width
        kinds = dict.fromkeys(range(width), str) | dict.fromkeys(self.numeric, np.float64)
        try:
            table = pd.read_csv(
                io.BytesIO("\n".join(lines).encode()),
                sep=r"\s+" if separator == " " else separator,
                decimal=self.decimal,
                header=None,
                dtype=np.float64 if len(self.numeric) == width else kinds,
                na_values=["", "NA", "NaN", "nan", "-nan"],
                keep_default_na=False,
                skipinitialspace=True,
                low_memory=False,
                **_EXACT,
            )
        except ValueError:
            return None
        if table.shape != (len(lines), width):
            return None
        # pandas refuses a row that is too long, but fills out one that is too short.
        unfilled = np.flatnonzero(table[width - 1].isna()).tolist()
        if any(len(split(lines[row], separator)) < width for row in unfilled):
            return None
        return table[self.numeric].to_numpy()

    def slowly(self, rows: np.ndarray) -> np.ndarray:
        values = np.empty((len(rows), len(self.numeric)))
        names = self.dialect.names or ["?"] * self.dialect.width
        for out, row in zip(values, rows.tolist(), strict=True):
            fields = _fields(self.text.lines[row], self.dialect)
            if len(fields) > len(names) or any(names[len(fields) :]):
                raise InputError(
                    f"{self.text.where(row)}: {self.text.lines[row][:60]!r} has {len(fields)} "
                    f"fields, but the table has {len(names)} columns. Mend or delete the line."
                )
            fields += [""] * (len(names) - len(fields))
            out[:] = [self._number(fields[column], row, column) for column in self.numeric]
        return values

    def _number(self, cell: str, row: int, column: int) -> float:
        if self.decimal == "." and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        plain, thousands = spelling(cell), "." if self.decimal == "," else ","
        problem = "is not a number"
        if thousands in plain and not _GROUPED[thousands].fullmatch(plain):
            if is_number(plain):
                problem = f"does not fit the decimal mark {self.decimal!r} of the other numbers"
        elif "_" not in plain:
            with contextlib.suppress(ValueError):
                return float(plain.replace(thousands, "").replace(",", "."))
        name = self.dialect.names[column] if self.dialect.names else ""
        raise InputError(
            f"{self.text.where(row)}: {cell.strip()[:40]!r} in column "
            f"{repr(name) if name else column + 1} {problem}. Mend or delete the line."
        )
