"""Monte Carlo on one core or a thousand, with the same bits and honest error bars."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from mcdist._version import __version__

# Names load on first use, so that a worker or `mcdist --help` never pays for xarray or Dask.
_HOMES = {
    "analysis.batch_means": ["batch_means"],
    "analysis.burn_in": ["burn_in"],
    "analysis.check": ["check"],
    "analysis.compare": ["compare"],
    "analysis.controls": ["control_variates"],
    "analysis.delta": ["delta"],
    "analysis.curves": ["curves"],
    "analysis.density": ["density"],
    "analysis.distribution": ["ecdf", "quantile"],
    "analysis.diagnostics": ["autocorr", "autocorr_time", "ess", "mcse", "rhat"],
    "analysis.loading": ["load"],
    "analysis.missing_mass": ["missing_mass"],
    "analysis.optima": ["optima"],
    "analysis.precision": ["Precision"],
    "analysis.result": ["Result"],
    "analysis.summary": ["summary"],
    "analysis.sweeps": ["derivative", "difference"],
    "analysis.thinning": ["thinning"],
    "analysis.weight_stats": ["weight_stats"],
    "engine.run": ["run"],
    "errors": ["InputError", "MonteCarloWarning"],
    "io.chains": ["read_chains"],
    "jobs.chains": ["Chains"],
    "jobs.iid": ["IID"],
    "streams": ["stream"],
}
_MODULES = ["kernels", "methods", "plot", "variates"]
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

__all__ = ["__version__", *_HOME_OF, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"mcdist.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'mcdist' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"mcdist.{_HOME_OF[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
