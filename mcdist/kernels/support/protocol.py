"""What a sampler asks of a kernel, and the start of a chain."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from mcdist.jobs.stepping.compiled import Function
from mcdist.kernels.support.context import Context, Round
from mcdist.kernels.support.log_density import check_harmless, check_start, number, unchanged


class KernelLike(Protocol):
    """The part of `Kernel` that its sampler calls. `Kernel` documents each member."""

    @property
    def stats(self) -> tuple[str, ...]: ...

    @property
    def _extremes(self) -> tuple[str, ...]: ...

    def mover(self, context: Context) -> Function: ...

    def start(self, context: Context, x: Any, params: Any) -> tuple[Any, tuple[Any, ...]]: ...

    def tune(
        self,
        context: Context,
        rng: np.random.Generator,
        x: Any,
        memory: Any,
        params: Any,
        now: Round,
    ) -> Any: ...

    def report(self, memory: Any) -> dict[str, Any]: ...

    def _tunes(self) -> bool: ...

    def _tunes_before(self, now: Round) -> bool: ...

    def _settled(self, memory: Any) -> Any: ...

    def _stat_types(self) -> tuple[type, ...]: ...

    def _others(self, context: Context, x: Any, params: Any) -> list[Any]: ...

    def _context(self, params: Mapping[str, Any]) -> Context: ...


def logp_of(kernel: KernelLike) -> Function | None:
    """The log density that a kernel keeps in ``stats[0]``, if it keeps one."""
    return getattr(kernel, "logp", None) if kernel.stats[:1] == ("lp",) else None


def begin(kernel: KernelLike, context: Context, x: Any, params: Any) -> tuple[Any, Any, float]:
    """`Kernel.start`, and the log density of the start, which must be finite. It is 0 if none."""
    x, memory = kernel.start(context, x, params)
    if (logp := logp_of(kernel)) is None:
        return x, memory, 0.0
    density = context._unchecked(logp)
    lp = number(unchanged("logp", lambda given: density(given, params), x))
    check_start(lp, x)
    check_harmless("logp", lambda given: density(given, params), kernel._others(context, x, params))
    return x, memory, lp
