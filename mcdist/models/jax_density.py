"""A JAX model compiled once for all data of the same shapes, and its `Density` for one set."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from mcdist.models.common import Recent, finite_start
from mcdist.models.jax_source import Functions, Params, Source
from mcdist.records.outputs import Arrays

ROWS = 64
"""The rows in a compiled call. It is fixed, so that neither code nor rounding depends on a task."""


class Traced:
    """A model with its `fixed` params built in. The others are arguments, called `data`."""

    def __init__(self, source: Source, outline: Any, fixed: Params, data: Params) -> None:
        self.fixed = fixed
        self._compiled: Recent[Any] = Recent(16)

        def look(data: Params) -> None:
            self.functions: Functions = source.functions({**fixed, **data}, outline)

        jax.eval_shape(look, data)
        self.dtype = jax.dtypes.canonicalize_dtype(float)
        jax.eval_shape(self.logp, jax.ShapeDtypeStruct((self.functions.size,), self.dtype), data)

    def logp(self, point: Any, data: Params) -> Any:
        value = self.functions.logp(self.functions.split(point), {**self.fixed, **data})
        return value.astype(self.dtype)

    def constrain(self, point: Any, data: Params) -> dict[str, Any]:
        return self.functions.constrain(self.functions.split(point), {**self.fixed, **data})

    def unconstrain(self, variables: Any, data: Params) -> Any:
        return self.functions.join(self.functions.unconstrain(variables, {**self.fixed, **data}))

    def compiled(self, key: Any, make: Callable[[], Any]) -> Any:
        """The function that `make` returns, compiled. It is made once for each `key`."""
        return self._compiled.get(key, lambda: jax.jit(make()))


class JaxDensity:
    """The `Density` of a JAX model with one set of data."""

    def __init__(
        self, source: Source, traced: Traced, params: Params, data: Params, names: tuple[str, ...]
    ) -> None:
        self._source, self.traced, self._params, self.names = source, traced, params, names
        self.data = jax.device_put(data)
        self.size, self.free = traced.functions.size, tuple(traced.functions.shapes)
        # The precision stays that in which the model was traced, whichever thread calls it.
        self.precision = functools.partial(jax.enable_x64, traced.dtype == np.float64)

    def _each(self, key: Any, fn: Callable[..., Any], rows: Any) -> Any:
        """``fn(row, data)`` for each row of an array, or of a dict of them."""

        def over_rows(rows: Any, data: Params) -> Any:
            return jax.lax.map(lambda row: fn(row, data), rows)

        compiled, dtype = self.traced.compiled(key, lambda: over_rows), self.traced.dtype
        count, blocks = len(jax.tree.leaves(rows)[0]), []
        rows = jax.tree.map(lambda part: np.asarray(part, dtype), rows)
        with self.precision():
            for at in range(0, count, ROWS):
                taken = np.minimum(np.arange(at, at + ROWS), count - 1)
                blocks.append(compiled(jax.tree.map(lambda a, i=taken: a[i], rows), self.data))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *blocks)

    def logp(self, points: np.ndarray) -> np.ndarray:
        if not len(points):
            return np.zeros(0)
        return self._each("logp", self.traced.logp, points).astype(float)

    def logp_and_grad(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        both = self.traced.compiled("both", lambda: jax.value_and_grad(self.traced.logp))
        with self.precision():
            lp, gradient = both(np.asarray(point, self.traced.dtype), self.data)
        return float(lp), np.array(gradient, float)

    def start(self, rng: np.random.Generator) -> np.ndarray:
        draw = functools.partial(self._source.draw, rng, self.size, self._params)
        with self.precision():
            return finite_start(self, draw, self._source.remedy)

    def constrain(self, points: np.ndarray) -> Arrays:
        traced, names = self.traced, self.names

        def recorded(point: Any, data: Params) -> list[Any]:
            found = traced.constrain(point, data)
            return [found[name] for name in names]

        return dict(zip(names, self._each(names, recorded, points), strict=True))

    def unconstrain(self, variables: Mapping[str, np.ndarray]) -> np.ndarray:
        free = {name: variables[name] for name in self.free}
        return self._each("unconstrain", self.traced.unconstrain, free).astype(float)
