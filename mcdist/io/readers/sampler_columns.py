"""Which columns are a sampler's record of its own steps, and not the model's variables."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import xarray as xr

# For each sampler, names that no model would have, and names that are its own only beside those.
_SAMPLERS = {
    "Turing": (
        "numerical_error nom_step_size is_accept hamiltonian_energy hamiltonian_energy_error "
        "max_hamiltonian_energy_error logjoint",
        "lp n_steps acceptance_rate log_density tree_depth step_size logprior loglikelihood "
        "is_adapt",
    ),
    "ArviZ, PyMC and nutpie": (
        "diverging energy_error max_energy_error step_size_bar mean_tree_accept "
        "perf_counter_diff reached_max_treedepth maxdepth_reached",
        "lp logp model_logp energy tree_depth depth tree_size n_steps step_size acceptance_rate "
        "perf_counter_start process_time_diff index_in_trajectory largest_eigval smallest_eigval "
        "mean_tree_accept_sym divergences tune tuning",
    ),
    "NumPyro, BlackJAX and TensorFlow Probability": (
        "potential_energy mean_accept_prob is_divergent has_divergence leapfrogs_taken "
        "num_integration_steps",
        "energy num_steps accept_prob acceptance_rate step_size is_turning logdensity "
        "num_trajectory_expansions target_log_prob log_accept_ratio is_accepted reach_max_depth",
    ),
    "Stan, without its underscores": (
        "n_leapfrog accept_stat",
        "lp stepsize treedepth divergent energy",
    ),
    "Cobaya": ("minuslogpost", "minuslogprior chi2"),
}
# A simulation of molecules has these too, so they prove nothing alone.
_PHYSICAL = {"potentialenergy", "energyerror", "hamiltonianenergy"}
_DIVERGED = {"numericalerror", "isdivergent", "hasdivergence", "divergent"}


def key_of(name: str) -> str:
    """A name as names are compared: in lower case, with no dots, dashes, underscores or spaces."""
    return re.sub(r"[-._ ]", "", name).lower()


def own_names(names: Sequence[str]) -> list[str]:
    """Those of `names` that are a sampler's own."""
    if stan := [name for name in names if name.endswith("__") and " " not in name]:
        return stan
    present, own = set(names), set()
    for marks, others in (map(str.split, row) for row in _SAMPLERS.values()):
        known = present & {*marks, *others}
        if any(key_of(mark) not in _PHYSICAL for mark in present & set(marks)) or (
            "diverging" in present and known
        ):
            own |= known
    if "minuslogpost" in own:
        own |= {name for name in names if name.startswith(("chi2__", "minuslogprior__"))}
    return [name for name in names if name in own and " " not in name]


def marked(draws: xr.Dataset, more: Iterable[str] = ()) -> xr.Dataset:
    """With the sampler's columns in `sample_stats`, and its divergences as `diverging`."""
    names = [str(name) for name in draws.data_vars]
    own = list(
        dict.fromkeys([*own_names(names), *(n for n in more if n in names and " " not in n)])
    )
    flags = [name for name in own if key_of(name) in _DIVERGED and not name.endswith("__")]
    if flags and "diverging" not in draws:
        draws, own = draws.assign(diverging=draws[flags[0]]), [*own, "diverging"]
    return draws.assign_attrs(sample_stats=" ".join(own)) if own else draws
