"""Functions that return jobs. Each gets clusters, stores, sweeps and stopping rules from `run`."""

from mcdist.methods.annealing import anneal
from mcdist.methods.bootstrap import bootstrap
from mcdist.methods.cube import antithetic, crude, latin_hypercube, sobol
from mcdist.methods.importance_sampling import importance
from mcdist.methods.reweighting import reweight
from mcdist.methods.sequential import smc
from mcdist.methods.significance import p_value, permutation_test
from mcdist.methods.strata import stratified
from mcdist.methods.tilting import tilts
from mcdist.methods.tuning import Family
from mcdist.methods.weighting import weighted

__all__ = [
    "Family",
    "anneal",
    "antithetic",
    "bootstrap",
    "crude",
    "importance",
    "latin_hypercube",
    "p_value",
    "permutation_test",
    "reweight",
    "smc",
    "sobol",
    "stratified",
    "tilts",
    "weighted",
]
