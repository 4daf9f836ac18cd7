"""What a check finds, and the report that gathers it."""

from __future__ import annotations

import dataclasses
import html
import math
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from mcdist.analysis.codes import lookup

if TYPE_CHECKING:
    import pandas as pd

_SHOWN = 3  # findings of one code that a printed report spells out


@dataclass(frozen=True)
class Finding:
    """One thing that a check has to say.

    Attributes
    ----------
    code : str
        A stable name for the kind of finding, such as ``"low_ess"``.
    variable : str or None
        The summary's row that it concerns, such as ``"theta[2]"``; None for the whole run.
    message : str
        The evidence, and what to do.
    note : bool
        True if it is only for information, and leaves the report `ok`.
    cell : dict
        The values of the swept parameters where it was found; empty without a sweep.

    Examples
    --------
    The last of these chains is apart from the others.

    >>> import numpy as np, mcdist
    >>> draws = np.random.default_rng(1).normal([[0], [0], [0], [3]], 1, (4, 1000))
    >>> finding = mcdist.check({"mu": draws}).problems[0]
    >>> finding.code, finding.variable, finding.note
    ('chains_disagree', 'mu', False)
    """

    code: str
    variable: str | None
    message: str
    note: bool = False
    cell: dict[str, Any] = field(default_factory=dict, hash=False)

    @property
    def where(self) -> str:
        """The variable and the cell, in words; empty for the whole run."""
        cell = ", ".join(f"{name}={value}" for name, value in self.cell.items())
        return printable(" at ".join(filter(None, [self.variable, cell])))

    def __str__(self) -> str:
        return ": ".join(filter(None, [self.where, printable(self.message)]))


def printable(text: str, *, lines: bool = False) -> str:
    """Text with its control characters spelt out, so that none reaches a terminal.

    White space becomes spaces. With `lines`, line feeds stay and the rest of it is spelt out too.
    """

    def shown(c: str) -> str:
        if c.isprintable() or (lines and c == "\n"):
            return c
        return " " if c.isspace() and not lines else repr(c)[1:-1]

    return "".join(map(shown, text))


def about(count: float) -> str:
    """A count to two figures, rounded up: 12,345 is "13,000"."""
    if not count < 1e15:
        return f"{count:.1e}"
    unit = 10 ** max(0, math.floor(math.log10(max(count, 1))) - 1)
    return f"{math.ceil(count / unit) * unit:,}"


def listed(names: Iterable[Any], most: int = 5, separator: str = "") -> str:
    """The first few names, and how many more there are. A `separator` precedes that too."""
    words = [str(name) for name in names]
    more = f"{separator or ' '}and {len(words) - most:,} more" if len(words) > most else ""
    return (separator or ", ").join(words[:most]) + more


def in_order(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """Problems before notes, and causes before consequences; otherwise as they came."""
    return tuple(sorted(findings, key=lambda f: (f.note, lookup(f.code).rank)))


@dataclass(frozen=True, eq=False)
class Report:
    """The outcome of `mcdist.check`. It is true if it is `ok`.

    Attributes
    ----------
    findings : tuple of Finding
        Problems first, then notes.
    table : pandas.DataFrame
        The summary, which the check computes on its way.

    Examples
    --------
    >>> import numpy as np, mcdist
    >>> draws = np.random.default_rng(1).normal(size=(4, 1000))
    >>> report = mcdist.check(draws)
    >>> report.ok, report.verdict
    (True, 'OK: no problems found.')
    >>> short = mcdist.check(draws[:, :50])
    >>> bool(short), [finding.code for finding in short.problems]
    (False, ['low_ess'])
    """

    findings: tuple[Finding, ...]
    table: pd.DataFrame

    @property
    def ok(self) -> bool:
        """Whether there are no problems. Notes do not count."""
        return not self.problems

    @property
    def problems(self) -> tuple[Finding, ...]:
        """The findings that are not notes."""
        return tuple(finding for finding in self.findings if not finding.note)

    @property
    def verdict(self) -> str:
        """The outcome in one line."""
        if self.ok:
            notes = len(self.findings)
            return "OK: no problems found" + (
                f" ({notes:,} note{'s' * (notes > 1)})." if notes else "."
            )
        parts = []
        for group in _groups(self.problems):
            title = lookup(group[0].code).title
            names = dict.fromkeys(printable(f.variable) for f in group if f.variable)
            parts.append(f"{title} ({listed(names, 2)})" if names else title)
        return f"NOT OK: {'; '.join(parts[:3])}{'; and more' * (len(parts) > 3)}."

    def to_dict(self) -> dict[str, Any]:
        """The entries ``ok``, ``verdict`` and ``findings``, a list of dicts, ready for JSON."""
        findings = [dataclasses.asdict(finding) for finding in self.findings]
        return {"ok": self.ok, "verdict": self.verdict, "findings": findings}

    def __bool__(self) -> bool:
        return self.ok

    def _lines(self) -> Iterable[tuple[str, str]]:
        """Each line's label and text, with long runs of one code cut short."""
        for group in _groups(self.findings):
            label = f"note: {group[0].code}" if group[0].note else group[0].code
            shown = len(group) if len(group) <= _SHOWN else _SHOWN - 1
            yield from ((label, str(finding)) for finding in group[:shown])
            if rest := group[shown:]:
                yield label, f"Likewise {listed((f.where or 'another' for f in rest), 8)}."

    def __repr__(self) -> str:
        lines = [
            textwrap.fill(
                f"- [{label}] {text}", 100, subsequent_indent="  ", break_on_hyphens=False
            )
            for label, text in self._lines()
        ]
        return "\n".join([self.verdict, *lines])

    def _repr_html_(self) -> str:
        items = "".join(
            f"<li><code>{html.escape(label)}</code> {html.escape(text)}</li>"
            for label, text in self._lines()
        )
        colour = "#2e8b57" if self.ok else "#d1453b"
        return (
            f'<div style="border-left: 4px solid {colour}; padding-left: 0.8em">'
            f"<strong>{html.escape(self.verdict)}</strong><ul>{items}</ul></div>"
        )


def _groups(findings: Iterable[Finding]) -> list[list[Finding]]:
    groups: dict[tuple[str, bool], list[Finding]] = {}
    for finding in findings:
        groups.setdefault((finding.code, finding.note), []).append(finding)
    return list(groups.values())
