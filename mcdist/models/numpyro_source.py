"""A NumPyro model as pure JAX functions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import init_to_uniform, util

from mcdist.errors import InputError
from mcdist.jobs.base import check_call
from mcdist.jobs.params import accepted, check_taken
from mcdist.models.common import refuse_discrete
from mcdist.models.jax_source import Functions, Params
from mcdist.records.outputs import RESERVED


class NumPyroSource:
    route, remedy = "from_numpyro", "numpyro.enable_validation() may name the site at fault."
    draws = True

    def __init__(self, model: Callable[..., Any]) -> None:
        self.model = model

    def check(self, params: Params) -> None:
        check_taken(params, [self.model])
        check_call(self.model, "model()", 0, accepted(self.model, params))

    def outline(self, params: Params) -> None:
        return None

    def functions(self, params: Params, outline: None) -> Functions:
        seeded = handlers.seed(self.model, 0)
        trace = handlers.trace(handlers.substitute(seeded, substitute_fn=_somewhere))
        sites = trace.get_trace(**params)
        latent = {name: site for name, site in sites.items() if _is_latent(site)}
        discrete = [name for name, site in latent.items() if site["fn"].support.is_discrete]
        refuse_discrete(discrete, "as dist.MixtureSameFamily does")
        if not latent:
            raise InputError("The model has no latent sites, so there is nothing to sample.")
        for name, site in sites.items():
            if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise InputError(f"The plate {name!r} subsamples, but NUTS needs all of the data.")
        shapes = {
            name: tuple(biject_to(site["fn"].support).inverse_shape(jnp.shape(site["value"])))
            for name, site in latent.items()
        }
        names = [n for n, site in sites.items() if n in latent or site["type"] == "deterministic"]
        taken = {*names, *params, *RESERVED}
        return Functions(
            shapes,
            lambda parts, params: -util.potential_energy(self.model, (), params, parts),
            lambda parts, params: util.constrain_fn(self.model, (), params, parts, True),
            lambda parts, params: util.unconstrain_fn(self.model, (), params, parts),
            names,
            {name: _axes(sites[name], taken) for name in names},
        )

    def draw(self, rng: np.random.Generator, size: int, params: Params) -> np.ndarray:
        return rng.uniform(-2, 2, size)


def _is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _somewhere(site: dict[str, Any]) -> Any:
    """A value for a continuous site, even one with an improper prior, which cannot be drawn."""
    return (
        init_to_uniform(site) if _is_latent(site) and not site["fn"].support.is_discrete else None
    )


def _axes(site: dict[str, Any], taken: set[str]) -> list[str]:
    """The names of a site's axes: its plates', where those are not `taken` by anything else."""
    shape = jnp.shape(site["value"])
    axes = [f"{site['name']}_dim_{i}" for i in range(len(shape))]
    batch = len(shape) - (site["fn"].event_dim if site["type"] == "sample" else 0)
    for plate in site.get("cond_indep_stack", ()):
        at = batch + plate.dim
        if at >= 0 and shape[at] == plate.size and plate.name not in taken:
            axes[at] = plate.name
    return axes
