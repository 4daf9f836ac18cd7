"""Text files as people save them: compression, encodings, line ends, and ways to spell a number."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from mcdist.errors import InputError

_UNPACKERS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh9": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
_MARKS = {  # UTF-32's mark begins with UTF-16's, so it comes first.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PICKLE = "not a text file but a pickle, which can run code when it is read. Save plain arrays"
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive. Save the sheet as CSV, or unpack the archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"\x93NUMPY": "a NumPy array that is compressed or piped. Pass the file itself",
    b"\x80\x04\x95": _PICKLE,
    b"\x80\x05\x95": _PICKLE,
    b"PAR1": "a Parquet file that is compressed or piped. Pass the file itself",
}

# A spreadsheet's error values begin with # too, and must not pass for comments.
_COMMENT = re.compile(r"""[\s"]*#(?!N/A|DIV/0|NUM!|VALUE!|REF!|NAME\?|NULL!|#+(?:[,;\t]\S))""")
_FILLER = " \t\xa0,;|\"'"

MISSING = frozenset({"", "na", "n/a", "nan", "-nan", "+nan", "null", "none", "missing", "<na>"})
WORDS = {"true": "1", "false": "0", "\u221e": "inf", "-\u221e": "-inf"} | dict.fromkeys(
    MISSING, "nan"
)
_SPELLING = str.maketrans({"\u2212": "-", "\u2013": "-", "\u200b": None, "\u200e": None})
_SPACED = re.compile(r"(?<=\d)[ \xa0\u202f\u2009'\u2019](?=\d{3}(?!\d))")
_FORTRAN = re.compile(r"(?<=[\d.])d(?=[-+]?\d+$)")
_NUMBER = re.compile(r"[-+]?(?:(?:\d[\d.,]*|[.,]\d+)(?<!,)(?:e[-+]?\d+)?|inf|infinity)|nan")


@dataclass(frozen=True)
class Text:
    """A file's lines without their ends, parted into content and comments. Blank ones are gone."""

    path: Path
    lines: list[str]
    numbers: list[int]  # of each of `lines` in the file, from 1
    comments: dict[int, str]  # by line number, without the #
    unended: bool  # the last of `lines` ends the file, with no line end
    guessed: bool  # the encoding is a guess

    def where(self, index: int) -> str:
        return f"{self.path}, line {self.numbers[index]}"


def read_text(path: Path) -> Text:
    """The lines of a text file, which may be compressed."""
    content, guessed = _decode(path, _unpack(path))
    content = content.rstrip("\0\x1a")  # left by a crash, and by DOS
    if "\0" in content:
        raise InputError(
            f"{path} is not a text file, netCDF or Zarr, or it is damaged. Save it as CSV."
        )
    if "\r" in content:
        content = re.sub(r"\r+\n?", "\n", content)
    every = content.replace("\ufeff", "").split("\n")
    lines, numbers, comments = [], [], {}
    for number, line in enumerate(every, 1):
        if "#" in line and (mark := _COMMENT.match(line)):
            comments[number] = line[mark.end() :].strip()
        elif line.strip(_FILLER) or line == '""':  # pandas writes a lone NaN so
            lines.append(line)
            numbers.append(number)
    return Text(path, lines, numbers, comments, numbers[-1:] == [len(every)], guessed)


def _unpack(path: Path) -> bytes:
    data = path.read_bytes()
    for magic, unpack in _UNPACKERS.items():
        if data.startswith(magic):
            try:
                data = unpack(data)
            except (EOFError, OSError, ValueError, lzma.LZMAError, zlib.error) as error:
                raise InputError(
                    f"{path} is compressed, and cut short or damaged ({error}). Copy it again."
                ) from None
    for magic, kind in _NOT_TEXT.items():
        if data.startswith(magic):
            raise InputError(f"{path} is {kind}.")
    return data


def _decode(path: Path, data: bytes) -> tuple[str, bool]:
    """The text, and whether its encoding had to be guessed."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    even, odd = data[0:400:2], data[1:400:2]
    for zeros, others, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if encoding is None and zeros.count(0) > 0.8 * len(zeros) and not others.count(0):
            encoding = name
    if encoding is not None:
        # A file cut short may end in half a character.
        return codecs.getincrementaldecoder(encoding)("replace").decode(data), False
    try:
        return data.decode(), False
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace"), True


def spelling(cell: str) -> str:
    """A cell as Python would spell it, apart from its decimal and thousands marks."""
    cell = cell.translate(_SPELLING).strip().strip("'\"").strip().lower()
    return WORDS.get(cell) or _FORTRAN.sub("e", _SPACED.sub("", cell))


def is_number(cell: str) -> bool:
    """Whether a cell holds a number, a truth value, or a word for a missing number."""
    return bool(cell.strip()) and _NUMBER.fullmatch(spelling(cell)) is not None


def natural(name: object) -> list[tuple[int, str]]:
    """A sort key that puts chain2 before chain10."""
    parts = re.split(r"([0-9]+)", str(name))
    return [(int(part), "") if i % 2 else (0, part) for i, part in enumerate(parts)]
