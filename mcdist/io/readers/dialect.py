"""Finding how a table is laid out: its separator, its header, and where its numbers begin."""

from __future__ import annotations

import csv
import re
import statistics
from dataclasses import dataclass

from mcdist.errors import InputError
from mcdist.io.readers.text import Text, is_number

SEPARATORS = ("\t", ";", "|", ",", " ")
_SPACED_FIELD = re.compile(r'"([^"]*)"|([^ \t]+)')
_DECIMAL_COMMA = re.compile(r"\s*[-+\u2212]?\d+(,\d+)?([eE][-+]?\d+)?\s*")
_DECIMAL = re.compile(r"(?:^|\s)[-+(]?\d+[.,]\d+[-)%]?$")
_NO_NAME = re.compile(r"[^\w.$\\]|\d|.*\s[-+]?\d+[.,]\d")
_SAMPLE = 9  # lines
_WIDEST = 2000  # characters of a line that are enough to tell its separator


@dataclass(frozen=True)
class Dialect:
    separator: str  # " " stands for any run of spaces and tabs
    names: list[str] | None  # one a column, "" where it has none; None without a header
    width: int
    first: int  # the index of the first line of numbers


def split(line: str, separator: str) -> list[str]:
    """The fields of a line."""
    if separator == " ":
        return [quoted or bare for quoted, bare in _SPACED_FIELD.findall(line)]
    if '"' not in line:
        return line.split(separator)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]


