"""A test of whether a kernel leaves its target distribution as it is."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.arguments import function, whole
from mcdist.errors import InputError
from mcdist.jobs.params import with_params
from mcdist.jobs.stepping.sampler import Setting, StepFailure
from mcdist.jobs.stepping.step_functions import check_params
from mcdist.kernels.compose import as_kernel
from mcdist.kernels.support.log_density import number
from mcdist.kernels.support.states import clone
from mcdist.records.outputs import snapshot, stack

_GROUPS = 100
_MOST_COLUMNS = 200
_MOST_PAIRED = 24
_MOST_STATES = 200


@dataclass(frozen=True)
class Invariance:
    """The verdict of `check_invariance`, which describes it."""

    ok: bool
    p_value: float
    worst: str
    z: float
    moved: float

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        if not self.moved:
            return "The kernel never changed the state, so nothing was tested."
        verdict = "No fault found" if self.ok else "The kernel changes its target"
        return (
            f"{verdict}: {self.worst} shifted most, by {self.z:+.1f} standard errors "
            f"(p = {self.p_value:.2g}). The state moved in {self.moved:.0%} of the trials."
        )


def check_invariance(
    step: Any,
    draw: Callable[..., Any] | None = None,
    *,
    states: Sequence[Any] | np.ndarray | None = None,
    logp: Callable[..., Any] | None = None,
    n: int = 5000,
    steps: int = 3,
    warmup: int = 200,
    observe: Callable[..., Any] | None = None,
    params: Mapping[str, Any] | None = None,
    alpha: float = 0.001,
    seed: int | None = None,
) -> Invariance:
    """Test that exact draws from the target are still that after a few steps of a kernel.

    It compares `n` draws before and after, in the ranks of each number, their tails, their
    products in pairs, `logp` and how often each listed state occurs. How well the kernel mixes
    plays no part: a right one fails with chance `alpha`, and one that cannot reach every state
    may pass.

    Parameters
    ----------
    step : kernel or callable
        A kernel, or ``step(rng, state, **params) -> state``.
    draw : callable, optional
        ``draw(rng, **params)`` gives one exact draw from the target.
    states : sequence, optional
        Every state of a finite target, in place of `draw`. It needs `logp`.
    logp : callable, optional
        ``logp(state, **params)``: the target's log density, up to a constant.
    n, steps : int
        The number of trials, and the steps in each. More of either shows a smaller fault.
    warmup : int
        Steps in which the kernel tunes itself first. Its memory goes on from trial to trial.
    observe : callable, optional
        ``observe(state)`` gives the numbers to compare, for a state that is not made of numbers.
    params : dict, optional
        Passed to each function that names them.
    alpha : float
        The chance of a false alarm.
    seed : int, optional
        Makes the test repeat. Without it, each call draws afresh.

    Returns
    -------
    Invariance
        The verdict, which prints as a sentence and is true if `ok`: the state moved, and `p_value`
        is above `alpha`. `worst` names the statistic that shifted most, `z` is its shift in
        standard errors, and `moved` is the share of the trials in which the state changed.

    Examples
    --------
    >>> from mcdist.kernels import MetropolisHastings
    >>> def propose(rng, x):
    ...     return x * np.exp(rng.normal())
    >>> forgot_the_ratio = MetropolisHastings(lambda x: -x, propose)
    >>> check_invariance(forgot_the_ratio, lambda rng: rng.exponential(), n=1000, seed=1).ok
    False
    """
    n, steps = whole("n", n, 2 * _GROUPS), whole("steps", steps)
    warmup, params = whole("warmup", warmup, 0), dict(params or {})
    if (draw is None) == (states is None) or (states is not None and logp is None):
        raise InputError("Give either draw, for exact draws, or both states and logp.")
    if not 0 < alpha < 1:
        raise InputError(f"alpha must be between 0 and 1, not {alpha!r}.")
    for name, fn in {"draw": draw, "logp": logp, "observe": observe}.items():
        if fn is not None:
            function(name, fn)
    kernel = as_kernel(step)
    check_params(kernel, params, draw, logp, observe)
    draw, logp, observe = (fn and with_params(fn, params) for fn in (draw, logp, observe))
    rng = np.random.default_rng(None if seed is None else whole("seed", seed, 0, 2**128))
    if draw is None:
        assert states is not None and logp is not None
        starts = _from_list(rng, states, logp, n + 1)
    else:
        starts = [clone(draw(rng)) for _ in range(n + 1)]

    sampler: Any = kernel._sampler(Setting(params, lambda state: 0, warmup, steps, 1))
    ends = []
    try:
        state = sampler.warm([rng], sampler.start([rng], [clone(starts.pop())]), 0, warmup)
        for start in starts:
            state, _ = sampler.sample([rng], sampler.place(state, clone(start)), 0, 1)
            ends.append(clone(sampler.position(state)))
    except StepFailure as failure:
        raise failure.__cause__ or failure from None

    names, table = _table([*starts, *ends], observe)
    moved = float((table[:n] != table[n:]).any(axis=1).mean())
    features = _state_features(table) if states is not None else {}
    if logp is not None:
        heights = np.array([number(logp(state)) for state in (*starts, *ends)])
        if not (heights[n:] > -np.inf).all():
            return Invariance(False, 0.0, "the share of states outside the support", np.inf, moved)
        names, table = ["logp", *names], np.column_stack([heights, table])
    worst, z, p_value = _compare(features | _rank_features(names, table))
    return Invariance(moved > 0 and p_value > alpha, p_value, worst, z, moved)


def _from_list(rng: np.random.Generator, states: Any, logp: Any, count: int) -> list[Any]:
    states = list(states)
    heights = np.array([number(logp(state)) for state in states])
    if not len(states) or not -np.inf < heights.max() < np.inf:
        raise InputError("logp must be finite for some of the states, and never NaN or +inf.")
    weights = np.exp(heights - heights.max())
    return [states[i] for i in rng.choice(len(states), count, p=weights / weights.sum())]


def _table(states: list[Any], observe: Any) -> tuple[list[str], np.ndarray]:
    """The names of the states' numbers, and a row of them for each state."""
    arrays = stack([snapshot(observe(state) if observe else state) for state in states])
    names = [
        f"{name}{list(index) if index else ''}"
        for name, array in arrays.items()
        for index in np.ndindex(array.shape[1:])
    ]
    return names, np.hstack([array.reshape(len(states), -1) for array in arrays.values()])


