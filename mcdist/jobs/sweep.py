"""From what a user passes as `sweep` to its cells, and to the settings that vary with them."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mcdist.arguments import labels, whole
from mcdist.errors import InputError
from mcdist.jobs.base import check_call
from mcdist.jobs.params import accepted
from mcdist.records.cells import CELL, Design, words
from mcdist.records.outputs import check_name

MAX_CELLS = 100_000

Objects = dict[str, dict[str, Any]]
"""For each factor whose values are labels, the object that each label stands for."""

_FORMS = "a dict of lists, a DataFrame, or a list of dicts with one for each cell"


def read_sweep(sweep: Any) -> tuple[Design, Objects]:
    if sweep is None or isinstance(sweep, Mapping):
        return _grid(sweep or {})
    if isinstance(sweep, Design):  # a store's own
        return sweep, {}
    if isinstance(sweep, str | bytes) or not np.iterable(sweep):
        raise InputError(f"sweep must be {_FORMS}, not {sweep!r:.100}.")
    _refuse_too_many(_length(sweep))
    return _table(_rows_of_frame(sweep) if hasattr(sweep, "columns") else _listed(sweep))


def _length(values: Any) -> int:
    """How many values there are, if that is known without listing them, and otherwise 1."""
    if isinstance(values, range):  # which may be too long for `len`
        return max(0, -((values.start - values.stop) // values.step))
    with contextlib.suppress(TypeError):
        return len(values)
    return 1


def _refuse_too_many(count: int, bound: str = "") -> None:
    if count > MAX_CELLS:
        raise InputError(f"The sweep has {bound}{count:,} cells, and the most is {MAX_CELLS:,}.")


def _listed(values: Any) -> list[Any]:
    """The values of an iterator, which may have no end."""
    found = list(itertools.islice(values, MAX_CELLS + 1))
    _refuse_too_many(len(found), "at least ")
    return found


def _check_names(names: Any) -> None:
    for name in names:
        if not isinstance(name, str):
            raise InputError(f"sweep must have names as its keys or columns, not {name!r}.")
        check_name(name, "swept parameter's")


def _grid(sweep: Mapping[str, Any]) -> tuple[Design, Objects]:
    _check_names(sweep)
    _refuse_too_many(math.prod(max(1, _length(values)) for values in sweep.values()))
    factors, objects = {}, {}
    for name, values in sweep.items():
        if isinstance(values, Mapping):
            objects[name] = _labelled(name, values)
            values = list(objects[name])
        elif np.iterable(values) and not isinstance(values, str | bytes | set):
            values = _listed(values)
        factors[name] = _values(name, values)
    _refuse_too_many(math.prod(map(len, factors.values())))
    return Design(factors), objects


def _labelled(name: str, objects: Mapping[Any, Any]) -> dict[str, Any]:
    if odd := [label for label in objects if not isinstance(label, str)]:
        raise InputError(f"The labels of sweep[{name!r}] must be strings, not {odd[0]!r}.")
    return {str(label): value for label, value in objects.items()}


def _values(name: str, values: Any) -> list[Any]:
    try:
        return labels(f"sweep[{name!r}]", values)
    except InputError as error:
        hint = " For other values give each a label, as in {'mean': np.mean}."
        raise InputError(f"{error}{hint * ('all numbers' in str(error))}") from None


def _rows_of_frame(frame: Any) -> list[dict[str, Any]]:
    """A column at a time, so that integers beside floats stay integers."""
    if None not in getattr(getattr(frame, "index", None), "names", [None]):
        frame = frame.reset_index(drop=set(frame.index.names) <= set(frame.columns))
    names = list(frame.columns)
    if len(set(names)) < len(names):
        raise InputError(f"The sweep has two columns of one name, among {names}. Rename one.")
    return [
        dict(zip(names, row, strict=True))
        for row in zip(*(list(frame[name]) for name in names), strict=True)
    ]


def _table(rows: Sequence[Any]) -> tuple[Design, Objects]:
    if not rows or not all(isinstance(row, Mapping) and row for row in rows):
        found = "is empty" if not rows else "has a row that is not a dict of parameters"
        raise InputError(f"sweep must be {_FORMS}, but it {found}.")
    _check_names(names := list(rows[0]))
    if CELL in names:
        raise InputError(f"A table's results lie along {CELL!r}. Rename or drop that column.")
    objects: Objects = {name: {} for name in names if isinstance(rows[0][name], Mapping)}
    cells = []
    for i, row in enumerate(rows):
        if row.keys() != rows[0].keys():
            raise InputError(
                f"Row {i} of the sweep has {list(row)}, but row 0 has {names}. Give every row the "
                "same parameters."
            )
        cells.append({name: _label(name, i, row[name], objects.get(name)) for name in names})
    design = Design.table(cells)
    for name, values in design.factors.items():
        _values(name, values)
    seen: dict[tuple[int, ...], int] = {}
    for i, places in enumerate(design.rows):
        if (first := seen.setdefault(tuple(places), i)) != i:
            raise InputError(
                f"Rows {first} and {i} of the sweep are both {words(cells[i])}. A cell is known by "
                "its values, so drop one. For more replicates, raise n."
            )
    return design, objects


def _label(name: str, row: int, value: Any, objects: dict[str, Any] | None) -> Any:
    """A table's entry as a number or a string. A labelled object is entered in `objects`."""
    where = f"In row {row} of the sweep, {name!r} is {value!r:.80}."
    if objects is not None:
        if not isinstance(value, Mapping) or len(value) != 1:
            raise InputError(f"{where} In this column, each must be {{'label': object}}.")
        ((label, given),) = _labelled(name, value).items()
        if not _same(objects.setdefault(label, given), given):
            raise InputError(f"{where} An earlier row gives that label to another object.")
        return label
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, str | int | float) or value != value:
        raise InputError(
            f"{where} It must be a number or a string, and not missing. For any other value give "
            "a label, in every row, as in {'mean': np.mean}."
        )
    return value


def _same(a: Any, b: Any) -> bool:
    """Whether two objects are one, or copies of one."""
    if a is b:
        return True
    import cloudpickle

    with contextlib.suppress(Exception):  # an object may refuse in any way
        return bool(cloudpickle.dumps(a) == cloudpickle.dumps(b) or np.array_equal(a, b))
    return False


def for_each(
    name: str,
    fn: Callable[..., Any],
    design: Design,
    cells: Sequence[Mapping[str, Any]],
    least: int = 1,
) -> list[int]:
    """The whole number that `fn` gives for each cell, from the parameters that it names."""
    taken = accepted(fn, cells[0])
    check_call(fn, f"{name}(**params)", 0, taken)
    found = []
    for cell, params in enumerate(cells):
        value = fn(**{key: params[key] for key in taken})
        try:
            found.append(whole(name, value, least))
        except InputError as error:
            where = words(design.labels(cell)) or "this run"
            raise InputError(f"{error} The function gave that for {where}.") from None
    return found
