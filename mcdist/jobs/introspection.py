"""Everything that a job's functions can reach: their code, and the values they captured."""

from __future__ import annotations

import contextlib
import dis
import functools
import gc
import hashlib
import itertools
import os
import site
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

_PACKAGE = str(Path(__file__).parents[1])
ATOMS = (type(None), bool, int, float, complex, str, bytes, np.generic, np.ndarray)
_CODE = (type, types.FunctionType, types.ModuleType)
_COPIED_WELL = {"mcdist", "numpy", "pandas", "scipy", "jax", "jaxlib", *sys.stdlib_module_names}
_MOST_OBJECTS = 20_000
_MOST_ITEMS = 1_000
CACHED_FUNCTION = type(functools.cache(len))


@functools.cache
def _library_folders() -> tuple[str, ...]:
    paths = sysconfig.get_paths()
    folders = [paths[key] for key in ("stdlib", "platstdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages(), _PACKAGE]
    return tuple(str(Path(folder) / "_")[:-1] for folder in folders)


def is_users_module(module: Any) -> bool:
    """Whether a module is the user's own Python source, and not an installed library."""
    members = getattr(module, "__dict__", {})
    if members.get("__name__") == "__main__":
        return True
    file, name = members.get("__file__"), members.get("__name__")
    return isinstance(file, str) and isinstance(name, str) and is_users_file(file, name)


@functools.lru_cache(maxsize=2**14)
def is_users_file(file: str, name: str) -> bool:
    """Whether the module `name`, at `file`, is Python source that no installer put there."""
    if not file.endswith(".py") or file.startswith(_library_folders()):
        return False
    if "site-packages" in file or "dist-packages" in file:
        return False
    depth = name.count(".") + file.endswith("__init__.py")
    return not any(
        name.partition(".")[0] in _installed_in(root) for root in Path(file).parents[depth:][:1]
    )


@functools.cache
def _installed_in(folder: Path) -> frozenset[str]:
    """The top-level modules that pip has installed in a folder, as with ``--target``."""
    names: set[str] = set()
    for record in folder.glob("*.dist-info/RECORD") if os.path.isdir(folder) else ():
        with contextlib.suppress(OSError), open(record, errors="replace") as lines:
            names.update(line.partition(",")[0].partition("/")[0] for line in lines)
    return frozenset(name.removesuffix(".py") for name in names)


def is_users(thing: Any) -> bool:
    """Whether a function or class is the user's. One sent to a worker may have no module there."""
    name = getattr(thing, "__module__", None)
    return name not in sys.modules or is_users_module(sys.modules[name])


def codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from codes(constant)


def names_in(code: types.CodeType) -> dict[str, None]:
    """The globals and attributes that some code spells out, in order."""
    return {name: None for one in codes(code) for name in one.co_names}


def _function_parts(fn: types.FunctionType) -> Iterator[Any]:
    held = [*(fn.__defaults__ or ()), *(fn.__kwdefaults__ or {}).values()]
    for cell in fn.__closure__ or ():
        try:
            held.append(cell.cell_contents)
        except ValueError:  # a variable that was never assigned
            continue
    names = names_in(fn.__code__) if is_users(fn) else {}
    held += [fn.__globals__[name] for name in names if name in fn.__globals__]
    modules = set()
    for item in held:
        yield item
        if isinstance(item, types.ModuleType) and item not in modules:
            modules.add(item)
            if is_users_module(item) or item.__name__ not in sys.modules:
                held += [vars(item)[name] for name in names if name in vars(item)]


def _parts(item: Any) -> Iterator[Any]:
    kind = type(item)
    if kind is types.FunctionType:
        yield from _function_parts(item)
    elif kind is types.MethodType:
        yield from (item.__func__, item.__self__)
    elif kind is types.BuiltinMethodType:
        yield item.__self__
    elif kind is functools.partial:
        yield from (item.func, item.args, item.keywords)
    elif kind in (staticmethod, classmethod):
        yield item.__func__
    elif kind is property:
        yield item.fget
    elif kind is functools.cached_property:
        yield item.func
    elif kind is CACHED_FUNCTION:
        yield item.__wrapped__
    elif kind is np.vectorize:
        yield item.pyfunc
    elif isinstance(item, type):
        if is_users(item):
            yield from (v for k, v in vars(item).items() if k[:2] != "__" or callable(v))
            yield from item.__bases__
    elif is_compiled(item):
        yield item.py_func
    elif isinstance(item, dict | list | tuple):
        yield kind
        values = item.values() if isinstance(item, dict) else item
        yield from (value for value, _ in zip(values, range(_MOST_ITEMS), strict=False))
    elif is_users(kind) or kind.__module__.startswith(("mcdist", "scipy.stats", "types")):
        yield kind
        yield from list(getattr(item, "__dict__", {}).values())
        slots = getattr(kind, "__slots__", ())
        yield from (getattr(item, slot, None) for slot in slots if slot[:2] != "__")


def reachable(root: Any, code: bool = True) -> list[Any]:
    """The objects that `root` leads to, in a repeatable order. Libraries are not entered.

    Without `code`, nor are functions and classes, which leaves what a copy of `root` would copy.
    """
    found, seen, ends = [root], {id(root)}, ATOMS if code else (*ATOMS, *_CODE)
    for item in found:
        if isinstance(item, ends) or len(found) > _MOST_OBJECTS:
            continue
        for part in _parts(item):
            if isinstance(part, ATOMS) or id(part) not in seen:
                seen.add(id(part))
                found.append(part)
    return found


def named_by_code(job: Any, asking: bool = False) -> set[int]:
    """The ids of what the user's functions hold or name, and so may compare a parameter with.

    With `asking`, only those functions count that ask whether one object ``is`` another.
    """
    named = []
    for fn in reachable(job):
        if type(fn) is types.FunctionType and is_users(fn):
            steps = [step for code in codes(fn.__code__) for step in dis.get_instructions(code)]
            pairs = itertools.pairwise(step.opname for step in steps)
            if asking and not any(b == "IS_OP" and a != "LOAD_CONST" for a, b in pairs):
                continue
            loaded = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
            # An attribute may merely have the name of a global.
            namesakes = {id(fn.__globals__.get(k)) for k in names_in(fn.__code__).keys() - loaded}
            named += [part for part in _function_parts(fn) if id(part) not in namesakes]
    return set(map(id, reachable(named, code=False)))


def scipy_name(value: Any) -> str | None:
    """The name of one of SciPy's own distributions, such as `stats.norm`, which is one object."""
    if not type(value).__module__.startswith("scipy.stats."):
        return None
    name = str(getattr(value, "name", ""))
    return name if getattr(sys.modules["scipy.stats"], name, None) is value else None


def is_foreign(held: list[Any]) -> bool:
    """Whether any of these objects is of a library's class, and so may not survive being copied."""
    return any(
        base.__module__.partition(".")[0] not in _COPIED_WELL and not is_users(base)
        for kind in set(map(type, held))
        for base in kind.__mro__
    )


def shares(state: Any, others: list[Any]) -> bool:
    """Whether a state holds, however deep, one of `others` that can be changed."""

    def identity(item: Any) -> int:
        while isinstance(item, np.ndarray) and item.base is not None:
            item = item.base
        return id(item)

    fixed = (*ATOMS[:-1], *_CODE, tuple, frozenset, range, types.BuiltinFunctionType)
    theirs = {identity(item) for item in others if not isinstance(item, fixed)}
    found, seen = [state], {id(state)}
    for item in found:
        if identity(item) in theirs:
            return True
        for part in () if isinstance(item, _CODE) else gc.get_referents(item):
            if id(part) not in seen:
                seen.add(id(part))
                found.append(part)
    return False


def fingerprints(root: Any, data: bool = True) -> dict[str, str]:
    """Hashes of the user's `code` and of the `data` it holds. Comments and layout do not count."""
    code_hash, data_hash = hashlib.sha256(), hashlib.sha256()
    for item in reachable(root):
        if isinstance(item, ATOMS):
            data_hash.update(describe(item).encode() if data else b"")
        elif type(item) is types.FunctionType and is_users(item):
            for code in codes(item.__code__):
                constants = [
                    sorted(map(repr, value)) if isinstance(value, frozenset) else value
                    for value in code.co_consts
                    if not isinstance(value, types.CodeType)
                    and not (isinstance(value, str) and item.__doc__ and value is item.__doc__)
                ]
                code_hash.update(code.co_code + repr((constants, code.co_names)).encode())
    return {"code": code_hash.hexdigest()[:32], "data": data_hash.hexdigest()[:32]}


def _as_array(value: Any) -> np.ndarray | None:
    try:
        return np.asarray(value) if hasattr(type(value), "__array__") else None
    except Exception:  # an xarray Dataset, a sparse array or a tensor may refuse, each its own way
        return None


def describe(value: Any, depth: int = 0) -> str:
    """A short text that is the same in every process, and differs when plain data differs."""
    if isinstance(value, np.generic):
        value = value.item()
    if (isinstance(value, np.ndarray) or depth < 8) and (array := _as_array(value)) is not None:
        if array.dtype.hasobject:
            return describe(array.tolist(), depth + 1)
        digest = hashlib.sha256(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        return f"{array.dtype} array {array.shape} #{digest.hexdigest()[:12]}"
    if isinstance(value, (*ATOMS, range)):
        text = repr(value)
    elif depth >= 8:
        text = type(value).__name__
    elif isinstance(value, Mapping):
        pairs = (f"{describe(k, depth + 1)}: {describe(v, depth + 1)}" for k, v in value.items())
        text = "{" + ", ".join(sorted(pairs)) + "}"
    elif isinstance(value, list | tuple):
        text = "[" + ", ".join(describe(part, depth + 1) for part in value) + "]"
    elif isinstance(value, set | frozenset):
        text = "{" + ", ".join(sorted(describe(part, depth + 1) for part in value)) + "}"
    elif hasattr(type(value), "__dataclass_fields__"):
        fields = {name: getattr(value, name, None) for name in value.__dataclass_fields__}
        text = type(value).__name__ + describe(fields, depth + 1)
    else:
        text = f"<{getattr(value, '__name__', type(value).__name__)}>"
    if len(text) <= 80:
        return text
    return f"{text[:60]}... #{hashlib.sha256(text.encode()).hexdigest()[:12]}"


def is_compiled(fn: Any) -> bool:
    """Whether `fn` is a Numba function, told without importing Numba."""
    return type(fn).__module__.startswith("numba.") and hasattr(fn, "py_func")
