"""Labels as they stand between the brackets of a column's name: percent-encoded, if need be."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any
from urllib.parse import quote, unquote

_UNFIT = re.compile(r"""[][,"]|^\s|\s$""")
_EMPTY = "''"


def encoded(texts: Sequence[str]) -> list[str]:
    """An axis' labels, all encoded if any would break a name or be taken for an encoded one."""
    fit = all(text and text.isprintable() and not _UNFIT.search(text) for text in texts)
    return list(texts) if fit and decoded(texts) == list(texts) else [*map(_encode, texts)]


def decoded(labels: Sequence[Any]) -> list[Any]:
    """The labels that `encoded` was given. Those that it cannot have made stay as they are."""
    texts = [str(label) for label in labels]
    try:
        plain = ["" if text == _EMPTY else unquote(text, errors="surrogatepass") for text in texts]
    except UnicodeError:
        return list(labels)
    return plain if plain != texts and [*map(_encode, plain)] == texts else list(labels)


def _encode(text: str) -> str:
    def escape(characters: str) -> str:
        return quote(characters, errors="surrogatepass")

    if text in ("", _EMPTY):
        return escape(text) or _EMPTY
    text = "".join(c if c.isprintable() and c != "%" else escape(c) for c in text)
    return _UNFIT.sub(lambda match: escape(match[0]), text)
