"""The report: one HTML page that needs nothing else, with the verdict first."""

from __future__ import annotations

import base64
import functools
import hashlib
import html
import os
from collections.abc import Callable, Iterator, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import pandas as pd

from mcdist._version import __version__
from mcdist.analysis.checks.check import check
from mcdist.analysis.draws.inputs import as_dataset, chain_lengths, record_of
from mcdist.analysis.estimators.base import MIN_ESS
from mcdist.analysis.findings import Finding, Report, listed, printable
from mcdist.analysis.modes.missing_mass import described
from mcdist.analysis.modes.survey import survey
from mcdist.analysis.modes.verdict import with_modes
from mcdist.analysis.results.display import rounded
from mcdist.analysis.results.result import heading
from mcdist.errors import InputError
from mcdist.io.files import write
from mcdist.io.store.access import as_path
from mcdist.plot.gallery import Exhibit, exhibits, problem_rows, row_keys
from mcdist.plot.panels import Names, brief, settings
from mcdist.records.kinds import LOG_WEIGHT

MOST_ROWS = 5000
_SPELT_OUT, _LISTED = 2, 200  # findings of one code: shown at once, and on request
_MEANINGS = {
    "sd": "the spread of one draw",
    "mcse": "the Monte Carlo error of the mean",
    "ci_low, ci_high": "a 95% interval for the mean, not for a draw",
    "ess_bulk, ess_tail": "how many independent draws these are worth",
    "rhat": "near 1 when the chains agree",
}


def report(
    x: Any,
    path: str | os.PathLike[str],
    var_names: Names = None,
    *,
    title: str = "mcdist report",
    min_ess: float = MIN_ESS,
    logp: Callable[..., Any] | None = None,
    search: Any = None,
    nan: str = "propagate",
) -> Report:
    """Write one HTML page: the verdict, what to do, pictures of the worst rows, and the summary.

    The page makes no requests, so it can be mailed or read offline. Its table holds up to 5,000
    rows, those with problems first. Without Matplotlib it has all but the pictures.

    Parameters
    ----------
    x : Result or draws
        In any form that `mcdist.check` takes.
    path : path
        It must end in ``.html``. A file that is there is replaced.
    var_names, min_ess, nan
        As for `mcdist.check`.
    title : str
        What the page is called, under its verdict.
    logp : function, optional
        The log density, as for `mcdist.missing_mass`, to show the modes' true weights.
    search : Result, optional
        As for `mcdist.missing_mass`. The page then shows the modes that no chain reached, and
        they are a problem in the verdict if they hold over 0.1% of the mass.

    Returns
    -------
    Report
        That of `mcdist.check`, with any findings on modes.

    Examples
    --------
    >>> import numpy as np, mcdist, tempfile
    >>> draws = np.random.default_rng(1).normal(size=(4, 500))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mcdist.plot.report(draws, f"{folder}/report.html").ok
    True
    """
    target = page_path(path)
    found = check(x, var_names, min_ess=min_ess, nan=nan)
    modes = None if logp is None and search is None else survey(x, logp, None, None, search)
    if modes is not None:
        found = with_modes(found, described(x, modes, quiet=True))
    sweep = record.spec.sweep if (record := record_of(x)) else {}
    style, script = (
        files(__package__).joinpath(name).read_text("utf-8") for name in ("page.css", "page.js")
    )
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
    policy += f"script-src 'sha256-{digest}'"
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<link rel="icon" href="data:,"><title>{_text(title)}</title>',
        f"<style>{style}</style></head><body>",
        _banner(found),
        f"<p><b>{_text(title)}</b> &middot; {_text(describe(x))}</p></header>",
        *_findings(found, sweep),
        *_pictures(exhibits(x, found, modes)),
        *_table(found, sweep),
        *_footer(x),
        f"<script>{script}</script></body></html>\n",
    ]
    try:
        write(target, "\n".join(parts).encode())
    except OSError as error:
        raise InputError(f"{target} cannot be written: {error.strerror}.") from None
    return found


def page_path(path: str | os.PathLike[str]) -> Path:
    """Where to write. The suffix keeps a slip from replacing a file of draws."""
    target = as_path(path)
    if target.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report's name must end in .html, unlike {str(path)!r}.")
    if not target.parent.is_dir():
        raise InputError(f"The folder {target.parent} does not exist. Make it first.")
    return target


def describe(x: Any) -> str:
    """How many chains and draws there are."""
    if record_of(x) is not None:
        return heading(x)
    draws = as_dataset(x, weighted=True)
    lengths = chain_lengths(draws)
    if LOG_WEIGHT in draws.coords:
        return f"a weighted sample of {lengths.sum():,} draws"
    span = dict.fromkeys(f"{length:,}" for length in (lengths.min(), lengths.max()))
    return f"{len(lengths):,} chain{'s' * (len(lengths) != 1)} x {' to '.join(span)} draws"


def _text(value: object) -> str:
    return html.escape(printable(str(value)))


def _banner(found: Report) -> str:
    """Green is for a finished run without problems."""
    look, words = "good" if found.ok else "bad", found.verdict
    if found.ok and any(finding.code == "unfinished" for finding in found.findings):
        look, words = "partial", "UNFINISHED: no problems found so far."
    return f'<header class="{look}"><h1>{_text(words)}</h1>'


def _where(finding: Finding, sweep: dict[str, Any]) -> str:
    return " at ".join(filter(None, [finding.variable, settings(finding.cell, sweep)]))


