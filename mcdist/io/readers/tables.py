"""Plain tables of draws: a file a chain, or a column that says which chain each row is from."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mcdist.errors import InputError, warn
from mcdist.io.readers.cells import Cells, read_cells
from mcdist.io.readers.cmdstan import refuse_approximations
from mcdist.io.readers.columns import Chain, are_whole
from mcdist.io.readers.dialect import Dialect, find_dialect
from mcdist.io.readers.sampler_columns import key_of
from mcdist.io.readers.side_by_side import apart
from mcdist.io.readers.text import Text, natural

# Names are compared by `key_of`.
_CHAIN = re.compile(r"chains|(mcmc)?(chain|walker)(id|no|nr|num|number|index|idx)?")
_MAYBE_CHAIN = re.compile(r"(replicate|replica|rep|run)(id|no|nr|num|number|index|idx)?")
_COUNTER = {"draw", "iteration", "iter"}
_MAYBE_COUNTER = {"step", "sample", "state", "gen", "generation", "index", "it", "i", "id", "row"}
_MAYBE_COUNTER |= {"draws", "iterations", "sweep"}
_ROW_NAMES = re.compile(r"|Unnamed: \d+|\.\.\.1")  # none; as pandas and readr fill it in
_OPEN = re.compile(r"[\t,;|] *$")
_PARAMETER = {"parameter", "variable", "param", "name"}


def read_table(text: Text) -> list[Chain]:
    """The chains in one table."""
    dialect = find_dialect(text)
    header = text.lines[dialect.first - 1] if dialect.first and dialect.names else None
    rows = np.arange(dialect.first, len(text.lines))
    repeats = np.array([line == header for line in text.lines[dialect.first :]], bool)
    cells = read_cells(text, dialect, rows[~repeats])
    names = _names(text, dialect, cells)
    refuse_approximations(text, names)
    return _chains(text, names, cells, rows[repeats])


def read_frame(path: Path, table: pd.DataFrame) -> list[Chain]:
    """The chains in a table that is already parsed. Its rows stand for lines in errors."""
    if table.empty:
        raise InputError(f"{path} holds no draws.")
    values, words = np.full(table.shape, np.nan), {}
    for column, (_, cells) in enumerate(table.items()):
        if cells.dtype.kind in "biuf" or pd.api.types.infer_dtype(cells) in ("boolean", "decimal"):
            values[:, column] = cells.to_numpy(float, na_value=np.nan)
        else:
            words[column] = ["" if cell is None or cell is np.nan else str(cell) for cell in cells]
    text = Text(path, [], list(range(1, len(table) + 1)), {}, False, False)
    rows = np.arange(len(table))
    return _chains(text, list(map(str, table.columns)), Cells(values, words, rows), rows[:0])


def _chains(text: Text, names: list[str], cells: Cells, headers: np.ndarray) -> list[Chain]:
    """`headers` are the lines that repeat the row of names."""
    keys = [key_of(name) for name in names]
    chain_column = _chain_column(text, names, keys, cells)
    groups = _by_chain(text, cells, chain_column)
    counters = _counters(names, keys, cells, groups, chain_column)
    if "value" in keys and (found := [c for c in cells.words if keys[c] in _PARAMETER]):
        return _from_long(text, cells, groups, counters, found[0], keys.index("value"))
    if chain_column is None and counters:
        groups = _by_restarts(cells.values[:, counters[0]])
    elif chain_column is None and len(headers):
        raise InputError(
            f"{text.where(headers[0])} repeats the header, as when files are joined. Pass "
            "the files apart, add a 'chain' column, or delete the line if the chain goes on."
        )

    kept = _draw_columns(text, names, cells, {chain_column, *counters})
    counter = next((column for column in counters if names[column]), None)
    chains = []
    for label, members in groups:
        if counter is not None:
            members = _in_order(text, cells, members, counter, names[counter])
        values = cells.values[members[:, None], kept]
        chains.append(Chain(text.path, [names[column] for column in kept], values, label))
    return apart(chains[0]) if len(chains) == 1 else chains


def _names(text: Text, dialect: Dialect, cells: Cells) -> list[str]:
    if dialect.names is not None:
        if text.guessed and (odd := [name for name in dialect.names if not name.isascii()]):
            warn(
                f"{text.path} is not UTF-8, and was read in the encoding Windows-1252. If names "
                f"such as {odd[0]!r} look wrong, save it as UTF-8. The numbers are not affected."
            )
        return ["" if _ROW_NAMES.fullmatch(name) else name for name in dialect.names]
    # A separator at the end of each line makes no column.
    width = dialect.width - (dialect.width > 1 and all(map(_OPEN.search, text.lines[-3:-1])))
    width = width if np.isnan(cells.values[:, width:]).all() else dialect.width
    unnamed = [""] * (dialect.width - width)
    if width == 1:
        return ["x", *unnamed]
    first = cells.values[:, 0]
    weights = width > 2 and first.min() >= 0 and (are_whole(first) or abs(first.sum() - 1) < 1e-3)
    hint = bool(weights) * (
        " If the first column holds weights, as in GetDist's chains, put the run's .paramnames "
        "file beside it: without that they are not used."
    )
    if are_whole(first) and len(first) > 2 and np.mean(np.diff(first) == first[1] - first[0]) > 0.8:
        coda = " If it is a CODA chain, put its index file beside it." * (dialect.width == 2)
        raise InputError(
            f"{text.path} has no header, and its first column counts rows or chains.{coda} "
            "Add a row of names, with 'draw' or 'chain' for such a column." + hint
        )
    warn(
        f"{text.path} has no header row of names. Its {width} columns were read as "
        "x[0], x[1]... of one chain." + hint
    )
    return [f"x[{i}]" for i in range(width)] + unnamed


def _chain_column(text: Text, names: list[str], keys: list[str], cells: Cells) -> int | None:
    found = [column for column, key in enumerate(keys) if _CHAIN.fullmatch(key)]
    found = found or [
        column
        for column, key in enumerate(keys)
        if _MAYBE_CHAIN.fullmatch(key) and _labels_chains(cells, column)
    ]
    if len(found) > 1:
        raise InputError(
            f"{text.path} has two chain columns, {names[found[0]]!r} and {names[found[1]]!r}. "
            "Rename or delete one."
        )
    return found[0] if found else None


def _labels_chains(cells: Cells, column: int) -> bool:
    """Whether a column's values come in long blocks or take turns, as no parameter's would."""
    words = cells.words.get(column)
    if words is None and not are_whole(cells.values[:, column]):
        return False
    codes, labels = pd.factorize(np.asarray(words or cells.values[:, column]))
    in_turn = np.array_equal(codes, np.arange(len(codes)) % len(labels))
    return len(codes) >= 2 * len(labels) and (in_turn or bool((np.diff(codes) >= 0).all()))


def _by_chain(text: Text, cells: Cells, column: int | None) -> list[tuple[Any, np.ndarray]]:
    """Each chain's label and rows."""
    if column is None:
        return [(None, np.arange(len(cells.rows)))]
    if column in cells.words:
        labels = np.array(cells.words[column])
        bad = labels == ""
    else:
        labels = cells.values[:, column]
        bad = ~(np.abs(labels) < 2**53) | (labels != np.round(labels))
    if bad.any():
        raise InputError(
            f"{text.where(cells.rows[bad.argmax()])}: the chain column is empty, or not a whole "
            "number or a name. Every row must say which chain it is from."
        )
    labels = labels if column in cells.words else labels.astype(int)
    groups = pd.Series(labels).groupby(labels).indices
    ordered = sorted(groups, key=natural) if column in cells.words else sorted(groups)
    return [(np.asarray(label).item(), groups[label]) for label in ordered]


