"""Exponential tilts of the usual distributions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.arguments import whole
from mcdist.errors import InputError
from mcdist.methods.weighting.families import Family

_SURE = 7.0  # log odds
_ARGUMENTS = {
    "norm": ("loc", "scale"),
    "expon": ("loc", "scale"),
    "gamma": ("a", "loc", "scale"),
    "poisson": ("mu", "loc"),
    "bernoulli": ("p", "loc"),
    "binom": ("n", "p", "loc"),
}


def tilts(distribution: Any, size: int | None = None, **options: Any) -> Family:
    """The `Family` of densities proportional to exp(theta x) p(x), starting from p itself.

    Parameters
    ----------
    distribution : frozen SciPy distribution
        p: a ``norm``, ``expon``, ``gamma``, ``poisson``, ``bernoulli``, ``binom`` or
        ``multivariate_normal``. If it has several coordinates, each gets its own theta.
    size : int, optional
        Draw this many independent copies, all with the same theta, as for the terms of a sum.
        Points are then shaped (n, size).
    **options
        `by`, `score` and `pilot`, as for `Family`.

    Returns
    -------
    Family
        To be given to `importance` as its proposal.

    Examples
    --------
    >>> import mcdist
    >>> from scipy import stats
    >>> claims = mcdist.methods.tilts(stats.expon(), size=10)
    >>> job = mcdist.methods.importance(lambda x: x.sum(axis=1) > 50, stats.expon(), claims)
    >>> f"{mcdist.run(job, 10**5, seed=1).summary().loc['x', 'mean']:.0e}"
    '1e-12'
    """
    if unknown := set(options) - {"by", "score", "pilot"}:
        raise InputError(f"tilts takes the options by, score and pilot, not {min(unknown)!r}.")
    if type(distribution).__name__ == "multivariate_normal_frozen":
        if size is not None:
            raise InputError("size is only for distributions of one number.")
        return Family(_Shift(distribution), np.zeros(distribution.dim), **options)
    name = getattr(getattr(distribution, "dist", None), "name", None)
    if name not in _ARGUMENTS:
        raise InputError(
            f"tilts knows the frozen SciPy distributions {', '.join(_ARGUMENTS)} and "
            f"multivariate_normal, but not {name or type(distribution).__name__}. Write the "
            "members yourself, with Family."
        )
    given = dict(zip(_ARGUMENTS[name], distribution.args, strict=False)) | distribution.kwds
    given = {key: np.asarray(value) for key, value in given.items()}
    shape = np.broadcast_shapes(*(value.shape for value in given.values()))
    copies = shape if size is None else (whole("size", size), *shape)
    return Family(
        _Tilt(name, given, copies), np.zeros(shape), bounds=_bounds(name, given), **options
    )


def _bounds(name: str, given: dict[str, Any]) -> tuple[Any, Any]:
    """Short of tilts that have no integral, or that would all but never draw some outcome."""
    if name in ("expon", "gamma"):
        return -np.inf, (1 - 1e-9) / given.get("scale", 1.0)
    if name == "norm":
        return -np.inf, np.inf
    with np.errstate(divide="ignore"):
        if name == "poisson":
            return np.minimum(-_SURE - np.log(given["mu"]), 0), np.inf
        odds = np.log(given["p"]) - np.log1p(-given["p"])
    odds = np.where(np.isfinite(odds), odds, 0.0)
    return np.minimum(-_SURE - odds, 0), np.maximum(_SURE - odds, 0)


@dataclass(frozen=True)
class _Tilt:
    name: str
    given: dict[str, Any]
    shape: tuple[int, ...]

    def __call__(self, theta: Any, /) -> Any:
        from scipy import special, stats

        given, theta = dict(self.given), np.broadcast_to(theta, self.shape)
        scale = given.get("scale", 1.0)
        if self.name == "norm":
            given["loc"] = given.get("loc", 0.0) + theta * scale**2
        elif self.name in ("expon", "gamma"):
            given["scale"] = scale / (1 - theta * scale)
        elif self.name == "poisson":
            given["mu"] = given["mu"] * np.exp(theta)
        else:
            given["p"] = special.expit(special.logit(given["p"]) + theta)
        return getattr(stats, self.name)(**given)


@dataclass(frozen=True)
class _Shift:
    normal: Any

    def __call__(self, theta: np.ndarray, /) -> Any:
        from scipy import stats

        normal = self.normal
        return stats.multivariate_normal(normal.mean + normal.cov @ theta, normal.cov_object)
