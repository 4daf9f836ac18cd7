"""Which of a run's params each of the user's functions is given."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from mcdist.errors import InputError
from mcdist.jobs.base import check_call
from mcdist.jobs.introspection import is_compiled


def accepted(fn: Callable[..., Any], params: Mapping[str, Any]) -> dict[str, Any]:
    """The params that `fn` names, or all of them if it takes ``**kwargs``."""
    if not params:
        return {}
    try:
        slots = inspect.signature(fn.py_func if is_compiled(fn) else fn).parameters.values()  # type: ignore[attr-defined]
    except (TypeError, ValueError):
        return {}
    if any(slot.kind is slot.VAR_KEYWORD for slot in slots) and not _is_scipy(fn):
        return dict(params)
    names = {s.name for s in slots if s.kind in (s.POSITIONAL_OR_KEYWORD, s.KEYWORD_ONLY)}
    return {name: value for name, value in params.items() if name in names}


def _is_scipy(fn: Any) -> bool:
    """SciPy's ``**kwds``, as in `stats.norm.logpdf`, are for its own arguments and not a run's."""
    while isinstance(fn, functools.partial):
        fn = fn.func
    return str(getattr(fn, "__module__", "")).startswith("scipy.")


def with_params(fn: Callable[..., Any], params: Mapping[str, Any]) -> Callable[..., Any]:
    """`fn` with the params that it names filled in."""
    given = accepted(fn, params)
    return functools.partial(fn, **given) if given else fn


def check_taken(params: Mapping[str, Any], functions: Iterable[Any]) -> None:
    """Refuse a parameter that none of the functions names."""
    taken = {name for fn in functions if callable(fn) for name in accepted(fn, params)}
    if unused := [name for name in params if name not in taken]:
        raise InputError(
            f"None of the job's functions takes the parameter {unused[0]!r}. "
            "Check its spelling, or add it to the arguments of the function that needs it."
        )


def bound(
    fn: Callable[..., Any], usage: str, leading: int, params: Mapping[str, Any]
) -> Callable[..., Any]:
    """`fn` with the params that it names, once it is seen to take `leading` arguments first."""
    check_call(fn, usage, leading, accepted(fn, params))
    return with_params(fn, params)
