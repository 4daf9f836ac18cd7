"""Importance sampling from a proposal whose density is known."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.arguments import function
from mcdist.jobs.base import Coords, Dims, Pilot
from mcdist.jobs.iid import IID
from mcdist.jobs.method_outputs import values_of
from mcdist.jobs.params import bound, check_taken
from mcdist.methods.weighting.families import Family
from mcdist.methods.weighting.proposals import (
    Density,
    Function,
    Proposal,
    check_density,
    evaluate,
    functions_of,
    log_ratio,
)
from mcdist.methods.weighting.regions import Survey
from mcdist.methods.weighting.tuning import Tuner
from mcdist.methods.weighting.weighted import BATCH, RESERVED, Weighted
from mcdist.records.kinds import LOG_WEIGHT
from mcdist.records.outputs import Arrays


def importance(
    f: Function | None,
    logp: Any,
    proposal: Any,
    normalized: bool = True,
    *,
    batch_size: int | None = None,
    keep: bool = False,
    dims: Dims | None = None,
    coords: Coords | None = None,
) -> IID:
    """The mean of `f` under the density p, from weighted samples of another density q.

    Parameters
    ----------
    f : callable or None
        ``f(x, **params)`` gives an array, or a dict of arrays, for n points along axis 0 of `x`.
        What it gives where p is 0 is ignored. None estimates only the normalising constant.
    logp : callable or distribution
        ``logp(x, **params)`` gives the n log densities, with -inf outside the support.
    proposal : distribution, list, pair, callable or Family
        A frozen SciPy distribution; one with arrays as parameters, or a list of them, for
        independent coordinates; a pair ``(sample, logq)`` with ``sample(rng, n)`` and
        ``logq(x)``; a function of the params that returns one of these; or a `Family` to tune.
        Its density must be normalised, and positive wherever f p is not 0.
    normalized : bool
        Whether `logp` is a normalised density. If so, the estimate is the mean of f p / q. If
        not, it is self-normalised, q must be positive wherever p is, and the row ``log_z`` is
        the log of the integral of exp(logp).
    batch_size, dims, coords
        As for `mcdist.IID`, but a batch has 4,096 samples.
    keep : bool
        Keep the unweighted values of `f`, and `log_weight`.

    Returns
    -------
    mcdist.IID
        A job for `mcdist.run`, whose n counts samples.

    Notes
    -----
    Each function gets the params that it names. The summary adds `ess` and `pareto_k`, of the
    weights if self-normalised and otherwise of the sizes of f p / q. Its `sd` is then that of f
    under p, and otherwise that of f p / q. `mcdist.weight_stats` describes the weights alone.

    Examples
    --------
    >>> import mcdist
    >>> from scipy import stats
    >>> job = mcdist.methods.importance(lambda x: x > 4, stats.norm.logpdf, stats.norm(4))
    >>> f"{mcdist.run(job, 10**6, seed=1).summary().loc['x', 'mean']:.1e}"
    '3.2e-05'
    """
    if f is not None:
        function("f", f)
    check_density("logp", logp)
    if not isinstance(proposal, Family):
        functions_of("proposal", proposal)
    size = BATCH if batch_size is None else batch_size
    options: dict[str, Any] = dict(batch_size=size, keep=keep, dims=dims, coords=coords)
    return _Importance(_Sampler(f, logp, proposal), normalized, **options)


@dataclass(frozen=True)
class _Sampler:
    """The job's function. `_prepare` gives each cell one whose parts have their params."""

    f: Any
    logp: Any
    proposal: Any

    @property
    def __name__(self) -> str:
        return getattr(self.f, "__name__", "f")

    def __call__(self, rng: np.random.Generator, n: int, /, **_: Any) -> Arrays:
        x = self.proposal.sample(rng, n)
        log_weight = log_ratio(self.logp(x, n), self.proposal.logq(x, n), x)
        values = values_of("f", evaluate(self.f, x, log_weight), n, RESERVED)
        return values | {LOG_WEIGHT: log_weight}


class _Importance(Weighted):
    _fn: _Sampler

    def _check(self, params: Mapping[str, Any]) -> None:
        given = self._fn.proposal
        tuned = isinstance(given, Family)
        functions = [given.member, given.score] if tuned else functions_of("proposal", given)
        check_taken(params, [self._fn.f, self._fn.logp, *functions])

    def _prepare(self, params: Mapping[str, Any], pilot: Pilot) -> Weighted:
        f, proposal, job = self._fn.f, self._fn.proposal, copy.copy(self)
        f = None if f is None else bound(f, "f(x, **params)", 1, params)
        logp = Density.of("logp", self._fn.logp, params)
        job._settings = {"density": True}
        if isinstance(proposal, Family):
            tuner = Tuner(proposal, f, logp, self._normalized, params, pilot)
            proposal, job._settings["tuning"] = Survey(tuner).tune()
        else:
            proposal = Proposal.of(proposal, params)
        job._fn = _Sampler(f, logp, proposal)
        return Weighted._prepare(job, params, pilot)
