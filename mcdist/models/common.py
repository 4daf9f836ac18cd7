"""What the jobs of all libraries share: options, starts, and knowing a model again."""

from __future__ import annotations

import hashlib
import io
import threading
import types
import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Generic, TypeVar

import cloudpickle
import numpy as np

from mcdist.arguments import names_asked
from mcdist.errors import InputError
from mcdist.jobs.introspection import describe, fingerprints, is_users, reachable
from mcdist.jobs.model import Density, ModelJob
from mcdist.kernels.nuts.kernel import check_options

T = TypeVar("T")

_START_TRIES = 100


class Recent(Generic[T]):
    """The values that this process made most recently. Each is made once, whatever the threads."""

    def __init__(self, most: int) -> None:
        self._most, self._lock = most, threading.RLock()
        self._kept: dict[Hashable, T] = {}

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._lock:
            value = self._kept[key] = self._kept.pop(key) if key in self._kept else make()
            if len(self._kept) > self._most:
                del self._kept[next(iter(self._kept))]
            return value


def token(model: Any, stand_in: Callable[[Any], str | None] = lambda part: None) -> uuid.UUID:
    """A key for a model's compiled code, which changes if anything that it holds does.

    `stand_in` gives a text for a part whose contents do not matter. The same model has another
    token in another session, so a token is a UUID: a store's fingerprint looks at strings.
    """
    functions = []

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, obj: Any) -> str | None:
            return stand_in(obj)

        def reducer_override(self, obj: Any) -> Any:
            if isinstance(obj, types.FunctionType | type) and is_users(obj):
                functions.append(obj)  # one from a module is pickled by its name alone
            return super().reducer_override(obj)

    buffer = io.BytesIO()
    try:
        Pickler(buffer).dump(model)
    except Exception:  # it can still run in this process
        return uuid.uuid4()
    tables = [describe(part) for part in reachable(functions) if hasattr(type(part), "__array__")]
    buffer.write(repr([fingerprints(functions), tables]).encode())
    return uuid.UUID(bytes=hashlib.sha256(buffer.getbuffer()).digest()[:16])


def chosen(asked: tuple[str, ...] | None, names: Sequence[str]) -> tuple[str, ...]:
    """The variables to record, in the model's order."""
    if unknown := [name for name in asked or () if name not in names]:
        raise InputError(f"var_names has {unknown[0]!r}, but the model's variables are {names}.")
    return tuple(name for name in names if asked is None or name in asked)


def refuse_discrete(names: Sequence[str], remedy: str) -> None:
    if names:
        raise InputError(
            f"NUTS needs continuous variables, but the model has discrete ones: "
            f"{', '.join(map(repr, names))}. Sum them out, {remedy}, or write a Gibbs sampler."
        )


def finite_start(density: Density, draw: Callable[[], np.ndarray], remedy: str) -> np.ndarray:
    """The first point from `draw` at which the density and its gradient are finite."""
    for _ in range(_START_TRIES):
        lp, gradient = density.logp_and_grad(point := draw())
        if np.isfinite(lp) and np.isfinite(gradient).all():
            return point
    what = "its gradient was not finite" if np.isfinite(lp) else f"it was {lp}"
    raise InputError(
        f"No start with a finite log density was found in {_START_TRIES} tries: at the last, "
        f"{what}. Look for NaN in the data, and for data that the model cannot produce. {remedy}"
    )


def _never_called(rng: Any, state: Any = None) -> Any:
    raise NotImplementedError("A model's job has its own sampler and starts.")


class LibraryJob(ModelJob):
    """NUTS over another library's model. A subclass gives the density and the sampler."""

    _route = ""

    def __init__(self, var_names: Any, target_accept: Any, max_depth: Any, **options: Any) -> None:
        super().__init__(_never_called, _never_called, **options)
        self._asked = names_asked(var_names)
        self._target_accept, self._max_depth = check_options(target_accept, max_depth)

    def __repr__(self) -> str:
        return (
            f"{self._route}(chains={self._chains}, warmup={self._warmup}, thin={self._thin}, "
            f"target_accept={self._target_accept}, max_depth={self._max_depth})"
        )

    def _estimator(self) -> dict[str, Any]:
        options = {"target_accept": self._target_accept, "max_depth": self._max_depth}
        return super()._estimator() | options

    def _start(self, chain: int, rng: np.random.Generator, params: Mapping[str, Any]) -> Any:
        return self._density(params).start(rng)
