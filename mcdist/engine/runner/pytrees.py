"""Keeping a user's class a JAX pytree, with the same leaves, when it is sent to a runner.

cloudpickle makes an empty class and then fills it. That loses a registration by decorator, and a
base such as Equinox's `Module` registers the empty class, whose instances then lose their fields.
"""

from __future__ import annotations

import dataclasses
import inspect
import operator
import sys
from collections.abc import Callable
from typing import Any


def kept(kind: type, reduced: Any) -> Any:
    """cloudpickle's `reduced` form of a class, mended if the class is a pytree."""
    entry = _entry(kind)
    if entry is None or len(reduced) < 6 or not isinstance(reduced[1][3], dict):
        return reduced
    if str(getattr(entry[0], "__module__", "")).startswith("chex."):
        return reduced  # chex registers it anew, with names for its leaves that cannot be read here
    make, arguments, state, *_, fill = reduced
    whole = fill, state, "__init__" in vars(kind), _registration(kind, *entry)
    return _empty, (make, arguments, _own_fields(kind)), whole, None, None, _fill


def _entry(kind: type) -> Any:
    """The functions that flatten and rebuild a pytree. JAX has no public way to read them."""
    return getattr(sys.modules.get("jax._src.tree_util"), "_registry", {}).get(kind)


def _own_fields(kind: type) -> dict[str, dict[str, Any]]:
    """The flags of each field, such as whether it is static. Other values may lead to the class."""
    annotated = inspect.get_annotations(kind)
    return {
        field.name: {k: v for k, v in field.metadata.items() if isinstance(v, bool)}
        for field in (dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ())
        if field.name in annotated
    }


def _registration(kind: type, flatten: Any, unflatten: Any) -> tuple[Any, ...]:
    """The name of the function of `jax.tree_util` that registers the class, and its arguments."""
    ours = inspect.isfunction(flatten) and flatten.__module__ == "jax._src.tree_util"
    held = inspect.getclosurevars(flatten).nonlocals if ours else {}
    if "data_fields" in held:
        data, meta = held["data_fields"], held["meta_fields"]
        dropped = getattr(kind, "__dataclass_fields__", {}).keys() - {*data, *meta}
        return "register_dataclass", data, meta, sorted(dropped)
    with_keys = held.get("flatten_with_keys")
    if with_keys is None and hasattr(kind, "tree_flatten_with_keys"):
        with_keys = operator.methodcaller("tree_flatten_with_keys")
    return "register_pytree_node", flatten, unflatten, with_keys


def _empty(make: Callable[..., type], arguments: Any, fields: dict[str, dict[str, Any]]) -> type:
    metaclass, name, bases, members, *rest = arguments
    if fields:
        blank = {k: dataclasses.field(kw_only=True, metadata=v) for k, v in fields.items()}
        members = members | blank | {"__annotations__": dict.fromkeys(fields, Any)}
    kind = make(metaclass, name, bases, members, *rest)
    for field in fields:
        if isinstance(vars(kind).get(field), dataclasses.Field):  # no base took it
            delattr(kind, field)
    return kind


def _fill(kind: type, whole: Any) -> None:
    from jax import tree_util

    fill, state, has_init, (register, *arguments) = whole
    if not has_init and "__init__" in vars(kind):  # a base wrote one for the empty class
        delattr(kind, "__init__")
    fill(kind, state)
    if _entry(kind) is None:
        getattr(tree_util, register)(kind, *arguments)
