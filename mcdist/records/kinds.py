"""The kinds of estimator that a run can record, their traits, and the columns that they read."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from mcdist.records.outputs import Layout, Variable

LOG_WEIGHT, LOG_Z, WEIGHT, PEAKS = "log_weight", "log_z", "(weight)", "(peaks)"


class _Climb(NamedTuple):
    """What a climb of `methods.find_modes` records beside the point where it ended."""

    lp: str = "lp"
    width: str = "climb_width"
    flat: str = "climb_flat"
    converged: str = "climb_converged"
    point: str = "climb_point"  # a model's unconstrained point, which the widths are of
    evaluations: str = "climb_evaluations"


CLIMB = _Climb()


@dataclass(frozen=True)
class Kind:
    """What code outside an estimator may assume of it. A trait that is not claimed is refused."""

    module: str  # has `estimate`; see `mcdist.analysis.estimators.base`
    methods: str = ""  # the functions that make such jobs, for messages
    direct: bool = False  # no method stands between the job's outputs and their means
    plain_mean: bool = False  # each estimate is the mean of a streamed column
    replicated: bool = False  # each sample averages the evaluations of one randomised design
    weighted: bool = False  # samples do not count equally
    sample: bool = False  # kept draws, with any weights, follow the quantity's distribution
    pairable: bool = False  # errors can be paired between cells that share random numbers
    curve: bool = False  # the module has `dataset`, for `mcdist.curves`
    search: bool = False  # each sample is the best point that one search found
    bound: bool = False  # `Precision` holds the top of each interval to its tolerance


_IN = "mcdist.analysis.estimators."
_SEARCHES = "mcdist.analysis.searches."
KINDS = {
    "mean": Kind(_IN + "mean", direct=True, plain_mean=True, sample=True, pairable=True),
    "replicates": Kind(_IN + "replicates", plain_mean=True, replicated=True, pairable=True),
    "importance": Kind(
        _IN + "importance",
        "methods.importance or methods.weighted",
        weighted=True,
        sample=True,
        pairable=True,
    ),
    "smc": Kind(_IN + "smc", "methods.smc", weighted=True, curve=True),
    "reweight": Kind(_IN + "reweight", "methods.reweight", weighted=True, curve=True),
    "bootstrap": Kind(_IN + "bootstrap", sample=True),
    "p_value": Kind(_IN + "p_value", sample=True),
    "anneal": Kind(_SEARCHES + "anneal", "methods.anneal", search=True),
    "find_modes": Kind(_SEARCHES + "mode_search", "methods.find_modes", search=True, bound=True),
}
_UNKNOWN = Kind("")


def traits(kind: Any) -> Kind:
    """The row for a kind's name. One that a later version recorded has no traits."""
    return KINDS.get(kind, _UNKNOWN)


def helper(role: str, name: str) -> str:
    """The name of a column that serves the estimate of the variable `name`."""
    return f"({role}) {name}"


def own(layout: Layout) -> list[Variable]:
    """The variables that are not helpers."""
    return [variable for variable in layout.variables if not variable.name.startswith("(")]
