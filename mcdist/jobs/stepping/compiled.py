"""Plain functions that run as they are, or compiled when the user's functions are Numba's.

Numba is imported only when something is compiled, and nothing is compiled twice in a process.
"""

from __future__ import annotations

import functools
import keyword
import sys
import threading
import types
import weakref
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from mcdist.errors import OutputError
from mcdist.jobs.introspection import is_compiled as is_compiled
from mcdist.jobs.introspection import names_in

Function = Callable[..., Any]
F = TypeVar("F", bound=Function)

_MOST_KEPT = 128
_LIBRARIES = {"numpy", "numba", "scipy", *sys.stdlib_module_names} - {"__main__"}
_lock = threading.RLock()
_kept: dict[Hashable, Any] = {}
_registered: weakref.WeakSet[Function] = weakref.WeakSet()
_forms: dict[Function, Function] = {}


def compiled_form(fn: Function) -> Callable[[F], F]:
    """Mark a function that is given Numba's types and returns what to compile in place of `fn`."""

    def mark(choose: F) -> F:
        _forms[fn] = choose
        return choose

    return mark


def generate(arguments: str, lines: Sequence[str], **names: Any) -> Function:
    """A function from source, for what Numba cannot loop over: keywords and mixed tuples."""
    source = f"def generated({arguments}):\n" + "".join(f"    {line}\n" for line in lines)
    namespace = {"__name__": __name__, **names}
    exec(compile(source, "<mcdist>", "exec"), namespace)
    return namespace["generated"]


@functools.lru_cache(maxsize=_MOST_KEPT)
def _caller_maker(leading: int, keywords: tuple[tuple[str, int], ...]) -> Function:
    first = "".join(f"a{i}, " for i in range(leading))
    rest = "".join(f"{name}=params[{i}], " for name, i in keywords)
    return generate(
        "fn", [f"def call({first}params):", f"    return fn({first}{rest})", "return call"]
    )


def caller(fn: Function, leading: int, names: Sequence[str], taken: Mapping[str, Any]) -> Function:
    """``call(*leading arguments, params)``, where the tuple `params` holds the values of `names`.

    The values are arguments and not constants, so one compilation serves a whole sweep.
    """
    keywords = tuple((name, i) for i, name in enumerate(names) if name in taken)
    if all(name.isidentifier() and not keyword.iskeyword(name) for name, _ in keywords):
        return _caller_maker(leading, keywords)(fn)

    # A Python function may take **kwargs, whose names need not be identifiers.
    def call(*arguments: Any) -> Any:
        params = arguments[-1]
        return fn(*arguments[:-1], **{name: params[i] for name, i in keywords})

    return call


def _held(fn: Function) -> list[Any]:
    """What a function takes from its closure, its defaults and its globals."""
    held = [cell.cell_contents for cell in fn.__closure__ or ()]
    held += fn.__defaults__ or ()
    return held + [fn.__globals__[n] for n in names_in(fn.__code__) if n in fn.__globals__]


def _is_helper(value: Any) -> bool:
    """Whether `value` is a plain function that Numba does not already know."""
    return (
        type(value) is types.FunctionType
        and (value.__module__ or "").partition(".")[0] not in _LIBRARIES
    )


def _key(value: Any, inside: tuple[Any, ...] = ()) -> Any:
    """Equal for two closures that would compile to the same thing."""
    if _is_helper(value) and value not in _forms and value not in inside:
        return _key(value.__code__), *(_key(part, (*inside, value)) for part in _held(value))
    if isinstance(value, types.CodeType):
        # A code object's own hash can change while a profiler or a debugger is on.
        names = (value.co_names, value.co_varnames, value.co_freevars, value.co_argcount)
        return value.co_code, _key(value.co_consts), names
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, tuple):
        return type(value), *(_key(part, inside) for part in value)
    try:
        hash(value)
    except TypeError:
        return object()
    return type(value), value


def _teach(fn: Function) -> None:
    """Let compiled code call `fn`, and every plain function that it calls."""
    from numba.extending import overload, register_jitable

    if fn in _registered:
        return
    _registered.add(fn)
    if fn not in _forms:
        register_jitable(fn)
        _teach_helpers(fn)
        return

    def choose(*kinds: Any) -> Any:
        chosen = _forms[fn](*kinds)
        if chosen is not None:
            _teach_helpers(chosen)
        return chosen

    overload(fn, strict=False)(choose)


def _teach_helpers(fn: Function) -> None:
    for helper in filter(_is_helper, _held(fn)):
        _teach(helper)


def _keep(key: Hashable, make: Callable[[], Any]) -> Any:
    with _lock:
        value = _kept.pop(key) if key in _kept else make()
        _kept[key] = value
        if len(_kept) > _MOST_KEPT:
            del _kept[next(iter(_kept))]
        return value


def canonical(fn: Function) -> Function:
    """The first function seen that equals `fn`, which may have been compiled already."""
    return _keep(("plain", _key(fn)), lambda: fn)


def jit(fn: Function) -> Function:
    """`fn` compiled, with the plain functions that it calls. It runs without the GIL."""

    def make() -> Function:
        import numba

        _teach_helpers(fn)
        return numba.njit(fn, nogil=True, no_cfunc_wrapper=True)  # type: ignore[call-overload]

    return _keep(("compiled", _key(fn)), make)


def is_compile_error(error: BaseException) -> bool:
    numba = sys.modules.get("numba")
    return numba is not None and isinstance(error, numba.core.errors.NumbaError)


def compile_error(error: BaseException) -> OutputError:
    return OutputError(
        "Numba could not compile the chain's loop. Each function must compile, and the state "
        "must keep one type from step to step (give the start the dtype that a step returns). "
        f"Plain Python functions have no such limits. Numba said:\n{error}"
    )


def to_numba(state: Any) -> Any:
    """A state in the containers that compiled code can take."""
    if type(state) is tuple:
        return tuple(map(to_numba, state))
    if isinstance(state, tuple):
        return type(state)(*map(to_numba, state))
    if type(state) not in (dict, list):
        return state
    import numba

    parts = [to_numba(part) for part in (state.values() if type(state) is dict else state)]
    if len({numba.typeof(part) for part in parts}) != 1:
        raise OutputError(
            f"Compiled code can take a {type(state).__name__} only if it is not empty and its "
            "values have one type, such as all floats. Use a tuple or a named tuple for the state."
        )
    if type(state) is list:
        return numba.typed.List(parts)
    typed = numba.typed.Dict()
    typed.update(dict(zip(state, parts, strict=True)))
    return typed


def from_numba(state: Any) -> Any:
    """A state in plain containers, which can be sent and stored."""
    if type(state) is tuple:
        return tuple(map(from_numba, state))
    if isinstance(state, tuple):
        return type(state)(*map(from_numba, state))
    if not type(state).__module__.startswith("numba.typed"):
        return state
    if isinstance(state, Mapping):
        return {name: from_numba(part) for name, part in state.items()}
    return [from_numba(part) for part in state]


def widen(start: Any, later: Any) -> Any:
    """`start` with its numbers in types wide enough for those of `later`, a state after it."""
    if isinstance(start, tuple) and isinstance(later, tuple) and len(start) == len(later):
        parts = list(map(widen, start, later))
        return tuple(parts) if type(later) is tuple else type(later)(*parts)
    if isinstance(start, list | np.ndarray) and isinstance(later, np.ndarray):
        array = np.asarray(start)
        return np.array(array, np.result_type(array, later), order="C")
    if isinstance(start, int | np.integer) and isinstance(later, float):
        return float(start)
    return start
