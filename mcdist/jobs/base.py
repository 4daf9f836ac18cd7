"""What every job has, and the hooks through which a method shapes one."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from mcdist.arguments import labels
from mcdist.errors import InputError
from mcdist.records.outputs import check_name

Dims = Mapping[str, str | Sequence[str]]
Coords = Mapping[str, Any]
Pilot = Callable[[int], np.random.Generator]


class Job:
    """What to compute. `run` says how much and where.

    A method subclasses `IID` or `Chains` and overrides the underscored hooks. A job must pickle
    with cloudpickle, and must not change while it runs.
    """

    _seeding = "generator"
    _quantiles = False

    def __init__(self, dims: Dims | None, coords: Coords | None) -> None:
        self._dims = _check_dims(dims or {})
        self._coords = {}
        for axis, values in _mapping("coords", coords or {}).items():
            self._coords[axis] = labels(f"coords[{axis!r}]", values)

    def _fields(self) -> dict[str, Any]:
        """The fields of `Spec` that the job decides."""
        raise NotImplementedError

    def _check(self, params: Mapping[str, Any]) -> None:
        """Refuse parameters that the user's functions cannot take."""

    def _prepare(self, params: Mapping[str, Any], pilot: Pilot) -> Job:
        """The job to run for one cell of the sweep: this one, or a copy tuned by a pilot run.

        It is called in the user's process before any batch, and again on resuming, so it must
        give the same answer each time. `pilot(i)` makes streams that no batch uses.
        """
        return self

    def _model_data(self, params: Mapping[str, Any], swept: Collection[str]) -> dict[str, Any]:
        """A model's data that are the same in every cell, as `model_data` encodes them."""
        return {}

    def _estimator(self) -> dict[str, Any]:
        """How the statistics become an estimate, as JSON; see `mcdist.analysis.estimators.base`."""
        return {"kind": "mean"}


def check_call(
    fn: Any, usage: str, leading: int, params: Mapping[str, Any], hint: str = ""
) -> None:
    """Refuse a function that cannot be called with `leading` arguments and then `params`."""
    try:
        signature = inspect.signature(getattr(fn, "py_func", fn), follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*[None] * leading, **params)
    except TypeError as error:
        name = getattr(fn, "__name__", "the function")
        if str(error).startswith("missing"):
            hint = f"Give it a default, or a value in params or sweep. {hint}"
        elif str(error).startswith("multiple"):
            hint = f"mcdist passes that argument itself, so rename the parameter. {hint}"
        raise InputError(
            f"{name}{signature} cannot be called as {usage} with the params {list(params)}: "
            f"{error}. {hint}".strip()
        ) from None


def _mapping(name: str, value: Any) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a dict, not {type(value).__name__}.")
    return value


def _check_dims(dims: Dims) -> dict[str, list[str]]:
    checked = {}
    for name, axes in _mapping("dims", dims).items():
        axes = [axes] if isinstance(axes, str) or not np.iterable(axes) else list(axes)
        for axis in axes:
            check_name(axis, "axis")
        if len(set(axes)) < len(axes):
            raise InputError(f"dims gives {name!r} one axis twice: {axes}.")
        checked[name] = axes
    return checked
