"""Jumps between modes, proposed from the mixture that `missing_mass` fitted to them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mcdist.arguments import function
from mcdist.errors import InputError
from mcdist.jobs.model import ModelJob
from mcdist.jobs.stepping.compiled import Function, compiled_form
from mcdist.kernels.base import Kernel
from mcdist.kernels.support.context import Context
from mcdist.kernels.support.states import continuous, flat, like

_PARTS = ("piece_center", "piece_root", "piece_df", "piece_weight")
_NO_MODEL = (
    "ModeJump cannot join a job from mcdist.models, which takes no further kernels. Use the "
    "weights and the mean that missing_mass gives for it, or write its log density as a function."
)


class ModeJump(Kernel):
    """A Metropolis-Hastings move that jumps between modes, whatever their shapes and widths.

    It proposes a fresh point from the mixture of Student's t that `mcdist.missing_mass` fitted to
    the modes. A poor fit or a wrong weight only makes jumps rarer: the chain keeps to `logp`. Put
    it in a `Cycle` with a kernel that moves within a mode, such as `RandomWalk` or `NUTS`, whose
    step is then kept short enough for the narrowest mode.

    Parameters
    ----------
    logp : callable
        ``logp(x, **params)``: the log density up to a constant, and -inf outside the support.
        With a Numba function the loop runs compiled. It cannot be a job from `mcdist.models`.
    modes : xarray.Dataset
        What `mcdist.missing_mass` returned for continuous draws of the same variables.

    Notes
    -----
    ``sample_stats`` gets `lp` and `acceptance_rate`.

    Examples
    --------
    >>> import mcdist
    >>> def logp(x):
    ...     return np.logaddexp(np.log(3) - (x - 20) ** 2 / 2, -((x + 20) ** 2) / 2)
    >>> draws = np.random.default_rng(1).normal([[-20], [20]], 1, (2, 1000))
    >>> jump = ModeJump(logp, mcdist.missing_mass(draws, logp))
    >>> job = mcdist.Chains(mcdist.kernels.Cycle([mcdist.kernels.RandomWalk(logp), jump]), -20.0)
    >>> round(4 * float((mcdist.run(job, 1000, seed=1).draws["x"] > 0).mean()))
    3
    """

    stats = ("lp", "acceptance_rate")
    _in_blocks = False

    def __init__(self, logp: Function, modes: Any) -> None:
        from mcdist.stats.modes.proposal import Proposal

        if isinstance(logp, ModelJob):
            raise InputError(_NO_MODEL)
        function("logp", logp)
        if not all(name in getattr(modes, "data_vars", ()) for name in _PARTS):
            raise InputError(
                "modes must be the Dataset that mcdist.missing_mass returned when given logp as a "
                "function, not as a model's job. ModeJump needs draws that are continuous, with no "
                "column constant or fixed by the others."
            )
        center, root, df, weight = (np.array(modes[name].values, float) for name in _PARTS)
        mixture = Proposal(center, root, df, np.log(weight))
        self.logp = logp
        self._variables = [str(name) for name in modes["piece_variable"].values]
        axes, edges = root.swapaxes(1, 2).copy(), np.cumsum(weight / weight.sum())[:-1]
        self._mixture = center, axes, mixture.whitener, df, mixture.log_height, edges

    def __repr__(self) -> str:
        return f"ModeJump({len(self._mixture[0])} pieces)"

    def start(self, context: Context, x: Any, params: Any) -> tuple[Any, tuple[Any, ...]]:
        x = continuous(x, "ModeJump", context.is_compiled)
        names, order = self._variables, np.arange(flat(x).size)
        if len(order) != len(names):
            raise InputError(
                f"The modes have {len(names)} numbers each, but the state has {len(order)}. Give "
                "missing_mass the variables that make up the state, with var_names."
            )
        if isinstance(x, dict) and len(set(names)) > 1:
            owners = [name for name, part in x.items() for _ in range(np.size(part))]
            if sorted(owners) != sorted(names):
                raise InputError(
                    f"The modes are of {sorted(set(names))}, but the state has {sorted(x)}, or "
                    "their sizes differ."
                )
            order[np.argsort(names, kind="stable")] = np.argsort(owners, kind="stable")
        return x, (order,)

    def _destinations(self, memory: Any) -> list[tuple[np.ndarray, np.ndarray]]:
        center, _, whitener, *_ = self._mixture
        back = np.argsort(memory[0])
        return [(c[back], w.T[:, back]) for c, w in zip(center, whitener, strict=True)]

    def mover(self, context: Context) -> Function:
        logp = context.density(self.logp)
        center, axes, whitener, df, height, edges = self._mixture

        def move(rng: Any, x: Any, stats: Any, memory: Any, params: Any) -> Any:
            order = memory[0]
            vector = _drawn(rng, order, center, axes, df, edges)
            y = like(x, vector)
            lp, threshold = logp(y, params), -rng.standard_exponential()
            back = _log_mixture(flat(x), order, center, whitener, df, height)
            forth = _log_mixture(vector, order, center, whitener, df, height)
            stats[1] = 0.0
            if lp - stats[0] + back - forth > threshold:
                x, stats[0], stats[1] = y, lp, 1.0
            return x

        return move


# Column i of the mixture is number order[i] of the state. A Numba state is an array, in order.


def _drawn(rng: Any, order: Any, center: Any, axes: Any, df: Any, edges: Any) -> np.ndarray:
    k, vector = edges.searchsorted(rng.random()), np.empty(len(order))
    spread = math.sqrt(df[k] / (2 * rng.standard_gamma(df[k] / 2)))
    vector[order] = center[k] + spread * rng.standard_normal(len(order)) @ axes[k]
    return vector


@compiled_form(_drawn)
def _drawn_compiled(rng: Any, order: Any, center: Any, axes: Any, df: Any, edges: Any) -> Function:
    def loop(rng: Any, order: Any, center: Any, axes: Any, df: Any, edges: Any) -> np.ndarray:
        k, u, vector = 0, rng.random(), np.empty(len(order))
        while k < len(edges) and edges[k] < u:
            k += 1
        spread = math.sqrt(df[k] / (2 * rng.standard_gamma(df[k] / 2)))
        for j in range(len(order)):
            vector[j] = center[k, j]
        for i in range(len(order)):
            normal = spread * rng.standard_normal()
            for j in range(i, len(order)):
                vector[j] += normal * axes[k, i, j]
        return vector

    return loop


def _log_mixture(x: Any, order: Any, center: Any, whitener: Any, df: Any, height: Any) -> float:
    white = ((x[order] - center)[:, np.newaxis] @ whitener)[:, 0]
    terms = height - (df + len(x)) / 2 * np.log1p((white * white).sum(axis=1) / df)
    return float(np.logaddexp.reduce(terms))


@compiled_form(_log_mixture)
def _log_mixture_compiled(
    x: Any, order: Any, center: Any, whitener: Any, df: Any, height: Any
) -> Function:
    def loop(x: Any, order: Any, center: Any, whitener: Any, df: Any, height: Any) -> float:
        total = -math.inf
        for k in range(len(df)):
            distance = 0.0
            for j in range(len(x)):
                white = 0.0
                for i in range(j + 1):
                    white += (x[i] - center[k, i]) * whitener[k, i, j]
                distance += white * white
            term = height[k] - (df[k] + len(x)) / 2 * math.log1p(distance / df[k])
            total = max(total, term) + math.log1p(math.exp(-abs(total - term)))
        return total

    return loop
