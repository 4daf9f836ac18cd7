"""Monte Carlo on one core or a thousand, with the same bits and honest error bars."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mcdist._version import __version__

if TYPE_CHECKING:
    from mcdist import kernels as kernels
    from mcdist import methods as methods
    from mcdist import plot as plot
    from mcdist import variates as variates
    from mcdist.analysis.batch_means import batch_means as batch_means
    from mcdist.analysis.burn_in import burn_in as burn_in
    from mcdist.analysis.check import check as check
    from mcdist.analysis.compare import compare as compare
    from mcdist.analysis.controls import control_variates as control_variates
    from mcdist.analysis.curves import curves as curves
    from mcdist.analysis.delta import delta as delta
    from mcdist.analysis.density import density as density
    from mcdist.analysis.diagnostics import autocorr as autocorr
    from mcdist.analysis.diagnostics import autocorr_time as autocorr_time
    from mcdist.analysis.diagnostics import ess as ess
    from mcdist.analysis.diagnostics import mcse as mcse
    from mcdist.analysis.diagnostics import rhat as rhat
    from mcdist.analysis.distribution import ecdf as ecdf
    from mcdist.analysis.distribution import quantile as quantile
    from mcdist.analysis.loading import load as load
    from mcdist.analysis.missing_mass import missing_mass as missing_mass
    from mcdist.analysis.optima import optima as optima
    from mcdist.analysis.precision import Precision as Precision
    from mcdist.analysis.result import Result as Result
    from mcdist.analysis.summary import summary as summary
    from mcdist.analysis.sweeps import derivative as derivative
    from mcdist.analysis.sweeps import difference as difference
    from mcdist.analysis.thinning import thinning as thinning
    from mcdist.analysis.weight_stats import weight_stats as weight_stats
    from mcdist.engine.run import run as run
    from mcdist.errors import InputError as InputError
    from mcdist.errors import MonteCarloWarning as MonteCarloWarning
    from mcdist.io.chains import read_chains as read_chains
    from mcdist.jobs.chains import Chains as Chains
    from mcdist.jobs.iid import IID as IID
    from mcdist.streams import stream as stream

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
