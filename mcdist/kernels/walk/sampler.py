"""The sampler for a `RandomWalk` that is a chain's only kernel.

It draws its noise in bulk and only adds and compares inside the loop, which is several times
quicker than one move at a time.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.errors import InputError
from mcdist.jobs.stepping.compiled import Function, is_compiled
from mcdist.jobs.stepping.loops import at_step
from mcdist.jobs.stepping.observing import Observer, join
from mcdist.jobs.stepping.sampler import Setting, StepFailure, Stretch
from mcdist.kernels.support.context import rounds
from mcdist.kernels.support.log_density import (
    check_harmless,
    check_start,
    number,
    together,
    unchanged,
)
from mcdist.kernels.support.states import continuous, flat, like, like_rows, nearby
from mcdist.kernels.walk import walkers
from mcdist.kernels.walk.adaptation import Tuner, first_axes, new_lessons, spread
from mcdist.records.outputs import Arrays, named

Rngs = Sequence[np.random.Generator]

_NUMBERS_A_RUN = 2**16  # about what stays in the cache
_LONGEST_UNIT = 64


@dataclass(frozen=True)
class WalkSampler:
    """A group's state is a dict: `form` is any state, and `point`, `lp` and `axes` are arrays."""

    logp: Function
    loop: Function | None  # None if logp is vectorized
    params: tuple[Any, ...]
    scale: Any
    adapt: bool
    setting: Setting
    observer: Observer

    def _walker(self, form: Any) -> walkers.Walker:
        if self.loop is not None:
            return walkers.Single(self.loop, form, self.params)
        rows = together(self.logp)
        return walkers.Lockstep(lambda points: rows(form, points, self.params), form)

    def _uniform(self, state: Any) -> bool:
        # In few dimensions the normal's occasional long step helps to cross gaps. In more, the
        # length of a step hardly varies with either noise.
        return self.adapt and state["point"].shape[1] > 4

    def start(self, rngs: Rngs, positions: Sequence[Any]) -> Any:
        starts = [continuous(x, "RandomWalk", is_compiled(self.loop)) for x in positions]
        if len({flat(x).size for x in starts}) > 1:
            raise InputError("The chains' starts differ in shape. Give them all the same one.")
        form, point = starts[0], np.array([flat(x) for x in starts])
        chains, dim = point.shape
        axes = np.tile(first_axes(dim, self.scale, "RandomWalk"), (chains, 1, 1))
        with at_step([0]):
            if self.loop is None:
                rows = together(self.logp)
                lp = unchanged("logp", lambda points: rows(form, points, self.params), point)
                check_harmless("logp", lambda p: rows(form, p, self.params), nearby(point))
            else:
                lp = np.array(
                    [number(unchanged("logp", lambda x: self.logp(x, self.params), form))]
                )
                check_harmless("logp", lambda x: self.logp(x, self.params), nearby(form))
        for x, value in zip(starts, lp, strict=True):
            check_start(value, x)
        state = {"form": form, "point": point, "lp": lp, "axes": axes}
        if self.adapt and self.setting.warmup:
            state["lessons"] = new_lessons(chains, dim)
        return state

    def warm(self, rngs: Rngs, state: Any, done: int, steps: int) -> Any:
        # A round is taken whole when its first step is due, so where calls are cut cannot matter.
        walker = self._walker(state["form"])
        for now in rounds(self.setting.warmup, done, steps):
            if not self.adapt:
                for _ in self._paths(rngs, state, now.first, now.steps, 1):
                    pass
                continue
            tuner = Tuner(
                walker, rngs, state["axes"], state["lessons"], uniform=self._uniform(state)
            )
            try:
                state["point"], state["lp"] = tuner.take(now, state["point"], state["lp"])
            except StepFailure as failure:
                raise StepFailure(now.first, failure.member) from failure.__cause__
            if now.end == 1:
                del state["lessons"]
        return state

    def _paths(
        self, rngs: Rngs, state: Any, at: int, steps: int, unit: int
    ) -> Iterator[tuple[int, walkers.Path]]:
        """Walk on, giving each run of steps and the number that came before it."""
        walker, (chains, dim) = self._walker(state["form"]), state["point"].shape
        most = unit * max(1, _NUMBERS_A_RUN // (unit * chains * (dim + 2)))
        for done in range(0, steps, most):
            count = min(most, steps - done)
            path, thresholds = walkers.planned(
                rngs, state["point"], state["lp"], state["axes"], count, unit, self._uniform(state)
            )
            try:
                walker.walk(path, thresholds, False)
            except StepFailure as failure:
                raise StepFailure(at + done + failure.step, failure.member) from failure.__cause__
            state["point"], state["lp"] = path.at(-1)
            yield done, path

    def sample(self, rngs: Rngs, state: Any, done: int, draws: int) -> tuple[Any, Stretch]:
        thin, batch = self.setting.thin, self.setting.batch_steps
        unit = max(size for size in range(1, _LONGEST_UNIT + 1) if batch % size == 0)
        at, (chains, dim) = self.setting.warmup + done * thin, state["point"].shape
        points, lps = np.empty((chains, draws, dim)), np.empty((chains, draws))
        moves, moved = np.zeros((chains, draws + 1)), np.zeros((chains, 1))
        for before, path in self._paths(rngs, state, at, draws * thin, unit):
            due = slice(thin - before % thin, None, thin)
            taken = path.rows[:, 1:] != path.rows[:, :-1]
            here = slice(before // thin, (before + taken.shape[1]) // thin)
            points[:, here], lps[:, here] = path.at(due)
            if thin == 1:
                moves[:, 1:][:, here] = taken
            else:
                counts = moved + np.cumsum(taken, axis=1)
                moves[:, 1:][:, here], moved = counts[:, due.start - 1 :: thin], counts[:, -1:]
        rates = moves[:, 1:] if thin == 1 else np.diff(moves, axis=1) / thin
        arrays, seconds = self._record(state["form"], points, rates > 0, at + thin - 1)
        return state, Stretch(arrays, {"lp": lps, "acceptance_rate": rates}, seconds)

    def _record(
        self, form: Any, points: np.ndarray, fresh: np.ndarray, first: int
    ) -> tuple[Arrays, float]:
        """The draws at `points`. Most steps are refused, and `observe` sees each state once."""
        if self.observer.function is None:
            return dict(named(like_rows(form, points))), 0.0
        fresh[:, 0] = True
        parts, seconds = [], 0.0
        for member, (vectors, new) in enumerate(zip(points, fresh, strict=True)):
            vectors = vectors[new]
            states = (
                [like(form, v) for v in vectors] if type(form) is dict else like_rows(form, vectors)
            )
            try:
                arrays, spent = self.observer.rows(
                    states, first + self.setting.thin * np.flatnonzero(new)
                )
            except StepFailure as failure:
                raise StepFailure(failure.step, member) from failure.__cause__
            repeats = np.cumsum(new) - 1
            parts.append({name: array[np.newaxis, repeats] for name, array in arrays.items()})
            seconds += spent
        return join(parts), seconds

    def report(self, state: Any) -> Arrays:
        return {"proposal_sd": spread(state["axes"])}

    def position(self, state: Any) -> Any:
        """Where the first chain stands."""
        return like(state["form"], state["point"][0].copy())

    def place(self, state: Any, x: Any) -> Any:
        """The state with its one chain put at `x`, and its tuning kept."""
        fresh = self.start([], [x])
        return {**state, "point": fresh["point"], "lp": fresh["lp"]}
