"""Monte Carlo on one core or a thousand, with the same bits and honest error bars."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mcdist._version import __version__

if TYPE_CHECKING:
    from mcdist import kernels as kernels
    from mcdist import methods as methods
    from mcdist import models as models
    from mcdist import plot as plot
    from mcdist import variates as variates
    from mcdist.analysis.checks.check import check as check
    from mcdist.analysis.checks.precision import Precision as Precision
    from mcdist.analysis.checks.summary import summary as summary
    from mcdist.analysis.checks.thinning import thinning as thinning
    from mcdist.analysis.combinations.compare import compare as compare
    from mcdist.analysis.combinations.controls import control_variates as control_variates
    from mcdist.analysis.combinations.delta import delta as delta
    from mcdist.analysis.combinations.performance import performance as performance
    from mcdist.analysis.combinations.sweeps import derivative as derivative
    from mcdist.analysis.combinations.sweeps import difference as difference
    from mcdist.analysis.diagnostics.batch_means import batch_means as batch_means
    from mcdist.analysis.diagnostics.burn_in import burn_in as burn_in
    from mcdist.analysis.diagnostics.convergence import autocorr as autocorr
    from mcdist.analysis.diagnostics.convergence import autocorr_time as autocorr_time
    from mcdist.analysis.diagnostics.convergence import ess as ess
    from mcdist.analysis.diagnostics.convergence import mcse as mcse
    from mcdist.analysis.diagnostics.convergence import rhat as rhat
    from mcdist.analysis.distributions.density import density as density
    from mcdist.analysis.distributions.quantiles import ecdf as ecdf
    from mcdist.analysis.distributions.quantiles import quantile as quantile
    from mcdist.analysis.distributions.shortfall import expected_shortfall as expected_shortfall
    from mcdist.analysis.estimators.curves import curves as curves
    from mcdist.analysis.estimators.importance import weight_stats as weight_stats
    from mcdist.analysis.findings import Finding as Finding
    from mcdist.analysis.findings import Report as Report
    from mcdist.analysis.modes.missing_mass import missing_mass as missing_mass
    from mcdist.analysis.results.loading import load as load
    from mcdist.analysis.results.result import Result as Result
    from mcdist.analysis.searches.anneal import optima as optima
    from mcdist.engine.run import run as run
    from mcdist.errors import InputError as InputError
    from mcdist.errors import MonteCarloWarning as MonteCarloWarning
    from mcdist.io.readers.dispatch import read_chains as read_chains
    from mcdist.jobs.batched import batched as batched
    from mcdist.jobs.chains import Chains as Chains
    from mcdist.jobs.iid import IID as IID
    from mcdist.records.record import Failure as Failure
    from mcdist.streams.addresses import stream as stream

# Names load on first use, so that a worker or `mcdist --help` never pays for xarray or Dask.
_HOMES = {
    "analysis.diagnostics.batch_means": ["batch_means"],
    "analysis.diagnostics.burn_in": ["burn_in"],
    "analysis.checks.check": ["check"],
    "analysis.combinations.compare": ["compare"],
    "analysis.combinations.controls": ["control_variates"],
    "analysis.combinations.delta": ["delta"],
    "analysis.estimators.curves": ["curves"],
    "analysis.distributions.density": ["density"],
    "analysis.distributions.quantiles": ["ecdf", "quantile"],
    "analysis.distributions.shortfall": ["expected_shortfall"],
    "analysis.diagnostics.convergence": ["autocorr", "autocorr_time", "ess", "mcse", "rhat"],
    "analysis.results.loading": ["load"],
    "analysis.modes.missing_mass": ["missing_mass"],
    "analysis.searches.anneal": ["optima"],
    "analysis.combinations.performance": ["performance"],
    "analysis.checks.precision": ["Precision"],
    "analysis.results.result": ["Result"],
    "analysis.checks.summary": ["summary"],
    "analysis.combinations.sweeps": ["derivative", "difference"],
    "analysis.checks.thinning": ["thinning"],
    "analysis.estimators.importance": ["weight_stats"],
    "analysis.findings": ["Finding", "Report"],
    "engine.run": ["run"],
    "errors": ["InputError", "MonteCarloWarning"],
    "io.readers.dispatch": ["read_chains"],
    "jobs.batched": ["batched"],
    "jobs.chains": ["Chains"],
    "jobs.iid": ["IID"],
    "records.record": ["Failure"],
    "streams.addresses": ["stream"],
}
_MODULES = ["kernels", "methods", "models", "plot", "variates"]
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