def find_dialect(text: Text) -> Dialect:
    """Judge by the body of the table, since anything may stand above it and below it."""
    lines = text.lines
    body = lines[len(lines) // 2 : -1] if len(lines) > 6 else lines[-2:]
    sample = body[:: max(1, len(body) // _SAMPLE)]
    sample = [line for line in sample if _has_numbers(line)]
    sample = sample or [line for line in lines[:100] if _has_numbers(line)][:_SAMPLE]
    if not sample:
        found = f"no row of numbers below {lines[0][:60]!r}" if lines else "it is empty"
        if not lines and text.comments:
            found = "it has only comments"
        raise InputError(f"{text.path} holds no draws: {found}.")
    separator = max(SEPARATORS, key=lambda mark: _score(sample, mark))
    rows = [split(line, separator) for line in sample]
    width = max(statistics.multimode(map(len, rows)))
    rows = [row for row in rows if len(row) == width]
    usual = statistics.median_low(_count_numbers(row) for row in rows)

    def is_row(line: str) -> bool:
        fields = [field for field in split(line, separator)[:50] if field.strip()]
        count = _count_numbers(fields)
        return count > usual / 2 or count == len(fields)

    first = next((i for i, line in enumerate(lines) if is_row(line)), 0)
    names = _header(text, first, separator, width)
    if names is None and _counts_columns(split(lines[first], separator), rows):
        names, first = None, first + 1
        if not split(lines[first - 1], separator)[0].strip():
            names = ["", *(f"x[{i}]" for i in range(width - 1))]
    if names is None:
        return Dialect(separator, None, width, first)

    named = max((i + 1 for i, name in enumerate(names) if name), default=0)
    filled = max(i + 1 for row in rows for i, field in enumerate(row) if field.strip())
    if len(names) < filled:
        if filled == named + 1 and _are_row_names(lines[first : first + 50], separator):
            names = ["", *names]
        elif separator == "," and named == 1 and all(map(_DECIMAL_COMMA.fullmatch, sample)):
            return Dialect(";", names, 1, first)
        elif separator == " " and width == 1:
            names = [" ".join(names)]
        else:
            raise _misfit(text, first, named, filled, separator)
    if named > width:
        # The rows that were sampled may be the faulty ones.
        if len(split(lines[first], separator)) != len(names):
            raise _misfit(text, first, named, width, separator)
        width = len(names)
    return Dialect(separator, (names + [""] * width)[:width], width, first)


def _has_numbers(line: str) -> bool:
    return any(map(is_number, re.split(r"[\t;|, ]+", line[:_WIDEST])))


def _count_numbers(fields: list[str]) -> int:
    return sum(map(is_number, fields[:50]))


def _score(sample: list[str], separator: str) -> tuple[bool, float, bool]:
    """Whether a separator parts the lines, and the share of fields that it leaves as numbers."""
    rows = [split(line[:_WIDEST], separator)[:50] for line in sample]
    fields = [field for row in rows for field in row if field.strip()]
    share = sum(map(is_number, fields)) / max(1, len(fields))
    parts = share > 0 and 2 * sum(len(row) > 1 for row in rows) >= len(rows)
    return parts, round(share, 1), share == 1


def split_names(line: str, separator: str) -> list[str]:
    """A header's names. A separator within brackets, as in an unquoted y[1,2], parts nothing."""
    names: list[str] = []
    for field in split(line, separator):
        last = names[-1].replace("\x1b[", "") if names else ""  # an escape opens no bracket
        if last.count("[") > last.count("]") and "]" in line:
            names[-1] += separator + field
        else:
            names.append(field)
    return [" ".join(name.replace("\u200b", "").split()).strip("'\"") for name in names]


def _header(text: Text, first: int, separator: str, width: int) -> list[str] | None:
    """The names on the line above the numbers. Lines further up are titles."""
    if first == 0:
        # numpy.savetxt writes its header as a comment.
        above = [line for number, line in text.comments.items() if number < text.numbers[0]]
        for mark in (separator, ",", " ") if above else ():
            names = split_names(above[-1], mark)
            if len(names) == width and not _count_numbers(names):
                return names
        return None
    names = split_names(text.lines[first - 1], separator)
    if width == 1 and not any(mark in text.lines[first - 1] for mark in ",;\t"):
        names = [" ".join(names)]
    upper = []
    if first > 1 and text.numbers[first - 1] - text.numbers[first - 2] == 1:
        upper = split_names(text.lines[first - 2], separator)
    below_names = len(upper) == width and all(upper[1:]) and upper != names
    # A title can have as many fields as a narrow table has, or one parted by spaces.
    sure = separator != " " and (width > 2 or (width == 2 and " " not in "".join(upper)))
    if (below_names and (sure or any(map(_NO_NAME.match, names)))) or all(
        map(_DECIMAL.search, names)
    ):
        raise InputError(
            f"{text.where(first - 1)}: {text.lines[first - 1][:60]!r} is a second header row, "
            "or a row that is not numbers. Keep one row of names above the draws."
        )
    return names


def _counts_columns(fields: list[str], rows: list[list[str]]) -> bool:
    """Whether a line is the header 0, 1, 2... that pandas gives to columns without names."""
    cells = [field.strip() for field in fields]
    unnamed = not cells[0]
    whole = all(field.strip().isdigit() for row in rows for field in row)
    return cells[unnamed:] == [str(i) for i in range(len(cells) - unnamed)] and (
        unnamed or not whole
    )


def _are_row_names(lines: list[str], separator: str) -> bool:
    """Whether the first field of these lines is what R's write.table puts there."""
    cells = [split(line, separator)[0].strip() for line in lines]
    if len(set(cells)) < len(cells):
        return False
    if all(cell.isascii() and cell.isdigit() for cell in cells):
        return sorted(cells, key=int) == cells
    return not any(map(is_number, cells))


def _misfit(text: Text, first: int, names: int, fields: int, separator: str) -> InputError:
    hint = "Give every column a name in the row above the numbers, with the same separator."
    if separator == "," and fields > names:
        hint += " If the numbers have decimal commas, save the file with semicolons between them."
    return InputError(
        f"{text.where(max(first - 1, 0))}: the header has {names} "
        f"name{'s' * (names != 1)}, but the rows below have {fields} fields. {hint}"
    )
