"""The modes that the chains reached, their true weights, and the chance of an unseen one."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from mcdist.analysis.draws.inputs import record_of
from mcdist.analysis.findings import printable
from mcdist.analysis.modes import notes
from mcdist.analysis.modes.survey import Survey, survey
from mcdist.arguments import either
from mcdist.errors import warn
from mcdist.jobs.base import Job
from mcdist.stats.modes.unseen import good_turing, good_turing_visits


def missing_mass(
    x: Any,
    logp: Callable[..., Any] | Job | None = None,
    *,
    var_names: str | Iterable[str] | None = None,
    var: str | Iterable[str] | None = None,
    seed: int | None = None,
    search: Any = None,
) -> xr.Dataset:
    """Find the modes in the draws, weigh them, and say how much of the mass was missed.

    Pooling chains that never cross weights each mode by how many starts fell into it. Given
    `logp`, each mode's true mass is found by bridge sampling, even if no chain ever crossed.
    Given a `search` too, the modes that no chain reached are weighed beside them.

    Parameters
    ----------
    x : Result, Dataset, DataArray, DataTree, InferenceData or array
        Draws shaped (chain, draw, ...), with at most 300 numbers in a draw. Beyond a million draws
        or four million numbers, an even sample is read. Of a sweep, select one cell.
    logp : callable, optional
        The log density up to a constant, and -inf or NaN outside the support. It is given one
        variable as a number or an array, and several as a dict (or, if it cannot take that, as one
        flat vector). It may be plain, vectorized along a first axis, or compiled by Numba, and is
        evaluated at about 12,000 points a mode. A job from `mcdist.models` serves for its density,
        with the model's own data and not those of a run's ``params``.
    var_names : str or list of str, optional
        The variables that make up a position. By default, all but the sampler's own columns.
    var : str or list of str, optional
        Another name for `var_names`.
    seed : int, optional
        For the sampling that weighs the modes. Without it, the answer still repeats.
    search : Result, optional
        A run of `methods.find_modes` on the same `logp`, whose variables must be continuous.

    Returns
    -------
    xarray.Dataset
        Along `mode`, heaviest first: `center` (the median), `share` of the draws, `starts` (chains
        that first settled there), `weight` and `weight_se`. Then `mean` and `mean_se`, reweighted
        (write ``found["mean"]``); `crossings` between modes; `unseen`, the Good-Turing chance that
        one more start finds a new mode, and `unseen_upper`, its 95% upper bound; and `trusted`.
        `center` and `mean` have one variable's own axes, or the axis `column` for several.
        A weight that cannot be known is NaN. ``attrs["notes"]`` says why, and how to read the rest.

        `log_mass` is the log of the integral of ``exp(logp)`` over the modes found, which for a
        posterior is the evidence, and `log_mass_se` is its error. `reached` says whether a chain
        was in each mode, and `missing` (with `missing_se`) is the weight of those in which none
        was. Without `search` it is NaN. With it, `unseen` is of the search's starts, and `climbs`
        counts those that ended in each mode. The variables along `piece` are for `ModeJump`.

    Warns
    -----
    MonteCarloWarning
        If there is a reason to doubt the weights or the means. `trusted` is then False.

    Examples
    --------
    Two chains are stuck in each mode, but one mode is nine times as heavy as the other.

    >>> import numpy as np, mcdist
    >>> def logp(x):
    ...     return np.logaddexp(np.log(9) - (x - 10) ** 2 / 2, -((x + 10) ** 2) / 2)
    >>> draws = np.random.default_rng(1).normal([[-10], [-10], [10], [10]], 1, (4, 2000))
    >>> found = mcdist.missing_mass(draws, logp)
    >>> found["share"].values.round(2), found["weight"].values.round(2)
    (array([0.5, 0.5]), array([0.9, 0.1]))
    >>> round(float(found["mean"]))
    8
    """
    return described(x, survey(x, logp, either("var_names", var_names, "var", var), seed, search))


def described(x: Any, found: Survey, quiet: bool = False) -> xr.Dataset:
    """What `missing_mass` returns for a survey of `x`. Unless `quiet`, it warns of doubts."""
    spec = record.spec if (record := record_of(x)) is not None else None
    order, weights, labelled = found.order, found.weights, found.positions.labelled
    searched = found.searched
    members = (
        searched.points[mode] if searched else found.draws[found.modes.label == mode]
        for mode in order
    )
    centers = np.array([np.median(draws, axis=0) for draws in members])
    has_starts = spec is None or spec.kind != "iid"
    unseen, upper = good_turing_visits(found.visited) if has_starts else (np.nan, np.nan)
    if searched:
        unseen, upper = good_turing(searched.counts)
    missing, missing_error = searched.missing if searched else (np.nan, np.nan)

    doubts, remarks = list(notes.doubts(found, spec)), list(notes.remarks(found, spec))
    unknown = weights.source == "none"
    alarms = [*doubts, *remarks[:unknown], *notes.shared_start(None if searched else spec)]
    if alarms and not quiet:
        warn(printable(" ".join(alarms)))
    return xr.Dataset(
        {
            "center": labelled(centers, "mode"),
            "share": ("mode", found.share[order]),
            "starts": ("mode", found.starts[order] * has_starts),
            "weight": ("mode", weights.weight[order]),
            "weight_se": ("mode", weights.error[order]),
            "mean": labelled(weights.mean),
            "mean_se": labelled(weights.mean_error),
            "crossings": int(found.entries.sum()),
            "unseen": unseen,
            "unseen_upper": upper,
            "reached": ("mode", searched.reached[order] if searched else np.ones(len(order), bool)),
            "missing": missing,
            "missing_se": missing_error,
            "log_mass": found.mass.log,
            "log_mass_se": found.mass.error,
            "trusted": not (doubts or unknown),
            **({"climbs": ("mode", searched.climbs[order])} if searched else {}),
            **_pieces(found),
        },
        {"mode": np.arange(len(order))},
        {
            "weights_from": weights.source,
            "notes": "\n".join(map(printable, alarms + remarks[unknown:])),
        },
    )


def _pieces(found: Survey) -> dict[str, Any]:
    """The mixture of Student's t from which `ModeJump` proposes."""
    if (jumps := found.jumps) is None:
        return {}
    variables = found.positions.variables
    owners = [str(n) for n, v in variables.items() for _ in range(int(np.prod(v.shape[2:])))]
    return {
        "piece_weight": ("piece", np.exp(jumps.log_weight)),
        "piece_df": ("piece", jumps.df),
        "piece_center": (("piece", "piece_column"), jumps.center),
        "piece_root": (("piece", "piece_column", "piece_axis"), jumps.root),
        "piece_variable": ("piece_column", owners),
    }
