"""Functions that return jobs. Each gets clusters, stores, sweeps and stopping rules from `run`."""

from mcdist.methods.annealing.anneal import anneal
from mcdist.methods.integration.cube import antithetic, crude, latin_hypercube, sobol
from mcdist.methods.integration.stratified import stratified
from mcdist.methods.mode_search import find_modes
from mcdist.methods.particles.smc import smc
from mcdist.methods.resampling.bootstrap import bootstrap
from mcdist.methods.resampling.p_value import p_value, permutation_test
from mcdist.methods.weighting.families import Family
from mcdist.methods.weighting.importance import importance
from mcdist.methods.weighting.reweight import reweight
from mcdist.methods.weighting.tilting import tilts
from mcdist.methods.weighting.weighted import weighted

__all__ = [
    "Family",
    "anneal",
    "antithetic",
    "bootstrap",
    "crude",
    "find_modes",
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
