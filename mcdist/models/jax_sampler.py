"""BlackJAX's NUTS and its adaptation, a batch at a time."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.low_rank_adaptation import build_growing_window_schedule
from blackjax.adaptation.metric_recipes import lookup_recipe
from blackjax.adaptation.step_size import dual_averaging_adaptation
from blackjax.adaptation.window_adaptation import build_schedule
from blackjax.mcmc import hmc, nuts

from mcdist.errors import InputError
from mcdist.jobs.stepping.loops import at_step
from mcdist.jobs.stepping.sampler import Stretch
from mcdist.jobs.stepping.step_functions import one_chain
from mcdist.kernels.nuts.kernel import NUTS
from mcdist.models.jax_density import ROWS, JaxDensity, Traced
from mcdist.records.outputs import Arrays

Rngs = Sequence[np.random.Generator]

# What a step is followed by: nothing, or learning the step size, and the metric, and refitting it.
_DRAW, _FAST, _SLOW, _REFIT = range(4)
_MOST_DENSE = 16  # beyond this many numbers, a short warm-up cannot learn a whole covariance
_MOST_SINGLE = 2.0**21  # from here on, single precision rounds a log density to quarters or worse


class _Carry(NamedTuple):
    chain: hmc.HMCState
    step: Any  # the state of dual averaging
    metric: Any


def _metric(size: int) -> Any:
    return lookup_recipe("welford_dense" if size <= _MOST_DENSE else "fisher_diag").build_core()


def _first(point: Any, lp: Any, gradient: Any) -> _Carry:
    metric, variances = _metric(len(point)).init(len(point)), 1 / jnp.maximum(jnp.abs(gradient), 1)
    is_dense = len(point) <= _MOST_DENSE
    metric = metric._replace(inverse_mass_matrix=jnp.diag(variances) if is_dense else variances)
    step = dual_averaging_adaptation(0.8)[0](0.25)
    step = step._replace(log_step_size_avg=step.log_step_size)
    return jax.tree.map(jnp.asarray, _Carry(hmc.HMCState(point, lp, gradient), step, metric))


def _scan(traced: Traced, max_depth: int) -> Any:
    """``scan(leaves, keys, stages, count, target, data)``: up to `ROWS` steps, and their record."""
    kernel, core = nuts.build_kernel(), _metric(traced.functions.size)
    point = jax.ShapeDtypeStruct((traced.functions.size,), traced.dtype)
    form = jax.eval_shape(_first, point, jax.ShapeDtypeStruct((), traced.dtype), point)

    def typed(carry: _Carry) -> _Carry:
        return jax.tree.map(lambda part, like: jnp.asarray(part, like.dtype), carry, form)

    def scan(leaves: Any, keys: Any, stages: Any, count: Any, target: Any, data: Any) -> Any:
        restart, average, best = dual_averaging_adaptation(target)

        def fast(carry: _Carry, accepted: Any) -> _Carry:
            return typed(carry._replace(step=average(carry.step, accepted)))

        def slow(carry: _Carry, accepted: Any) -> _Carry:
            metric = core.update(carry.metric, carry.chain.position, carry.chain.logdensity_grad)
            return fast(carry._replace(metric=metric), accepted)

        def refit(carry: _Carry, accepted: Any) -> _Carry:
            chain, step, metric = slow(carry, accepted)
            step = restart(best(step))
            step = step._replace(log_step_size_avg=step.log_step_size)
            return typed(_Carry(chain, step, core.final(metric)))

        def one(i: Any, state: Any) -> Any:
            carry, points, figures = state
            learning = stages[i] != _DRAW
            size = jnp.where(learning, jnp.exp(carry.step.log_step_size), best(carry.step))
            chain, info = kernel(
                jax.random.wrap_key_data(keys[i], impl="threefry2x32"),
                carry.chain,
                lambda point: traced.logp(point, data),
                size,
                carry.metric.inverse_mass_matrix,
                max_depth,
            )
            branches = [lambda carry, accepted: carry, fast, slow, refit]
            carry = typed(carry._replace(chain=chain))
            carry = jax.lax.switch(stages[i], branches, carry, info.acceptance_rate)
            depth = info.num_trajectory_expansions
            saturated = (depth >= max_depth) & ~info.is_turning & ~info.is_divergent
            row = [chain.logdensity, info.acceptance_rate, info.is_divergent, info.energy]
            row += [depth, info.num_integration_steps, size, saturated]
            stacked = jnp.stack([jnp.asarray(figure, traced.dtype) for figure in row])
            return carry, points.at[i].set(chain.position), figures.at[i].set(stacked)

        carry = typed(jax.tree.unflatten(jax.tree.structure(form), leaves))
        blank = [jnp.zeros((ROWS, width), traced.dtype) for width in (point.size, len(NUTS.stats))]
        carry, points, figures = jax.lax.fori_loop(0, count, one, (carry, *blank))
        return jax.tree.leaves(carry), points, figures

    return scan


@functools.lru_cache(maxsize=16)
def _stages(warmup: int, size: int) -> np.ndarray:
    build = build_schedule if size <= _MOST_DENSE else build_growing_window_schedule
    schedule = np.asarray(build(warmup), np.int32)
    return _FAST + schedule.reshape(-1, 2).sum(axis=1, dtype=np.int32)


@dataclass(frozen=True)
class JaxSampler:
    """Moves one chain. Its state is a list of NumPy arrays: BlackJAX's, and then two counts."""

    density: JaxDensity
    target_accept: float
    max_depth: int
    warmup: int
    thin: int

    def start(self, rngs: Rngs, positions: Sequence[Any]) -> Any:
        traced, point = self.density.traced, positions[0]
        values = (point, *self.density.logp_and_grad(point))
        with self.density.precision():
            first = traced.compiled("first", lambda: _first)
            carry = first(*(np.asarray(value, traced.dtype) for value in values))
        return [*map(np.array, jax.tree.leaves(carry)), np.zeros(2, np.int64)]

    def _steps(self, rng: Any, state: Any, done: int, stages: np.ndarray) -> Any:
        """The state after these steps, their figures, and the points at which draws fall due."""
        traced, leaves, points, figures = self.density.traced, state[:-1], [], []
        with self.density.precision(), at_step([done]):
            scan = traced.compiled(self.max_depth, lambda: _scan(traced, self.max_depth))
            target = np.asarray(self.target_accept, traced.dtype)
            for at in range(0, len(stages), ROWS):
                count = min(ROWS, len(stages) - at)
                keys, padded = np.zeros(ROWS, "<u8"), np.zeros(ROWS, np.int32)
                keys[:count] = rng.integers(2**64, size=count, dtype=np.uint64)
                padded[:count] = stages[at : at + count]
                words = keys.view("<u4").reshape(ROWS, 2)
                leaves, reached, rows = scan(
                    leaves, words, padded, np.int32(count), target, self.density.data
                )
                leaves = list(map(np.array, leaves))
                points.append(
                    np.array(np.asarray(reached)[(-at - 1) % self.thin : count : self.thin])
                )
                figures.append(np.asarray(rows, float)[:count])
        return [*leaves, state[-1]], np.concatenate(figures), np.concatenate(points)

    def warm(self, rngs: Rngs, state: Any, done: int, steps: int) -> Any:
        stages = _stages(self.warmup, self.density.size)[done : done + steps]
        return self._steps(rngs[0], state, done, stages)[0]

    def sample(self, rngs: Rngs, state: Any, done: int, draws: int) -> tuple[Any, Stretch]:
        at, stages = self.warmup + done * self.thin, np.full(draws * self.thin, _DRAW)
        state, figures, points = self._steps(rngs[0], state, at, stages)
        each = dict(zip(NUTS.stats, figures.T.reshape(-1, draws, self.thin), strict=True))
        self._check_rounding(each["lp"])
        stats = {name: values[:, -1].copy() for name, values in each.items()}
        stats["acceptance_rate"] = each["acceptance_rate"].mean(axis=1)
        stats |= {name: stats[name].astype(np.int64) for name in ("tree_depth", "n_steps")}
        for i, name in enumerate(("diverging", "reached_max_treedepth")):
            stats[name] = each[name].any(axis=1)
            state[-1][i] += int(each[name].sum())
        with at_step([at]):
            return state, Stretch(one_chain(self.density.constrain(points)), one_chain(stats))

    def _check_rounding(self, lp: np.ndarray) -> None:
        """Rounding hides errors in energy, so a chain would mix well over the wrong density."""
        if self.density.traced.dtype == np.float32 and np.abs(lp).min() >= _MOST_SINGLE:
            raise InputError(
                f"The log density is about {lp[-1, -1]:.3g} after warm-up, which is too large for "
                'single precision. Call jax.config.update("jax_enable_x64", True) first.'
            )

    def report(self, state: Any) -> Arrays:
        return {"divergences": state[-1][:1].copy(), "saturated": state[-1][1:].copy()}
