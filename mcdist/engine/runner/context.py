"""The caller's settings that can change a job's numbers or what it says, carried to runners."""

from __future__ import annotations

import contextlib
import decimal
import importlib.util
import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from mcdist.jobs.traces import logging_put_back

_JAX = (
    *("enable_x64", "default_matmul_precision", "default_prng_impl", "threefry_partitionable"),
    *("random_seed_offset", "numpy_dtype_promotion", "numpy_rank_promotion", "debug_nans"),
    *("debug_infs", "disable_jit"),
)


def _read_jax(jax: Any) -> dict[str, Any]:
    values = {f"jax_{name}": getattr(jax.config, f"jax_{name}", ...) for name in _JAX}
    return {name: getattr(v, "value", v) for name, v in values.items() if v is not ...}


def _write_jax(jax: Any, values: dict[str, Any]) -> None:
    for name, present in _read_jax(jax).items():
        if values.get(name, present) != present:
            jax.config.update(name, values[name])


def _read_torch(torch: Any) -> tuple[str, str, bool]:
    dtype = str(torch.get_default_dtype()).removeprefix("torch.")
    return dtype, torch.get_float32_matmul_precision(), torch.is_grad_enabled()


def _write_torch(torch: Any, values: tuple[str, str, bool]) -> None:
    torch.set_default_dtype(getattr(torch, values[0]))
    torch.set_float32_matmul_precision(values[1])
    torch.set_grad_enabled(values[2])


def _read_numpy(numpy: Any) -> dict[str, Any]:
    """A handler that NumPy is to call cannot travel, so what it would hear becomes a warning."""
    return {k: "warn" if v in ("call", "log") else v for k, v in numpy.geterr().items()}


# For each module: how to read its settings as plain data, and how to write them.
_LIBRARIES: dict[str, tuple[Callable[[Any], Any], Callable[[Any, Any], object]]] = {
    "sys": (lambda _: sys.getrecursionlimit(), lambda _, limit: sys.setrecursionlimit(limit)),
    "decimal": (lambda _: decimal.getcontext().copy(), lambda _, one: decimal.setcontext(one)),
    "multiprocessing": (
        lambda module: module.get_start_method(allow_none=True),
        lambda module, method: module.set_start_method(method, force=True),
    ),
    "numpy": (_read_numpy, lambda numpy, state: numpy.seterr(**state)),
    "scipy.special": (lambda special: special.geterr(), lambda special, s: special.seterr(**s)),
    "mpmath": (lambda mpmath: mpmath.mp.prec, lambda mpmath, p: setattr(mpmath.mp, "prec", p)),
    "sklearn": (lambda sklearn: sklearn.get_config(), lambda sklearn, c: sklearn.set_config(**c)),
    "jax": (_read_jax, _write_jax),
    "torch": (_read_torch, _write_torch),
}


def class_name(kind: type) -> tuple[str, str]:
    return kind.named if isinstance(kind, _ByName) else (kind.__module__, kind.__name__)


class _ByName(type):
    """Stands in a filter for a class of warning, so that its library need not be imported."""

    named: tuple[str, str]

    def __subclasscheck__(cls, other: type) -> bool:
        return cls.named in map(class_name, other.__mro__)


@dataclass(frozen=True)
class Context:
    filters: list[tuple[Any, ...]]
    levels: dict[str, int]
    disabled: int  # the level of `logging.disable`
    libraries: dict[str, Any]
    handled: bool  # whether the root logger has handlers, so that `basicConfig` does nothing

    @classmethod
    def here(cls) -> Context:
        filters = [
            (action, text, class_name(one), module, line)
            for action, text, kinds, module, line in warnings.filters
            for one in (kinds if isinstance(kinds, tuple) else [kinds])
        ]
        manager = logging.root.manager
        loggers = {"": logging.root} | manager.loggerDict
        levels = {name: one.level for name, one in loggers.items() if hasattr(one, "level")}
        libraries = {}
        for name, (read, _) in _LIBRARIES.items():
            with contextlib.suppress(KeyError, AttributeError):  # not loaded, or only its namesake
                libraries[name] = read(sys.modules[name])
        levels = {name: level for name, level in levels.items() if level or not name}
        return cls(filters, levels, manager.disable, libraries, bool(logging.root.handlers))

    @contextlib.contextmanager
    def settings(self) -> Iterator[None]:
        """Hold the libraries to the caller's settings, each from the moment that it is loaded."""
        with contextlib.ExitStack() as undo:

            def configure(name: str) -> None:
                module, (read, write) = sys.modules[name], _LIBRARIES[name]
                undo.callback(write, module, read(module))
                if name in self.libraries:
                    write(module, self.libraries[name])

            for name in _LIBRARIES.keys() & sys.modules.keys():
                configure(name)
            hook = AfterImport(_LIBRARIES.keys() - sys.modules.keys(), configure)
            sys.meta_path.insert(0, hook)
            undo.callback(sys.meta_path.remove, hook)
            yield

    @contextlib.contextmanager
    def reporting(self) -> Iterator[None]:
        """Use the caller's filters and levels. Enter it after the imports, which set their own."""
        with warnings.catch_warnings(), contextlib.ExitStack() as undo:
            warnings.resetwarnings()
            filters: Any = warnings.filters
            for action, text, named, module, line in self.filters:
                kind = _ByName(named[1], (Warning,), {"named": named})
                filters.append((action, text, kind, module, line))
            for name, level in self.levels.items():
                logger = logging.getLogger(name)
                undo.callback(logger.setLevel, logger.level)
                logger.setLevel(level)
            undo.callback(logging.disable, logging.root.manager.disable)
            logging.disable(self.disabled)
            undo.enter_context(logging_put_back())
            undo.callback(setattr, logging, "basicConfig", logging.basicConfig)
            vars(logging)["basicConfig"] = self._basic_config(logging.basicConfig)
            yield

    def _basic_config(self, original: Callable[..., None]) -> Callable[..., None]:
        """`basicConfig` as it would act for the caller, whatever handlers the runner has."""
        runners = list(logging.root.handlers)

        def basic_config(**options: Any) -> None:
            if self.handled and not options.get("force"):
                return
            for handler in runners:
                logging.root.removeHandler(handler)
            try:
                original(**options)
            finally:
                for handler in runners:
                    logging.root.addHandler(handler)

        return basic_config


class AfterImport:
    """An import hook that calls `then` once one of the modules in `names` has been run."""

    def __init__(self, names: set[str], then: Callable[[str], None]) -> None:
        self._names, self._then = names, then
        self._finding = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name not in self._names or self._finding:
            return None
        self._finding = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._finding = False
        if spec is not None and spec.loader is not None:
            loader: Any = spec.loader
            run = loader.exec_module

            def exec_module(module: Any) -> None:
                run(module)
                if module.__name__ == name:
                    with contextlib.suppress(AttributeError):  # only the library's namesake
                        self._then(name)

            loader.exec_module = exec_module
        return spec