def _state_features(table: np.ndarray) -> dict[str, np.ndarray]:
    """Indicators of the commonest states."""
    rows, which, counts = np.unique(table, axis=0, return_inverse=True, return_counts=True)
    common = np.argsort(-counts, kind="stable")[:_MOST_STATES]
    return {f"the share of state {rows[k].tolist()}": which.ravel() == k for k in common}


def _rank_features(names: list[str], table: np.ndarray) -> dict[str, np.ndarray]:
    """Bounded statistics, so that heavy tails do not spoil the test."""
    from scipy.stats import rankdata

    kept = np.unique(np.linspace(0, len(names) - 1, _MOST_COLUMNS).astype(int))
    values = np.nan_to_num(table[:, kept].astype(float), nan=np.inf)
    ranks = (rankdata(values, axis=0) - 0.5) / len(table) - 0.5
    features = {}
    for i, (column, rank) in enumerate(zip(kept, ranks.T, strict=True)):
        name = names[column]
        features[f"the level of {name}"] = rank
        features[f"the spread of {name}"] = np.abs(rank)
        features[f"the lower tail of {name}"] = rank < -0.45
        features[f"the upper tail of {name}"] = rank > 0.45
        for j in range(i) if i < _MOST_PAIRED else [i - 1]:
            pair = f"{names[kept[j]]} and {name}"
            features[f"the correlation of {pair}"] = rank * ranks[:, j]
            features[f"the gap between {pair}"] = np.abs(rank - ranks[:, j])
    return features


def _compare(features: dict[str, np.ndarray]) -> tuple[str, float, float]:
    """The feature that differs most between its halves, its t statistic, and Bonferroni's p."""
    from scipy.stats import t

    scores = {}
    for name, values in features.items():
        before, after = np.split(values.astype(float), 2)
        # Sums over neighbouring trials allow for a kernel's memory, which links them.
        sums = np.add.reduceat(after - before, np.arange(_GROUPS) * len(before) // _GROUPS)
        if sums.any():
            # A floor under the spread keeps a shift that is the same in every group finite.
            spread = max(sums.std(ddof=1), 1e-3 * np.abs(sums).max())
            scores[name] = float(sums.mean() / spread * np.sqrt(_GROUPS))
    if not scores:
        return "no statistic", 0.0, 1.0
    worst = max(scores, key=lambda name: abs(scores[name]))
    return (
        worst,
        scores[worst],
        min(1.0, float(2 * len(scores) * t.sf(abs(scores[worst]), _GROUPS - 1))),
    )