def _counters(
    names: list[str],
    keys: list[str],
    cells: Cells,
    groups: list[tuple[Any, np.ndarray]],
    chain_column: int | None,
) -> list[int]:
    """The columns that number the draws, the most trusted first."""
    sure, likely = [], []
    for column, (name, key) in enumerate(zip(names, keys, strict=True)):
        if column == chain_column or column in cells.words:
            continue
        values = cells.values[:, column]
        if key in _COUNTER and are_whole(values[~np.isnan(values)]):
            sure.append(column)
        elif key in _MAYBE_COUNTER or (column == 0 and name in ("", "X", "V1")):
            # A model may have a variable of such a name, but it would not rise in even steps.
            runs = _by_restarts(values) if chain_column is None else groups
            steps = np.concatenate([np.diff(values[members]) for _, members in runs])
            if are_whole(values) and len(steps) > 1 and steps.min() > 0:
                likely += [column] * bool(np.mean(steps == np.median(steps)) > 0.9)
    # R's posterior counts `.iteration` within chains and `.draw` across them.
    return sorted(sure, key=lambda column: keys[column] == "draw") + likely


def _by_restarts(counter: np.ndarray) -> list[tuple[Any, np.ndarray]]:
    """Chains laid end to end, each beginning where the count starts again."""
    runs = np.split(np.arange(len(counter)), np.flatnonzero(counter[1:] == counter[0]) + 1)
    if min(map(len, runs)) < 2:
        runs = [np.arange(len(counter))]
    return [(None, run) for run in runs]


