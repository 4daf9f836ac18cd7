"""Runs of random-walk Metropolis steps whose noise was drawn ahead, for a group of chains."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn, Protocol

import numpy as np

from mcdist.errors import OutputError
from mcdist.jobs.stepping import compiled
from mcdist.jobs.stepping.compiled import Function, compiled_form
from mcdist.jobs.stepping.sampler import StepFailure
from mcdist.kernels.support.log_density import number, refuse
from mcdist.kernels.support.states import like
from mcdist.streams.fast import FEWEST, fast


class Path(NamedTuple):
    """A run of steps. Row 0 of `points` and `lps` is the start, and row t the t-th proposal."""

    points: np.ndarray  # (chain, 1 + step, dim)
    lps: np.ndarray  # (chain, 1 + step)
    rows: np.ndarray  # (chain, 1 + step): the row that the chain stands on

    def at(self, steps: Any) -> tuple[np.ndarray, np.ndarray]:
        """The chains' points and log densities after `steps` steps, a number or a slice."""
        rows = self.rows[:, steps]
        if len(rows) == 1:  # several times quicker than indexing
            return self.points[0].take(rows, axis=0), self.lps[0].take(rows)
        chain = np.arange(len(rows)).reshape(-1, *[1] * (rows.ndim - 1))
        return self.points[chain, rows], self.lps[chain, rows]


class Walker(Protocol):
    """Evaluates a group's densities. To be `lenient` is to take a numerical failure as -inf."""

    def probe(self, points: np.ndarray) -> np.ndarray:
        """The log densities of `points` shaped (chain, point, dim), leniently."""

    def walk(self, path: Path, thresholds: np.ndarray, lenient: bool) -> None:
        """Fill in `path`, whose points after the first hold the steps to add.

        Step t is taken if it raises the log density by more than ``thresholds[:, t]``. A
        `StepFailure` counts steps from the start of the path.
        """


def _is_numerical(error: Exception) -> bool:
    """Whether `error` is what an honest density may raise far from where it has any mass."""
    if isinstance(error, ArithmeticError | np.linalg.LinAlgError):
        return True
    return type(error) is ValueError and str(error).startswith(("math domain", "expected a "))


def _fail(error: Exception, step: int, member: int | None = None) -> NoReturn:
    if isinstance(error, OutputError | StepFailure):
        raise error
    if compiled.is_compile_error(error):
        raise compiled.compile_error(error) from None
    raise StepFailure(step, member) from error


def _add(points: np.ndarray, row: int, base: int) -> np.ndarray:
    """Add row `base` of `points` to row `row`, and return that."""
    point = points[row]
    point += points[base]
    return point


@compiled_form(_add)
def _add_compiled(points: Any, row: Any, base: Any) -> Function:
    def add(points: Any, row: int, base: int) -> np.ndarray:
        for j in range(points.shape[1]):
            points[row, j] += points[base, j]
        return points[row]

    return add


def _loop(logp: Function) -> Function:
    """The walk of one chain from row `first` on. It returns the row of a NaN or +inf, or 0.

    With `moving` off it only evaluates the points. One loop for both halves the compiling.
    """

    def loop(
        x: Any, points: Any, lps: Any, rows: Any, thresholds: Any, first: int, moving: bool, p: Any
    ) -> int:
        current = int(rows[first - 1])
        lp = lps[current]
        for t in range(first, len(points)):
            point = _add(points, t, current) if moving else points[t]
            lps[t] = proposed = number(logp(like(x, point), p))
            if not proposed < math.inf:
                return t
            if moving and proposed - lp > thresholds[t - 1]:
                current, lp = t, proposed
            rows[t] = current
        return 0

    return loop


