"""Other libraries' arrays and named tuples as plain data, for a chain's stored state."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from mcdist.errors import StoreError


class NotImported(StoreError):
    """A stored named tuple whose library this process has not imported."""


def _imported(module: str, name: str) -> type | None:
    """A named tuple class of a module that is already imported. Looking for it runs no code."""
    found: Any = sys.modules.get(module)
    for part in name.split("."):
        found = getattr(found, "__dict__", {}).get(part)
    is_named = isinstance(found, type) and issubclass(found, tuple) and hasattr(found, "_fields")
    return found if is_named else None


def tuple_name(kind: type) -> list[Any] | None:
    """The module, name and fields of a named tuple class, if `tuple_class` would find it."""
    if kind.__module__ == "__main__" or _imported(kind.__module__, kind.__qualname__) is not kind:
        return None
    return [kind.__module__, kind.__qualname__, list(kind._fields)]  # type: ignore[attr-defined]


def tuple_class(module: str, name: str, fields: list[str]) -> Any:
    if (kind := _imported(module, name)) is None:
        raise NotImported(
            f"The stored state holds a {name} from {module}, which the job has not imported."
        )
    if list(kind._fields) != fields:  # type: ignore[attr-defined]
        raise StoreError(
            f"The stored state holds a {name} with the fields {fields}, but {module} has changed "
            "them. Resume with the version of that library with which the run began."
        )
    return kind


def _bits(array: np.ndarray) -> np.ndarray:
    """An array whose type NumPy's files do not know, such as bfloat16, as unsigned integers."""
    return array if array.dtype.isbuiltin == 1 else array.view(f"u{array.itemsize}")


def from_jax(item: Any) -> tuple[str, list[Any]] | None:
    """The tag and the plain parts of a JAX array or key. None for anything else."""
    jax = sys.modules.get("jax")
    if jax is None or not isinstance(item, jax.Array):
        return None
    if jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key):
        return "jax_key", [str(jax.random.key_impl(item)), np.array(jax.random.key_data(item))]
    return "jax", [item.dtype.name, bool(item.aval.weak_type), _bits(np.array(item))]


def to_jax(dtype: str, weak: bool, array: np.ndarray) -> Any:
    import jax
    import jax.numpy as jnp

    array = array.view(jnp.dtype(dtype))
    with jax.enable_x64(array.real.itemsize == 8):  # or JAX would round it without a word
        if not weak:
            return jnp.array(array)
        # An array made from Python's numbers yields to the type of whatever it meets.
        return jnp.full(array.shape, array.dtype.type().item()).at[...].set(array)


def to_jax_key(implementation: str, words: np.ndarray) -> Any:
    import jax

    return jax.random.wrap_key_data(jax.numpy.asarray(words), impl=implementation)


def from_torch(item: Any) -> list[Any] | None:
    """The plain parts of a dense tensor, which share its memory if they can. Otherwise None."""
    torch = sys.modules.get("torch")
    if torch is None or type(item) not in (torch.Tensor, torch.nn.Parameter):
        return None
    if item.layout != torch.strided or item.is_quantized:
        return None
    values = item.detach().cpu().resolve_conj().resolve_neg()
    try:
        array = values.numpy()
    except TypeError:  # a type that NumPy lacks
        array = values.view(getattr(torch, f"int{8 * values.element_size()}")).numpy()
    dtype, is_parameter = str(item.dtype).removeprefix("torch."), type(item) is not torch.Tensor
    grad = item.grad if item.is_leaf else None
    return [dtype, str(item.device), is_parameter, item.requires_grad, array, grad]


def to_torch(
    dtype: str, device: str, is_parameter: bool, requires_grad: bool, array: np.ndarray, grad: Any
) -> Any:
    import torch

    if not isinstance(kind := vars(torch).get(dtype), torch.dtype):
        raise StoreError(f"The stored state holds a tensor of the unknown type {dtype!r}.")
    tensor = torch.from_numpy(array).view(kind).to(device)
    if is_parameter:
        tensor = torch.nn.Parameter(tensor, requires_grad)
    tensor.requires_grad_(requires_grad).grad = grad
    return tensor
