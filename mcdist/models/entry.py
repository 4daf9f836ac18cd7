"""The public functions, which import a library only when they are called."""

from __future__ import annotations

import importlib.util
from collections.abc import Callable, Iterable
from typing import Any

from mcdist.arguments import function
from mcdist.jobs.base import Coords, Dims
from mcdist.jobs.chains import Chains


def _require(extra: str, *libraries: str) -> None:
    for name in libraries:
        if importlib.util.find_spec(name) is None:
            raise ModuleNotFoundError(
                f"from_{extra} needs {name}. Install mcdist with its extra [{extra}].", name=name
            )


def from_pymc(
    model: Any = None,
    *,
    chains: int = 4,
    warmup: int = 400,
    target_accept: float = 0.8,
    max_depth: int = 10,
    thin: int = 1,
    var_names: str | Iterable[str] | None = None,
    batch_size: int | None = None,
    keep: bool = True,
) -> Chains:
    """A job that samples a PyMC model's posterior by `kernels.NUTS`, in compiled code.

    The job holds a copy of the model as it is now. A run's `params` or `sweep` replace the values
    of its ``pm.Data``, by name. Each chain starts at the model's initial point, moved by up to 1
    in each unconstrained coordinate.

    Parameters
    ----------
    model : pymc.Model, optional
        By default, that of the enclosing ``with`` block. Its free variables must be continuous.
    chains, warmup, thin, batch_size, keep
        As for `mcdist.Chains`.
    target_accept, max_depth
        As for `kernels.NUTS`.
    var_names : str or list of str, optional
        The variables to record. By default, every free variable and ``pm.Deterministic``.

    Returns
    -------
    mcdist.Chains
        A job for `mcdist.run`, whose n counts each chain's draws.

    Examples
    --------
    >>> import mcdist, pymc as pm
    >>> with pm.Model() as model:
    ...     rate = pm.Gamma("rate", 2, 1)
    ...     counts = pm.Poisson("counts", rate, observed=[3, 5, 4, 6])
    >>> mcdist.models.from_pymc(model, target_accept=0.9)
    from_pymc(chains=4, warmup=400, thin=1, target_accept=0.9, max_depth=10)
    """
    _require("pymc", "pymc", "numba")
    from mcdist.models.pymc_job import PyMCJob

    options = {"chains": chains, "warmup": warmup, "thin": thin, "batch_size": batch_size}
    return PyMCJob(model, var_names, target_accept, max_depth, keep=keep, **options)


def from_numpyro(
    model: Callable[..., Any],
    *,
    chains: int = 4,
    warmup: int = 500,
    target_accept: float = 0.8,
    max_depth: int = 10,
    thin: int = 1,
    var_names: str | Iterable[str] | None = None,
    batch_size: int | None = None,
    keep: bool = True,
    dims: Dims | None = None,
    coords: Coords | None = None,
) -> Chains:
    """A job that samples a NumPyro model's posterior by BlackJAX's NUTS.

    Each chain starts between -2 and 2 in each unconstrained coordinate.

    Parameters
    ----------
    model : callable
        ``model(**params)``. Give its data as a run's `params` or `sweep`, or fix them with
        `functools.partial`. Its latent sites must be continuous.
    chains, warmup, thin, batch_size, keep, coords
        As for `mcdist.Chains`.
    target_accept, max_depth
        As for `kernels.NUTS`.
    var_names : str or list of str, optional
        The sites to record. By default, every latent and deterministic one.
    dims : dict, optional
        Names for the axes of a site. By default, an axis has the name of its plate.

    Returns
    -------
    mcdist.Chains
        A job for `mcdist.run`, whose n counts each chain's draws.

    Examples
    --------
    >>> import functools, mcdist, numpy as np, numpyro, numpyro.distributions as dist
    >>> def model(counts):
    ...     rate = numpyro.sample("rate", dist.Gamma(2, 1))
    ...     numpyro.sample("counts", dist.Poisson(rate), obs=counts)
    >>> mcdist.models.from_numpyro(functools.partial(model, np.array([3, 5, 4, 6])), chains=8)
    from_numpyro(chains=8, warmup=500, thin=1, target_accept=0.8, max_depth=10)
    """
    _require("numpyro", "numpyro", "blackjax")
    from mcdist.models.jax_job import JaxJob
    from mcdist.models.numpyro_source import NumPyroSource

    function("model", model)
    options = {"chains": chains, "warmup": warmup, "thin": thin, "batch_size": batch_size}
    labels = {"keep": keep, "dims": dims, "coords": coords}
    return JaxJob(NumPyroSource(model), var_names, target_accept, max_depth, **options, **labels)


def from_jax(
    logp: Callable[..., Any],
    init: Any,
    *,
    chains: int = 4,
    warmup: int = 500,
    target_accept: float = 0.8,
    max_depth: int = 10,
    thin: int = 1,
    var_names: str | Iterable[str] | None = None,
    batch_size: int | None = None,
    keep: bool = True,
    dims: Dims | None = None,
    coords: Coords | None = None,
) -> Chains:
    """A job that samples a log density written in JAX by BlackJAX's NUTS.

    Parameters
    ----------
    logp : callable
        ``logp(position, **params)``: the log density up to a constant, over all real numbers.
        JAX must be able to differentiate it. A position is an array or any pytree of arrays.
    init : callable or position
        ``init(rng) -> position``, where `rng` is the chain's NumPy generator, or one position for
        all chains.
    chains, warmup, thin, batch_size, keep, dims, coords
        As for `mcdist.Chains`.
    target_accept, max_depth
        As for `kernels.NUTS`.
    var_names : str or list of str, optional
        The leaves to record, by default all. A leaf is named by its path, such as ``"layer.w"``,
        and a position that is one array is ``"x"``.

    Returns
    -------
    mcdist.Chains
        A job for `mcdist.run`, whose n counts each chain's draws.

    Examples
    --------
    >>> import mcdist
    >>> def logp(position):
    ...     return -0.5 * (position["mean"] - 3) ** 2
    >>> mcdist.models.from_jax(logp, lambda rng: {"mean": rng.normal()})
    from_jax(chains=4, warmup=500, thin=1, target_accept=0.8, max_depth=10)
    """
    _require("jax", "jax", "blackjax")
    from mcdist.models.jax_job import JaxJob
    from mcdist.models.jax_source import FunctionSource

    function("logp", logp)
    options = {"chains": chains, "warmup": warmup, "thin": thin, "batch_size": batch_size}
    labels = {"keep": keep, "dims": dims, "coords": coords}
    source = FunctionSource(logp, init)
    return JaxJob(source, var_names, target_accept, max_depth, **options, **labels)