@dataclass(frozen=True)
class Single:
    """One chain, in Python or compiled. `x` is any state of the right form."""

    loop: Function
    x: Any
    params: Any

    @staticmethod
    def loop_of(logp: Function, is_compiled: bool) -> Function:
        return compiled.jit(_loop(logp)) if is_compiled else _loop(logp)

    def probe(self, points: np.ndarray) -> np.ndarray:
        count = points.shape[1] + 1
        padded = np.concatenate([points[:, :1], points], axis=1)
        path = Path(padded, np.zeros((1, count)), np.zeros((1, count), np.intp))
        self._run(path, np.zeros((1, 0)), False, True)
        return path.lps[:, 1:]

    def walk(self, path: Path, thresholds: np.ndarray, lenient: bool) -> None:
        self._run(path, thresholds, True, lenient)

    def _run(self, path: Path, thresholds: np.ndarray, moving: bool, lenient: bool) -> None:
        points, lps, rows = (array[0] for array in path)
        rows[1:], first = -1, 1
        while True:
            try:
                bad = self.loop(
                    self.x, points, lps, rows, thresholds[0], first, moving, self.params
                )
                if not bad:
                    return
                if not lenient:
                    refuse(lps[bad], like(self.x, points[bad]))
            except Exception as error:
                bad = int(np.argmin(rows))
                if not (lenient and _is_numerical(error)):
                    _fail(error, bad - 1)
            lps[bad], rows[bad], first = -math.inf, rows[bad - 1], bad + 1


@dataclass(frozen=True)
class Lockstep:
    """Chains that share each call of `densities`, a function of points shaped (chain, dim)."""

    densities: Callable[[np.ndarray], np.ndarray]
    x: Any

    def probe(self, points: np.ndarray) -> np.ndarray:
        values = np.empty(points.shape[:2])
        for i in range(points.shape[1]):
            try:
                values[:, i] = self.densities(points[:, i].copy())
            except Exception as error:
                if not _is_numerical(error):
                    _fail(error, 0)
                values[:, i] = -math.inf
        return np.where(values < math.inf, values, -math.inf)

    def walk(self, path: Path, thresholds: np.ndarray, lenient: bool) -> None:
        points, lps, rows = path
        current, lp, t, member = points[:, 0].copy(), lps[:, 0].copy(), 0, None
        try:
            for t in range(1, points.shape[1]):
                points[:, t] = proposal = current + points[:, t]
                values = self.densities(proposal)
                if not values.max() < math.inf:
                    bad = ~(values < math.inf)
                    if not lenient:
                        member = int(bad.argmax())
                        refuse(values[member], like(self.x, proposal[member]))
                    values[bad] = -math.inf
                lps[:, t] = values
                taken = values - lp > thresholds[:, t - 1]
                rows[:, t] = taken
                np.copyto(current, proposal, where=taken[:, np.newaxis])
                np.copyto(lp, values, where=taken)
        except Exception as error:
            _fail(error, t - 1, member)
        np.maximum.accumulate(rows * np.arange(rows.shape[1]), axis=1, out=rows)


def planned(
    rngs: Sequence[np.random.Generator],
    point: np.ndarray,
    lp: np.ndarray,
    axes: np.ndarray,
    steps: int,
    unit: int,
    uniform: bool,
) -> tuple[Path, np.ndarray]:
    """A path from `point` (chain, dim) and its thresholds, ready for `Walker.walk`.

    A step is noise of unit variance times `axes`. Uniform noise takes a quarter of the time of
    normal noise to draw. One call gives the same as two that meet at a multiple of `unit` steps:
    rounding in a matrix product depends on its shape, so each covers just that many.
    """
    chains, dim = point.shape
    padded = -(-steps // unit) * unit
    numbers = np.empty((chains, padded, dim + (1 if uniform else 2)))
    numbers[:, steps:] = 0.0
    for rng, own in zip(rngs, numbers, strict=True):
        rng = fast(rng) if own.size >= FEWEST else rng
        (rng.random if uniform else rng.standard_normal)(out=own[:steps])
    if uniform:
        thresholds, axes = np.log(1.0 - numbers[:, :steps, dim]), math.sqrt(12) * axes
        numbers -= 0.5
    else:
        thresholds = -0.5 * (numbers[:, :steps, dim] ** 2 + numbers[:, :steps, dim + 1] ** 2)
    points = np.empty((chains, 1 + padded, dim))
    noise = numbers.reshape(chains, padded // unit, unit, -1)[..., :dim]
    np.matmul(noise, axes[:, np.newaxis], out=points[:, 1:].reshape(noise.shape))
    shape = (chains, 1 + steps)
    path = Path(points[:, : 1 + steps], np.empty(shape), np.zeros(shape, np.intp))
    path.points[:, 0], path.lps[:, 0] = point, lp
    return path, thresholds
