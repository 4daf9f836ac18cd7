"""A model as pure JAX functions of a flat position, and the model that is only a log density."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from mcdist.errors import InputError
from mcdist.jobs.base import check_call
from mcdist.jobs.params import accepted, check_taken

Params = Mapping[str, Any]
Shapes = dict[str, tuple[int, ...]]


@dataclass(frozen=True)
class Functions:
    """What can be traced of a model. Each function takes the run's params last."""

    shapes: Shapes  # of the free variables once unconstrained, in the order of a flat position
    logp: Callable[[Any, Params], Any]  # of a dict with those shapes
    constrain: Callable[[Any, Params], dict[str, Any]]
    unconstrain: Callable[[Any, Params], dict[str, Any]]
    variables: list[str]  # what `constrain` gives
    dims: dict[str, list[str]] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes.values()))

    def split(self, point: Any) -> dict[str, Any]:
        parts, at = {}, 0
        for name, shape in self.shapes.items():
            parts[name] = point[at : (at := at + math.prod(shape))].reshape(shape)
        return parts

    def join(self, parts: Mapping[str, Any]) -> Any:
        return jnp.concatenate([jnp.ravel(parts[name]) for name in self.shapes])


class Source(Protocol):
    """A model in one library's form."""

    route: str
    remedy: str  # for a start whose density is not finite

    @property
    def draws(self) -> bool:
        """Whether each chain gets a start of its own."""

    def check(self, params: Params) -> None:
        """Refuse params that the model cannot take."""

    def outline(self, params: Params) -> Any:
        """Anything besides the params' shapes that `functions` depends on, as a hashable value."""

    def functions(self, params: Params, outline: Any) -> Functions:
        """This is called inside a trace, so arrays among `params` may have only their shapes."""

    def draw(self, rng: np.random.Generator, size: int, params: Params) -> np.ndarray:
        """A flat position from which a chain might start."""


def _is_leaf(part: Any) -> bool:
    """A list of numbers is one array, as it is everywhere else in mcdist."""
    return type(part) is list and all(isinstance(p, int | float) or _is_leaf(p) for p in part)


def _name(path: Any) -> str:
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    if not path or isinstance(path[0], jax.tree_util.SequenceKey):
        return f"x.{name}".rstrip(".")
    return name


class FunctionSource:
    route, remedy = "from_jax", "Start every chain inside the support."

    def __init__(self, logp: Callable[..., Any], init: Any) -> None:
        self.logp, self.init = logp, init

    def check(self, params: Params) -> None:
        check_taken(params, [self.logp, self.init])
        check_call(self.logp, "logp(position)", 1, accepted(self.logp, params))
        if self.draws:
            check_call(self.init, "init(rng)", 1, accepted(self.init, params))

    @property
    def draws(self) -> bool:
        # A network can be called too, but it is a position: a pytree with arrays inside.
        return callable(self.init) and jax.tree_util.all_leaves([self.init])

    def _leaves(self, rng: np.random.Generator, params: Params) -> tuple[dict[str, Any], Any]:
        position = self.init(rng, **accepted(self.init, params)) if self.draws else self.init
        pairs, tree = jax.tree_util.tree_flatten_with_path(position, _is_leaf)
        leaves = {_name(path): np.asarray(leaf) for path, leaf in pairs}
        if len(leaves) < max(len(pairs), 1) or any(
            v.dtype.kind not in "iuf" for v in leaves.values()
        ):
            raise InputError(
                "init must give an array of real numbers, or a pytree of them with distinct "
                f"paths, not {position!r:.200}."
            )
        return leaves, tree

    def outline(self, params: Params) -> Any:
        leaves, tree = self._leaves(np.random.default_rng(0), params)
        return tuple((name, leaf.shape) for name, leaf in leaves.items()), tree

    def functions(self, params: Params, outline: Any) -> Functions:
        shapes, tree = dict(outline[0]), outline[1]

        def logp(parts: Any, params: Params) -> Any:
            position = tree.unflatten([parts[name] for name in shapes])
            value = self.logp(position, **accepted(self.logp, params))
            if value is None or isinstance(value, tuple) or jnp.size(value) != 1:
                raise InputError(
                    "logp must return one number, the log density of the whole position, but it "
                    f"returned {jax.tree.map(jnp.shape, value)} as its shape. Sum its terms."
                )
            return jnp.reshape(value, ())

        return Functions(shapes, logp, _same, _same, list(shapes))

    def draw(self, rng: np.random.Generator, size: int, params: Params) -> np.ndarray:
        leaves = self._leaves(rng, params)[0].values()
        point = np.concatenate([leaf.ravel() for leaf in leaves], dtype=float)
        if len(point) != size:
            raise InputError("init must give every chain a position of the same shape.")
        return point


def _same(parts: Any, params: Params) -> Any:
    return parts
