"""Markov kernels for `mcdist.Chains`, and tools for testing your own."""

from mcdist.kernels.base import Kernel
from mcdist.kernels.compose import Cycle, Mixture
from mcdist.kernels.gibbs import Gibbs
from mcdist.kernels.independence import Independence
from mcdist.kernels.invariance import check_invariance
from mcdist.kernels.local_metropolis import LocalMetropolis
from mcdist.kernels.metropolis import MetropolisHastings
from mcdist.kernels.mode_jump import ModeJump
from mcdist.kernels.nuts.kernel import NUTS
from mcdist.kernels.random_walk import RandomWalk
from mcdist.kernels.slice import Slice
from mcdist.kernels.support.context import Context, Round
from mcdist.kernels.tempering import Tempering
from mcdist.stats.chains.finite_chain import FiniteChain

__all__ = [
    "NUTS",
    "Context",
    "Cycle",
    "FiniteChain",
    "Gibbs",
    "Independence",
    "Kernel",
    "LocalMetropolis",
    "MetropolisHastings",
    "Mixture",
    "ModeJump",
    "RandomWalk",
    "Round",
    "Slice",
    "Tempering",
    "check_invariance",
]
