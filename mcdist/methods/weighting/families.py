"""Proposals with parameters."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from mcdist.arguments import choice, function, limits, refuse_pairs, whole
from mcdist.errors import InputError
from mcdist.methods.weighting.proposals import Function


@dataclass(frozen=True, eq=False, init=False)
class Family:
    """Proposals with parameters, which `importance` tunes by pilot runs before it samples.

    Parameters
    ----------
    member : callable
        ``member(theta, **params)`` returns a proposal, in any form that `importance` takes. All
        members must have the same support.
    start : float or array
        The parameters to start from, of which there may be up to 100. `theta` has this shape.
    by : {"variance", "cross_entropy"}
        Minimise the estimator's variance, or the divergence from the ideal proposal.
    score : callable, optional
        ``score(x, **params)``: how near each point came to a rare event. While a pilot sees few
        hits, the proposal moves towards the best scores. Without it, parameters ever further from
        `start` are tried until there are hits.
    low, high : float or array, optional
        Limits on `theta`. By default there are none.
    bounds : (low, high), optional
        Another way to give `low` and `high`.
    pilot : int
        Samples in each round, of which there are 3 to about 100. They use streams of their own,
        and count towards neither n nor the estimate.

    Notes
    -----
    ``mcdist.weight_stats(result)["tuned"]`` holds the parameters that were chosen. If that member
    leaves out a region that a pilot hit, the proposal is a mixture of several members.

    Examples
    --------
    >>> import mcdist
    >>> from scipy import stats
    >>> shifts = mcdist.methods.Family(lambda mean: stats.norm(mean), 0.0, score=lambda x: x)
    >>> job = mcdist.methods.importance(lambda x: x > 6, stats.norm(), shifts)
    >>> round(float(mcdist.weight_stats(mcdist.run(job, 10**4, seed=1))["tuned"]), 1)
    6.1
    """

    member: Function
    start: Any
    _: KW_ONLY
    by: str = "variance"
    score: Function | None = None
    bounds: Any = None
    pilot: int = 10_000

    def __init__(
        self,
        member: Function,
        start: Any,
        *,
        by: str = "variance",
        score: Function | None = None,
        low: Any = None,
        high: Any = None,
        bounds: Any = None,
        pilot: int = 10_000,
    ) -> None:
        # A store knows its job by the attributes, so both spellings must leave the same ones.
        bounds = limits(bounds, low, high, (-np.inf, np.inf))
        vars(self).update(
            member=member, start=start, by=by, score=score, bounds=bounds, pilot=pilot
        )
        function("member", self.member)
        if self.score is not None:
            function("score", self.score)
        choice("by", self.by, ("variance", "cross_entropy"))
        whole("pilot", self.pilot, 200, 10**7)
        self._box()

    def _box(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The start and its limits, as vectors."""
        refuse_pairs(self.bounds)
        try:
            start = np.array(self.start, float)
            ends = (-np.inf, np.inf) if self.bounds is None else self.bounds
            low, high = (np.broadcast_to(np.array(end, float), start.shape) for end in ends)
        except (TypeError, ValueError):
            raise InputError(
                "start must be a number or an array, and the bounds (low, high) two numbers or "
                f"arrays of its shape; they are {self.start!r:.100} and {self.bounds!r:.100}."
            ) from None
        if not (0 < start.size <= 100 and np.isfinite(start).all()):
            raise InputError(f"start must be 1 to 100 finite numbers, not {self.start!r:.100}.")
        if not ((low <= start) & (start <= high) & (low < high)).all():
            raise InputError("start must lie within bounds, whose low must be below their high.")
        return start.ravel(), low.ravel(), high.ravel()
