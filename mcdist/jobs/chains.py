"""The job of replicate Markov chains."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mcdist.arguments import choice, flag, function, whole
from mcdist.errors import InputError, OutputError
from mcdist.jobs.base import Coords, Dims, Job, check_call
from mcdist.jobs.hazards import generators, in_state
from mcdist.jobs.introspection import is_foreign, reachable, shares
from mcdist.jobs.params import accepted
from mcdist.jobs.seeding import global_generators
from mcdist.jobs.stepping.sampler import Sampler, Setting
from mcdist.jobs.stepping.step_functions import bind, check_params, group_size, is_kernel, is_step
from mcdist.records.hazard_messages import VIEW

MAX_CHAINS = 10**6


class Chains(Job):
    """Independent Markov chains, chain i on stream i.

    Parameters
    ----------
    step : kernel or callable
        A kernel from `mcdist.kernels`, or ``step(rng, state, **params) -> state``, which may
        change the state in place. With a Numba function the whole loop runs compiled.
    init : callable or state
        ``init(rng) -> state``, called first on the chain's own stream, or one state for all.
        Spread the starts wider than the target, so that the checks can see chains disagree.
    starts : sequence, optional
        One state a chain, in place of `init`.
    chains : int, optional
        The number of chains: by default ``len(starts)``, or else 4.
    warmup : int or callable
        Steps taken before the first draw. Kernels tune themselves only during these.
    thin : int or callable
        Steps from one draw to the next. Like `warmup`, it may be a function of the swept
        parameters that it names, such as ``lambda L: 10 * L**2``.
    observe : callable, optional
        ``observe(state)`` gives what is recorded, in place of the state or a kernel's position.
        Like `init`, it is passed those `params` that its signature names.
    batch_size : int, optional
        Draws in a batch: by default 64, and fewer with `thin`, so that a batch is 64 to 1,024
        steps, or 16 if `thin` is a function. A chain can pause only between batches, so lower it
        if steps take seconds.
    keep : bool
        Keep the draws as well as their statistics.
    dims : dict, optional
        Names for the axes of one draw, as in ``{"rate": ["pump"]}``.
    coords : dict, optional
        Labels along those axes, as in ``{"pump": ["north", "south"]}``.
    seeding : {"generator", "global"}
        For code that cannot take `rng`. With "global", the generators of `random`, `np.random`,
        Numba and PyTorch are seeded before each start and batch, and put back afterwards.
    quantiles : bool
        Stream a fine histogram of each output, so that `quantile`, `ecdf`, `density` and
        `expected_shortfall` need no kept draws.

    Examples
    --------
    >>> import mcdist
    >>> def step(rng, x):
    ...     return 0.5 * x + rng.normal()
    >>> job = mcdist.Chains(step, lambda rng: rng.normal(0, 10), chains=4)
    >>> mcdist.run(job, 2000, seed=1).draws["x"].shape
    (4, 2000)
    """

    def __init__(
        self,
        step: Any,
        init: Any = None,
        *,
        starts: Sequence[Any] | np.ndarray | None = None,
        chains: int | None = None,
        warmup: int | Callable[..., int] = 1000,
        thin: int | Callable[..., int] = 1,
        observe: Callable[..., Any] | None = None,
        batch_size: int | None = None,
        keep: bool = True,
        dims: Dims | None = None,
        coords: Coords | None = None,
        seeding: str = "generator",
        quantiles: bool = False,
    ) -> None:
        super().__init__(dims, coords)
        if not is_step(step):
            raise InputError(
                "step must be a kernel from mcdist.kernels or a function step(rng, state), "
                f"not {step!r}."
            )
        if (init is None) == (starts is None):
            raise InputError(
                "Give one of init (a function of rng, or a state for all chains) and starts "
                "(one state a chain)."
            )
        if observe is not None:
            function("observe", observe)
        if isinstance(starts, str | Mapping) or not (starts is None or np.iterable(starts)):
            raise InputError("starts must be a list of states, one a chain. For one, use init.")
        if hasattr(starts, "columns"):  # a list of a table is its columns' names
            raise InputError("starts is a table. Pass its rows, as in starts.to_numpy().")
        self._step, self._init, self._observe = step, init, observe
        self._starts = None if starts is None else list(starts)
        if chains is None:
            chains = 4 if self._starts is None else len(self._starts)
        self._chains = whole("chains", chains, 1, MAX_CHAINS)
        if self._starts is not None and len(self._starts) != self._chains:
            raise InputError(f"chains is {chains}, but starts has {len(self._starts)} states.")
        self._warmup = warmup if callable(warmup) else whole("warmup", warmup, 0)
        self._thin = thin = thin if callable(thin) else whole("thin", thin)
        default = 16 if callable(thin) else max(1, 64 // thin, min(16, 1024 // thin))
        self._batch_size = (
            default if batch_size is None else whole("batch_size", batch_size, 1, 2**31)
        )
        self._keep = flag("keep", keep)
        self._quantiles = flag("quantiles", quantiles)
        self._seeding = choice("seeding", seeding, ("generator", "global"))

    def __repr__(self) -> str:
        name = getattr(self._step, "__name__", type(self._step).__name__)
        return (
            f"{type(self).__name__}({name}, chains={self._chains}, warmup={self._warmup}, "
            f"thin={self._thin}, batch_size={self._batch_size}, keep={self._keep})"
        )

    def _fields(self) -> dict[str, Any]:
        shared = "drawn" if callable(self._init) else "shared"
        return {
            "kind": "chains",
            "batch_size": self._batch_size,
            "keep": self._keep,
            "chains": self._chains,
            "group": group_size(self._step, self._chains),
            "warmup": self._warmup,
            "thin": self._thin,
            "starts": shared if self._starts is None else "given",
            "dims": self._dims,
            "coords": self._coords,
            "seeding": self._seeding,
            "quantiles": self._quantiles,
        }

    def _check(self, params: Mapping[str, Any]) -> None:
        check_params(self._step, params, self._init, self._observe)
        if not is_kernel(self._step):
            hint = "To sample from a log density, pass mcdist.kernels.RandomWalk(logp)."
            check_call(self._step, "step(rng, state)", 2, accepted(self._step, params), hint)
        if callable(self._init):
            check_call(self._init, "init(rng)", 1, accepted(self._init, params))
        if self._observe is not None:
            check_call(self._observe, "observe(state)", 1, accepted(self._observe, params))

    def _sampler(self, setting: Setting) -> Sampler:
        return bind(self._step, setting)

    def _start(self, chain: int, rng: np.random.Generator, params: Mapping[str, Any]) -> Any:
        """A chain's first state, which it alone owns: a step may change it in place."""
        if self._starts is not None or not callable(self._init):
            given = self._init if self._starts is None else self._starts[chain]
            try:
                if self._starts is not None:
                    return copy.deepcopy(given)
                return _copy(given, reachable(given, code=False), rng)
            except Exception as error:
                raise OutputError(
                    f"The chain's start cannot be copied ({error}). Pass as init a function "
                    "that makes it."
                ) from error
        state = self._init(rng, **accepted(self._init, params))
        if state is None:
            raise InputError("init returned None. It must return the chain's first state.")
        held = reachable(state, code=False)
        if VIEW in in_state(held):  # a copy would part the arrays; a warning follows
            return state
        if is_foreign(held) and not shares(state, reachable([self._init, params])):
            return state  # it is new, and a copy of a library's object may be a broken one
        try:  # `init` may hand every chain the same array
            return _copy(state, held, rng)
        except Exception:
            return state


def _copy(state: Any, held: list[Any], rng: np.random.Generator) -> Any:
    """A deep copy that shares the generators in `state`.

    The chain's own must stay its own. Copies of any other would give every chain the same
    numbers unnoticed, where drawing from the original is seen.
    """
    return copy.deepcopy(
        state, {id(one): one for one in (rng, *generators(held), *global_generators())}
    )