def _in_order(text: Text, cells: Cells, members: np.ndarray, column: int, name: str) -> np.ndarray:
    """A chain's rows in the order of their draws, which sorting a spreadsheet may have upset."""
    counts = cells.values[members, column]
    order = np.argsort(counts, kind="stable")
    members, counts = members[order], counts[order]
    if np.isnan(counts[-1]):
        raise InputError(
            f"{text.where(cells.rows[members[-1]])}: {name!r} is empty. Mend or delete the line."
        )
    if len(twice := np.flatnonzero(np.diff(counts) == 0)):
        earlier, later = cells.rows[members[twice[0] : twice[0] + 2]]
        raise InputError(
            f"{text.where(later)}: {name} {counts[twice[0]]:.0f} is also on line "
            f"{text.numbers[earlier]}. Delete repeated rows, or, if they are from different "
            "chains, tell them apart in a column named 'chain'."
        )
    return members


def _draw_columns(text: Text, names: list[str], cells: Cells, used: set[Any]) -> list[int]:
    """The columns that hold draws."""
    kept, wordy = [], []
    for column, name in enumerate(names):
        if column in used:
            continue
        values = cells.values[:, column]
        if column in cells.words:
            wordy += [f"{name!r} (such as {cells.words[column][0][:20]!r})"] * bool(name)
        elif name:
            kept.append(column)
        elif not np.isnan(values).all() and not (are_whole(values) and not kept):
            raise InputError(
                f"{text.path}: column {column + 1} holds numbers but has no name in the header. "
                "Name it or delete it."
            )
    if not kept:
        raise InputError(
            f"{text.path} has no column of draws: its columns {names[:8]} hold only text, or "
            "count chains and draws."
        )
    if wordy:
        warn(f"{text.path}: columns of text were left out: {', '.join(wordy[:5])}.")
    return kept


def _from_long(
    text: Text,
    cells: Cells,
    groups: list[tuple[Any, np.ndarray]],
    counters: list[int],
    parameter: int,
    value: int,
) -> list[Chain]:
    """A row a number, as R's ggmcmc and tidybayes write."""
    names = np.array(cells.words[parameter])
    chains = []
    for label, members in groups:
        parts = pd.Series(members).groupby(names[members], sort=False)
        columns = {str(name): part.to_numpy() for name, part in parts}
        if counters:
            for name, rows in columns.items():
                columns[name] = _in_order(text, cells, rows, counters[0], f"{name}'s draw")
        fewest, most = (pick(columns, key=lambda name: len(columns[name])) for pick in (min, max))
        if len(columns[fewest]) < len(columns[most]):
            raise InputError(
                f"{text.path}: a chain has {len(columns[most])} rows for {most!r} but "
                f"{len(columns[fewest])} for {fewest!r}. Every variable needs a row at every draw."
            )
        values = cells.values[np.column_stack(list(columns.values())), value]
        chains.append(Chain(text.path, list(columns), values, label))
    return chains
