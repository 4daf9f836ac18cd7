"""Ways to draw that NumPy and SciPy lack. Each takes ``(rng, n, ...)``, like a job's function."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from mcdist.arguments import function, whole
from mcdist.errors import InputError

__all__ = ["Accepted", "in_sphere", "mixture", "on_sphere", "rejection"]

_MOST_NUMBERS = 2**20  # in one round of proposals, so that a low acceptance costs no memory
_GRACE = 20  # acceptances that may be missing before the sampler gives up


class Accepted(NamedTuple):
    """What `rejection` drew. A job's function may return it, which records both fields.

    Attributes
    ----------
    samples : ndarray, shape (n, ...)
        The proposals that were accepted, in order.
    trials : ndarray, shape (n,)
        The proposals that each sample took, counting its own.

    Examples
    --------
    >>> import numpy as np
    >>> Accepted(np.array([0.3, 0.8]), np.array([1, 3])).acceptance
    0.5
    """

    samples: np.ndarray
    trials: np.ndarray

    @property
    def acceptance(self) -> float:
        """The share of proposals that were accepted: the integral of p, over the bound."""
        return len(self.trials) / int(self.trials.sum()) if len(self.trials) else math.nan


def rejection(
    rng: Generator,
    n: int,
    logp: Callable[[np.ndarray], Any],
    proposal: Any,
    log_bound: float,
    *,
    min_acceptance: float = 1e-5,
) -> Accepted:
    """Draw from a density p by rejection, given that p(x) <= exp(log_bound) q(x) everywhere.

    Parameters
    ----------
    rng : numpy.random.Generator
        The generator that the job's function was given.
    n : int
        How many samples to draw.
    logp : callable
        ``logp(x)`` gives log p, up to a constant, for each point along axis 0 of `x`.
    proposal : distribution or pair of functions
        The density q: a frozen SciPy distribution, or ``(sample, logq)`` with ``sample(rng, n)``
        and ``logq(x)``.
    log_bound : float
        An upper bound on ``logp(x) - logq(x)``. Any proposal that exceeds it is an error, but a
        violation where no proposal falls cannot be seen.
    min_acceptance : float
        Give up once the acceptance is clearly below this.

    Returns
    -------
    Accepted
        The samples, and the proposals that each took.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> rng = np.random.default_rng(1)
    >>> drawn = rejection(rng, 10**4, lambda x: -(x**2) / 2, stats.expon(), log_bound=0.5)
    >>> drawn.samples.shape, round(drawn.acceptance, 1)
    ((10000,), 0.8)
    """
    n = _check(rng, n)
    function("logp", logp)
    if not isinstance(log_bound, numbers.Real) or not math.isfinite(log_bound):
        raise InputError(f"log_bound must be a finite number, not {log_bound!r}.")
    if not isinstance(min_acceptance, numbers.Real) or not 1e-12 <= float(min_acceptance) <= 1:
        raise InputError(f"min_acceptance must be from 1e-12 to 1, not {min_acceptance!r}.")

    samples, places = [], []
    accepted, proposed, size = 0, 0, min(max(n, 16), 1024)
    while True:
        x = draw_from("proposal", proposal, rng, size)
        log_ratio = _log_ratio(logp, proposal, x, log_bound)
        kept = np.flatnonzero(rng.standard_exponential(size) > log_bound - log_ratio)
        kept = kept[: n - accepted]
        samples.append(x[kept])
        places.append(proposed + kept)
        accepted, proposed = accepted + len(kept), proposed + size
        if accepted == n:
            return Accepted(np.concatenate(samples), np.diff(np.concatenate(places), prepend=-1))
        if proposed * min_acceptance > accepted + 5 * math.sqrt(accepted) + _GRACE:
            raise InputError(
                f"Only {accepted:,} of {proposed:,} proposals were accepted. In the last round the "
                f"greatest logp - logq was {log_ratio.max():.6g}, and log_bound is {log_bound:.6g}."
                " Use a tighter bound or a proposal closer to the target, or lower min_acceptance."
            )
        wanted = n - accepted + 3 * math.sqrt(n - accepted)
        most = max(16, _MOST_NUMBERS // max(1, x[0].size))
        size = min(math.ceil(wanted * proposed / max(accepted, 1)), 64 * proposed, most)


def _log_ratio(logp: Any, proposal: Any, x: np.ndarray, log_bound: float) -> np.ndarray:
    """logp - logq at the proposals, none of which may exceed the bound by more than rounding."""
    given = x.view()
    given.flags.writeable = False  # these are the samples: logp must not change them
    top = _one_each("logp", logp(given), x)
    bottom = log_density("proposal", proposal, given)
    with np.errstate(invalid="ignore"):
        log_ratio = np.where(top == -np.inf, -np.inf, top - bottom)
    worst = int(log_ratio.argmax())
    if np.isnan(log_ratio[worst]):
        raise InputError(
            f"At x = {x[worst]}, logp is {top[worst]} and logq is {bottom[worst]}. "
            "Where the density is zero, logp must give -inf."
        )
    rounding = 1e-12 + 1e-14 * (abs(top[worst]) + abs(bottom[worst]))
    if log_ratio[worst] == np.inf or log_ratio[worst] - log_bound > rounding:
        raise InputError(
            f"The bound is violated, so the samples would not follow logp: at x = {x[worst]}, "
            f"logp - logq is {log_ratio[worst]:.15g}, above log_bound = {log_bound:.15g}. Raise "
            "log_bound, or use a proposal with heavier tails if the ratio has no maximum."
        )
    return log_ratio


def mixture(
    rng: Generator,
    n: int,
    components: Sequence[Any],
    weights: Any = None,
    *,
    return_labels: bool = False,
) -> Any:
    """Draw from a mixture. Each sample picks its own component, so any slice is a fair sample.

    Parameters
    ----------
    rng : numpy.random.Generator
        The generator that the job's function was given.
    n : int
        How many samples to draw.
    components : sequence
        Frozen SciPy distributions or functions ``sample(rng, n)``, whose samples have one shape.
    weights : array_like, optional
        In proportion to the components' probabilities; equal by default.
    return_labels : bool
        Return ``(samples, labels)``, where a label is the position of the sample's component.

    Returns
    -------
    ndarray or tuple of ndarray
        The samples along axis 0, and their labels if they were asked for.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> rng = np.random.default_rng(1)
    >>> x = mixture(rng, 10**4, [stats.norm(-10), stats.norm(10)], [1, 2])
    >>> round(float((x > 0).mean()), 1)
    0.7
    """
    n = _check(rng, n)
    if not isinstance(components, Sequence | np.ndarray) or not len(components):
        raise InputError(f"components must be a list of distributions, not {components!r}.")
    for index, component in enumerate(components):
        _sampler(f"components[{index}]", component)
    chances = _chances(weights, len(components))
    labels = rng.choice(len(components), n, p=chances)
    counts = np.bincount(labels, minlength=len(components))
    parts = {
        index: draw_from(f"components[{index}]", components[index], rng, int(counts[index]))
        for index in (np.flatnonzero(counts).tolist() if n else [0])
    }
    if len({part.shape[1:] for part in parts.values()}) > 1:
        shapes = {index: part.shape[1:] for index, part in parts.items()}
        raise InputError(f"The components' samples must have one shape, but have {shapes}.")
    grouped = np.concatenate(list(parts.values()))
    samples = np.empty_like(grouped)
    samples[np.argsort(labels, kind="stable")] = grouped
    return (samples, labels) if return_labels else samples


def _chances(weights: Any, count: int) -> np.ndarray:
    try:
        values = np.ones(count) if weights is None else np.asarray(weights, float)
    except (TypeError, ValueError):
        raise InputError(f"weights must be numbers, not {weights!r}.") from None
    if values.shape != (count,):
        raise InputError(f"There are {count} components, but weights has shape {values.shape}.")
    if not (np.isfinite(values).all() and values.min() >= 0 and values.max() > 0):
        raise InputError(f"weights must be finite, none negative and not all zero, not {values}.")
    values = values / values.max()
    return values / values.sum()


def on_sphere(rng: Generator, n: int, dim: int, *, radius: float = 1.0) -> np.ndarray:
    """Points shaped (n, dim), uniform on the surface of a sphere about the origin.

    Parameters
    ----------
    rng : numpy.random.Generator
        The generator that the job's function was given.
    n : int
        How many samples to draw.
    dim : int
        The number of coordinates of a point.
    radius : float
        That of the sphere.

    Returns
    -------
    ndarray
        A point in each row.

    Examples
    --------
    >>> import numpy as np
    >>> x = on_sphere(np.random.default_rng(1), 5, 3)
    >>> x.shape, bool(np.allclose(np.linalg.norm(x, axis=1), 1))
    ((5, 3), True)
    """
    n, dim = _check(rng, n), whole("dim", dim)
    if not isinstance(radius, numbers.Real) or not 0 < radius < math.inf:
        raise InputError(f"radius must be a positive number, not {radius!r}.")
    x = rng.standard_normal((n, dim))
    while not (length := np.sqrt(np.einsum("ij,ij->i", x, x))).all():
        x[length == 0] = rng.standard_normal((int((length == 0).sum()), dim))
    x /= length[:, None]
    return x * radius


def in_sphere(rng: Generator, n: int, dim: int, *, radius: float = 1.0) -> np.ndarray:
    """Points shaped (n, dim), uniform inside a sphere about the origin.

    Parameters
    ----------
    rng : numpy.random.Generator
        The generator that the job's function was given.
    n : int
        How many samples to draw.
    dim : int
        The number of coordinates of a point.
    radius : float
        That of the sphere.

    Returns
    -------
    ndarray
        A point in each row.

    Examples
    --------
    >>> import numpy as np
    >>> x = in_sphere(np.random.default_rng(1), 10**5, 2)
    >>> round(float((np.linalg.norm(x, axis=1) < 0.5).mean()), 2)
    0.25
    """
    x = on_sphere(rng, n, dim, radius=radius)
    return x * (rng.random((len(x), 1)) ** (1 / x.shape[1]))


def _check(rng: Any, n: Any) -> int:
    if not isinstance(rng, Generator):
        raise InputError(
            f"rng must be a numpy.random.Generator, not {type(rng).__name__}. "
            "Pass the one that your function was given, or mcdist.stream(seed, 0)."
        )
    return whole("n", n, 0)


def _is_pair(distribution: Any) -> bool:
    return (
        isinstance(distribution, tuple | list)
        and len(distribution) == 2
        and all(map(callable, distribution))
    )


def _sampler(name: str, distribution: Any) -> Callable[[Generator, int], Any]:
    if hasattr(distribution, "rvs"):
        return lambda rng, n: distribution.rvs(size=n, random_state=rng)
    if hasattr(distribution, "sample"):
        return lambda rng, n: distribution.sample(n, rng=rng)
    if _is_pair(distribution):
        return distribution[0]
    if callable(distribution):
        return distribution
    raise InputError(
        f"{name} must be a frozen SciPy distribution, such as scipy.stats.norm(0, 1), or be given "
        f"by a function sample(rng, n); it is {distribution!r}."
    )


def draw_from(name: str, distribution: Any, rng: Generator, n: int) -> np.ndarray:
    """n samples along axis 0, from the argument called `name`."""
    sample = _sampler(name, distribution)
    # SciPy's multivariate distributions drop the axis of a single sample.
    size = max(n, 2) if hasattr(distribution, "rvs") else n
    x = np.asarray(sample(rng, size))
    if x.shape[:1] != (size,):
        raise InputError(
            f"Asked for {size} samples, {name} gave an array of shape {x.shape}. "
            "The samples must lie along axis 0."
        )
    return x[:n]


def log_density(name: str, distribution: Any, x: np.ndarray) -> np.ndarray:
    """The log density, or log probability, at each point along axis 0 of `x`."""
    if _is_pair(distribution):
        return _one_each(f"The logq of {name}", distribution[1](x), x)
    # SciPy's newer classes have both methods, and its older discrete ones a logpdf that fails.
    kinds = {kind.__name__ for kind in type(distribution).__mro__}
    discrete = "DiscreteDistribution" in kinds or not hasattr(distribution, "sample")
    for method in ("logpmf", "logpdf") if discrete else ("logpdf", "logpmf"):
        if hasattr(distribution, method):
            last = kinds & {"dirichlet_frozen", "wishart_frozen", "invwishart_frozen"}
            points = np.moveaxis(x, 0, -1) if last else x  # these want them along the last axis
            return _one_each(f"{name}.{method}", getattr(distribution, method)(points), x)
    raise InputError(
        f"{name} needs a density. Pass a frozen SciPy distribution, or a pair of functions "
        "(sample, logq)."
    )


def _one_each(name: str, values: Any, x: np.ndarray) -> np.ndarray:
    values = np.asarray(values)
    if values.dtype.kind not in "iuf" or values.shape not in ((len(x),), (len(x), 1)):
        if values.dtype.kind == "f" and values.shape == () and len(x) == 1:
            return values.reshape(1)
        raise InputError(
            f"{name} must give one log density for each of the {len(x)} points along axis 0, "
            f"but gave {values.dtype} of shape {values.shape}."
        )
    return values.astype(float, copy=False).reshape(-1)