def _findings(found: Report, sweep: dict[str, Any]) -> Iterator[str]:
    groups: dict[tuple[str, bool], list[Finding]] = {}
    for finding in found.findings:
        groups.setdefault((finding.code, finding.note), []).append(finding)
    if groups:
        yield f"<h2>{'Notes' if found.ok else 'What is wrong, and what to do'}</h2>"
    for (code, note), group in groups.items():
        count = f" &times; {len(group):,}" * (len(group) > 1)
        yield f'<section class="finding {"note" if note else "bad"}">'
        yield f"<h3>{'note: ' * note}{_text(code)}{count}</h3><div>"
        yield from (_finding(finding, sweep) for finding in group[:_SPELT_OUT])
        if rest := group[_SPELT_OUT:]:
            names = listed([_where(f, sweep) or "another" for f in rest[:5]] + rest[5:])
            yield f"<details><summary>Likewise {_text(names)}</summary>"
            yield from (_finding(finding, sweep) for finding in rest[:_LISTED])
            if len(rest) > _LISTED:
                yield f"<p>The table marks the other {len(rest) - _LISTED:,}.</p>"
            yield "</details>"
        yield "</div></section>"


def _finding(finding: Finding, sweep: dict[str, Any]) -> str:
    where = f"<b>{_text(_where(finding, sweep))}</b>: " if finding.where else ""
    return f"<p>{where}{_text(finding.message)}</p>"


def _pictures(shown: Sequence[Exhibit]) -> Iterator[str]:
    yield "<h2>Pictures</h2>" if shown else ""
    for exhibit in shown:
        yield "<figure><figcaption>"
        yield f"<b>{_text(exhibit.title)}</b> {_text(exhibit.caption)}</figcaption>"
        if exhibit.png:
            source = f"data:image/png;base64,{base64.b64encode(exhibit.png).decode()}"
            yield f'<img alt="Pictures of {_text(exhibit.title)}" src="{source}">'
        yield "</figure>"


def _table(found: Report, sweep: dict[str, Any]) -> Iterator[str]:
    table = found.table
    keys = row_keys(table)
    codes: list[dict[str, None]] = [{} for _ in keys]
    for row, code in problem_rows(found):
        codes[row][code] = None
    problems = [", ".join(each) for each in codes]
    order = sorted(range(len(table)), key=lambda row: not problems[row])[:MOST_ROWS]
    label = functools.cache(lambda name, value: brief(value, sweep.get(name, ())))
    flagged = sum(map(bool, problems))

    lead = f"{len(table):,} row{'s' * (len(table) != 1)}"
    lead += f"; the {flagged:,} with problems come first" * (0 < flagged < len(table))
    lead += f". Only the first {MOST_ROWS:,} are here" * (len(table) > MOST_ROWS)
    yield f'<h2>Estimates</h2><p class="lead">{lead}.'
    yield '<input id="filter" type="search" placeholder="Filter rows" aria-label="Filter" hidden>'
    yield "</p>"
    heads = [f'<th class="word">{_text(name)}</th>' for name in table.index.names]
    heads += [f"<th>{_text(name)}</th>" for name in table.columns]
    heads += ['<th class="word">problems</th>'] * bool(flagged)
    yield f'<div class="scroll"><table><thead><tr>{"".join(heads)}</tr></thead><tbody>'
    for row, numbers in zip(order, _numbers(table.iloc[order]), strict=True):
        pairs = zip(table.index.names, keys[row], strict=True)
        cells = [f'<td class="word">{_text(label(*pair))}</td>' for pair in pairs]
        cells += [f"<td>{_text(number)}</td>" for number in numbers]
        cells += [f'<td class="word">{_text(problems[row])}</td>'] * bool(flagged)
        yield ('<tr class="bad">' if problems[row] else "<tr>") + "".join(cells) + "</tr>"
    meanings = [
        f"<b>{name}</b>: {text}." for name, text in _MEANINGS.items() if name.split(",")[0] in table
    ]
    yield f'</tbody></table></div><p class="small">{" ".join(meanings)}</p>'


def _numbers(table: pd.DataFrame) -> list[list[Any]]:
    return [["\u2013" if v == "nan" else v for v in row] for row in rounded(table).values.tolist()]


def _footer(x: Any) -> Iterator[str]:
    record = record_of(x)
    independent = record is not None and record.spec.kind == "iid"
    unseen = "an event too rare to have been drawn" if independent else "a mode that no chain found"
    yield f'<footer class="small"><p>No check can see {unseen}, or a mistake in'
    yield f"the model. Written by mcdist {_text(__version__)}.</p>"
    if record is not None:
        versions = (record.notes.get("versions") or {}).items()
        made = ", ".join(f"{k} {v}" for k, v in versions if (k, v) != ("mcdist", __version__))
        made = made and f"Run with {made}."
        yield f"<p>Generator {_text(record.spec.rng)}. {_text(made)}</p>"
    elif notes := getattr(x, "encoding", None):
        if notes.get("from_one"):
            yield "<p>Indices count from 0, though the files count from 1.</p>"
        if len(set(sources := notes.get("sources", ()))) == len(sources) > 1:
            names = (
                f"chain {c}: {Path(s).name}" for c, s in zip(x.chain.values, sources, strict=False)
            )
            yield f"<p>{_text(listed(names, 32))}.</p>" * (len(sources) == x.sizes["chain"])
    yield "</footer>"
