"""Several ways of estimating one thing, side by side."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mcdist.analysis.checks.summary import summary
from mcdist.analysis.combinations.tables import effort
from mcdist.analysis.draws.inputs import record_of
from mcdist.analysis.estimators.base import Cell
from mcdist.analysis.findings import listed
from mcdist.arguments import names_given
from mcdist.errors import InputError
from mcdist.records.kinds import traits

_BRIEF = 0.05  # seconds, below which a run's time is mostly overhead


def compare(
    *results: Any, var_names: str | Iterable[str] | None = None, **named: Any
) -> pd.DataFrame:
    """One table of what each method's answer cost, and whether the answers agree.

    Parameters
    ----------
    *results, **named : Result or DataFrame
        Several, a list of them, or named by a dict or keywords. A table from `control_variates`,
        `delta`, `difference` or `derivative` serves too. The first is the baseline.
    var_names : str or list of str, optional
        By default the rows that all of them have. If each has one row, its name does not matter.

    Returns
    -------
    pandas.DataFrame
        Indexed by ``method``, and then as a summary is if that has several rows.

        - ``mean``, ``mcse``: the estimate and its standard error.
        - ``n``, ``seconds``: evaluations, or draws of all chains, and the time in tasks summed
          over workers. For a sweep they are for the row's cell, among which the time is shared in
          proportion to n. Pilot runs are not counted.
        - ``variance``: n times the square of ``mcse``.
        - ``variance_time``: seconds times the square of ``mcse``. Lower is better.
        - ``speedup``: how many times sooner than the baseline it reaches a given error.
        - ``z``: the mean less the baseline's, over the error of that difference if the two runs
          are independent. Give each its own seed.

    Examples
    --------
    >>> import numpy as np, mcdist
    >>> from mcdist.methods import antithetic, crude
    >>> f = lambda u: np.exp(u[:, 0])
    >>> table = mcdist.compare({
    ...     "crude": mcdist.run(crude(f, 1), 10**6, seed=1),
    ...     "antithetic": mcdist.run(antithetic(f, 1), 10**6, seed=2),
    ... })
    >>> table["variance"].round(3).to_dict()
    {'crude': 0.242, 'antithetic': 0.008}
    """
    entries = _labelled(results)
    if twice := set(entries) & set(named):
        raise InputError(f"Two of the results are called {min(twice)!r}. Name them all.")
    entries |= named
    if not entries:
        raise InputError("There is nothing to compare. Pass results, or a dict that names them.")
    tables = {label: _table(label, entry, var_names) for label, entry in entries.items()}
    rows = _shared_rows(tables)
    first, notes = next(iter(tables.values())), []
    frames: list[pd.DataFrame] = []
    for label, frame in tables.items():
        record = record_of(entries[label])
        spent = effort(record) or frame.attrs
        n, seconds = (spent.get(key, np.nan) for key in ("n", "seconds"))
        notes += [f"{label}: {note}" for note in frame.attrs.get("notes", ())]
        if not seconds >= _BRIEF:
            fault = "unknown" if np.isnan(seconds) else "too short to measure well"
            notes.append(f"{label}: Its time is {fault}, and so is its speedup.")
        if record is not None and record.extents:
            share = _column(frame, rows, "n") / (np.mean(record.lengths) * record.spec.cost)
            n, seconds = n * share, seconds * share
        elif spent.get("uneven"):
            notes.append(f"{label}: Its cells differ in length, and n and seconds are their means.")
        mean, mcse = (_column(frame, rows, key) for key in ("mean", "mcse"))
        if not frames:
            base_mean, base_mcse, base_seconds = mean, mcse, seconds
        with np.errstate(all="ignore"):
            ratio = np.where(mcse == base_mcse, 1.0, base_mcse / mcse)
            columns = dict(
                mean=mean,
                mcse=mcse,
                n=n if np.isnan(n).any() else np.rint(n).astype(np.int64),
                seconds=seconds,
                variance=n * mcse**2,
                variance_time=seconds * mcse**2,
                speedup=ratio**2 * base_seconds / seconds,
                z=np.where(mean == base_mean, 0, (mean - base_mean) / np.hypot(mcse, base_mcse)),
            )
        frames.append(pd.DataFrame(columns, index=first.index if rows is None else rows))
    out = pd.concat(frames, keys=list(tables), names=["method"])
    if len(frames[0]) == 1:
        out.index = pd.Index(list(tables), name="method")
    out.attrs["notes"] = notes + _on_seeds(entries)
    return out


def _labelled(results: tuple[Any, ...]) -> dict[Any, Any]:
    """The results by name: their own, else their method's, numbered if that is not enough."""
    given: Any = results
    if len(results) == 1 and isinstance(results[0], Mapping | list | tuple):
        given = results[0]
    if isinstance(given, Mapping):
        return dict(given)
    names = []
    for entry in given:
        record = record_of(entry)
        settings = {"kind": "table"} if record is None else Cell(record, 0).settings
        name = settings.get("method", settings["kind"])
        names.append(record.spec.kind if record is not None and traits(name).direct else name)
    return {
        name if names.count(name) == 1 else f"{name} {i}": entry
        for i, (name, entry) in enumerate(zip(names, given, strict=True))
    }


def _table(label: Any, entry: Any, var_names: Any) -> pd.DataFrame:
    if record_of(entry) is not None:
        return summary(entry, var_names)
    if not isinstance(entry, pd.DataFrame) or not {"mean", "mcse"} <= set(entry.columns):
        raise InputError(
            f"{label!r} is a {type(entry).__name__}, but compare takes what mcdist.run returns, or "
            "a table with the columns mean and mcse."
        )
    if var_names is None:
        return entry
    wanted = names_given(var_names)
    names = entry.index.get_level_values(0).astype(str)
    return entry[[any(name == w or name.startswith(f"{w}[") for w in wanted) for name in names]]


def _shared_rows(tables: Mapping[Any, pd.DataFrame]) -> pd.Index | None:
    """The rows that every table has, in the first's order; None if each has only one."""
    first, *others = tables.values()
    if all(len(frame) == 1 for frame in tables.values()):
        return None
    sets = [
        set(frame.index) if frame.index.names == first.index.names else set() for frame in others
    ]
    rows = first.index[[all(row in known for known in sets) for row in first.index]]
    if not len(rows):
        offered = "; ".join(
            f"{label} has {listed(t.index, 3) or 'none'}" for label, t in tables.items()
        )
        raise InputError(
            f"The results have no row in common: {offered}. Give the quantity one name, and sweep "
            "the same values."
        )
    return rows


def _column(frame: pd.DataFrame, rows: pd.Index | None, key: str) -> np.ndarray:
    return (frame[key] if rows is None else frame[key].reindex(rows)).to_numpy(float)


def _on_seeds(entries: Mapping[Any, Any]) -> list[str]:
    records = {label: record_of(entry) for label, entry in entries.items()}
    streams = {k: (r.spec.seed, r.spec.rng) for k, r in records.items() if r is not None}
    first, *others = entries
    same = [label for label in others if streams.get(label, 0) == streams.get(first)]
    if not same:
        return []
    return [f"{listed(same)}: The seed is that of {first}, so z is not standard normal."]
