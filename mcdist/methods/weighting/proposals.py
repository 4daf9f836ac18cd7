"""Whatever a user calls a distribution, as something to draw from and to evaluate."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.errors import InputError, OutputError
from mcdist.jobs.base import check_call
from mcdist.jobs.method_outputs import parts_of, take
from mcdist.jobs.params import accepted, bound, with_params
from mcdist.methods.weighting.weighted import log_weights
from mcdist.variates import draw_from, log_density

Function = Callable[..., Any]


def is_distribution(thing: Any) -> bool:
    drawn = hasattr(thing, "rvs") or hasattr(thing, "sample")
    return drawn and (hasattr(thing, "logpdf") or hasattr(thing, "logpmf"))


def _is_pair(thing: Any) -> bool:
    return (
        isinstance(thing, tuple | list)
        and len(thing) == 2
        and all(callable(part) and not is_distribution(part) for part in thing)
    )


def _is_product(thing: Any) -> bool:
    return isinstance(thing, tuple | list) and bool(thing) and all(map(is_distribution, thing))


def functions_of(name: str, proposal: Any) -> list[Function]:
    """The user's functions that make up a proposal, which is refused if it is none."""
    if hasattr(proposal, "freeze") and getattr(proposal, "numargs", None):
        raise InputError(f"{name} needs its parameters, as in scipy.stats.t(3).")
    if is_distribution(proposal) or _is_product(proposal):
        return []
    if _is_pair(proposal):
        return list(proposal)
    if callable(proposal):
        return [proposal]
    raise InputError(
        f"{name} must be a frozen SciPy distribution, a list of them, a pair of functions "
        f"(sample, logq), or a function that returns one of these; it is {proposal!r:.200}."
    )


def _event_shape(distribution: Any) -> tuple[int, ...]:
    """The shape of a one-dimensional SciPy distribution's parameters."""
    if not hasattr(getattr(distribution, "dist", None), "numargs"):
        return ()
    return np.broadcast_shapes(*map(np.shape, (*distribution.args, *distribution.kwds.values())))


def _sample(distribution: Any, rng: np.random.Generator, n: int) -> np.ndarray:
    if shape := _event_shape(distribution):
        return distribution.rvs(size=(n, *shape), random_state=rng)
    return draw_from("proposal", distribution, rng, n)


def _density(distribution: Any, x: np.ndarray) -> np.ndarray:
    """A one-dimensional distribution is summed over independent coordinates."""
    old = hasattr(getattr(distribution, "dist", distribution), "numargs")
    kinds = {kind.__name__ for kind in type(distribution).__mro__}
    if np.ndim(x) < 2 or not (old or "_ProbabilityDistribution" in kinds):
        return log_density("The distribution", distribution, x)
    discrete = hasattr(getattr(distribution, "dist", distribution), "logpmf")
    discrete = discrete if old else "DiscreteDistribution" in kinds
    terms = distribution.logpmf(x) if discrete else distribution.logpdf(x)
    if terms.shape != x.shape:
        raise _misfit(f"parameters of shape {terms.shape[1:]}", x)
    return terms.reshape(len(x), -1).sum(axis=1)


def _misfit(what: str, x: Any) -> InputError:
    return InputError(
        f"A density has {what}, but each point has shape {np.shape(x)[1:]}. Give the target and "
        "the proposal the same coordinates."
    )


def _one_each(name: str, values: Any, n: int) -> np.ndarray:
    array = np.asarray(values)
    # SciPy drops the axis of a single point.
    if array.dtype.kind in "iuf" and array.size == n and array.shape[:1] in ((n,), ()):
        return array.astype(float, copy=False).reshape(n)
    raise OutputError(
        f"{name} must give one log density for each of the {n} points along axis 0, but gave "
        f"{array.dtype} of shape {array.shape}. Index as x[:, 0], and sum with axis=-1."
    )


@dataclass(frozen=True)
class Density:
    """A log density that is given its own copy of the points, and must give a number for each."""

    name: str
    source: Any

    @classmethod
    def of(cls, name: str, source: Any, params: Mapping[str, Any]) -> Density:
        known = is_distribution(source) or _is_product(source)
        return cls(name, source if known else bound(source, f"{name}(x, **params)", 1, params))

    def __call__(self, x: Any, n: int) -> np.ndarray:
        if _is_product(self.source):
            if np.shape(x)[1:2] != (len(self.source),):
                raise _misfit(f"a list of {len(self.source)} distributions", x)
            return np.sum([_density(part, x[:, i]) for i, part in enumerate(self.source)], axis=0)
        if is_distribution(self.source):
            return _density(self.source, x)
        given = x.copy() if isinstance(x, np.ndarray) else take(x, np.arange(n))
        return _one_each(self.name, self.source(given), n)


def check_density(name: str, source: Any) -> None:
    if not (callable(source) or is_distribution(source) or _is_product(source)):
        raise InputError(
            f"{name} must be a function that gives log densities, or a frozen SciPy distribution, "
            f"not {type(source).__name__}."
        )


@dataclass(frozen=True)
class Proposal:
    source: Any  # a distribution, a list of them, or sample(rng, n)
    logq: Density

    @classmethod
    def of(cls, proposal: Any, params: Mapping[str, Any]) -> Proposal:
        if len(functions_of("proposal", proposal)) == 1:
            hint = "To draw by a function of your own, pass the pair (sample, logq)."
            check_call(proposal, "proposal(**params)", 0, accepted(proposal, params), hint)
            proposal = with_params(proposal, params)()
            if len(functions_of("What the proposal's function returns", proposal)) == 1:
                raise InputError(f"The proposal's function returned another function. {hint}")
        if _is_pair(proposal):
            sample = bound(proposal[0], "sample(rng, n, **params)", 2, params)
            return cls(sample, Density.of("logq", proposal[1], params))
        return cls(proposal, Density("logq", proposal))

    def sample(self, rng: np.random.Generator, n: int) -> Any:
        if _is_product(self.source):
            parts = [_sample(part, rng, n) for part in self.source]
            if any(part.ndim > 1 for part in parts):
                raise InputError("In a list of distributions, each must be of one number.")
            return np.column_stack(parts)
        if is_distribution(self.source):
            return _sample(self.source, rng, n)
        x = self.source(rng, n)
        x = np.asarray(x) if isinstance(x, list) else x
        parts_of("The proposal's sample(rng, n)", x, n)
        return x


def log_ratio(logp: np.ndarray, logq: np.ndarray, x: Any) -> np.ndarray:
    """The log weights at points drawn from q."""
    with np.errstate(invalid="ignore"):
        ratio = logp - logq
    if not ratio.max() < np.inf:
        ratio[logp == -np.inf] = -np.inf
        if not ratio[worst := int(ratio.argmax())] < np.inf:
            raise InputError(
                f"At x = {take(x, worst)!s:.200}, logp is {logp[worst]} and the proposal's log "
                f"density is {logq[worst]}. logp must be finite, or -inf where the density is 0, "
                "and the proposal's must be finite at its own samples."
            )
    return log_weights("The log weight", ratio, len(ratio))


def evaluate(f: Function | None, x: Any, log_weight: np.ndarray) -> Any:
    """`f(x)`, which need not make sense where the weight is 0."""
    if f is None:
        return {}
    if log_weight.min() > -np.inf:
        return f(x)
    with np.errstate(all="ignore"):
        return f(x)
