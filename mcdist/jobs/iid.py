"""The job of independent samples."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from mcdist.arguments import choice, flag, function, whole
from mcdist.jobs.base import Coords, Dims, Job, check_call
from mcdist.records.outputs import Arrays

VECTOR_BATCH = 2**14
"""Samples in a vectorized batch: its arrays stay in the cache, yet outweigh Python's overhead."""


class IID(Job):
    """Independent, identically distributed samples from your function.

    Parameters
    ----------
    fn : callable
        ``fn(rng, n, **params)`` returns n samples along axis 0: an array, or a dict of arrays.
        An unnamed output is called ``x``. All randomness must come from `rng`.
    vectorized : bool
        If False, ``fn(rng, **params)`` returns one replicate, and replicate i has stream i.
    batch_size : int, optional
        Samples in a batch: 16,384 if vectorized, where batch i has stream i, and otherwise 1.
        Lower it if one call takes much memory or more than a few seconds.
    keep : bool, optional
        Keep the draws as well as their statistics. Off by default if vectorized, otherwise on.
    dims : dict, optional
        Names for the axes of one sample, as in ``{"path": ["time"]}``.
    coords : dict, optional
        Labels along those axes, as in ``{"time": [0.0, 0.5, 1.0]}``.
    seeding : {"generator", "global", "integer"}
        For code that cannot take `rng`. With "global", the generators of `random`, `np.random`,
        Numba and PyTorch are seeded before each call, and put back afterwards.
        With "integer" they are too, and `fn` is given a seed from 1 to 2**31 - 1 in place of
        `rng`. No two streams of a run have the same.
    quantiles : bool
        Stream a fine histogram of each output, so that `quantile`, `ecdf`, `density` and
        `expected_shortfall` need no kept draws.

    Examples
    --------
    >>> import mcdist
    >>> def inside(rng, n):
    ...     return (rng.random((n, 2)) ** 2).sum(axis=1) < 1
    >>> result = mcdist.run(mcdist.IID(inside), 10**6, seed=1)
    >>> round(4 * float(result.summary().loc["x", "mean"]), 2)
    3.14
    """

    _cost = 1
    """How much of n one sample counts for, such as 2 for an antithetic pair."""

    def __init__(
        self,
        fn: Callable[..., Any],
        *,
        vectorized: bool = True,
        batch_size: int | None = None,
        keep: bool | None = None,
        dims: Dims | None = None,
        coords: Coords | None = None,
        seeding: str = "generator",
        quantiles: bool = False,
    ) -> None:
        super().__init__(dims, coords)
        function("fn", fn)
        self._fn = fn
        self._quantiles = flag("quantiles", quantiles)
        self._seeding = choice("seeding", seeding, ("generator", "global", "integer"))
        self._vectorized = flag("vectorized", vectorized)
        default = VECTOR_BATCH if vectorized else 1
        self._batch_size = (
            default if batch_size is None else whole("batch_size", batch_size, 1, 2**31)
        )
        self._keep = not vectorized if keep is None else flag("keep", keep)

    def __repr__(self) -> str:
        name = getattr(self._fn, "__name__", type(self._fn).__name__)
        return (
            f"{type(self).__name__}({name}, vectorized={self._vectorized}, "
            f"batch_size={self._batch_size}, keep={self._keep})"
        )

    def _fields(self) -> dict[str, Any]:
        return {
            "kind": "iid",
            "vectorized": self._vectorized,
            "batch_size": self._batch_size,
            "keep": self._keep,
            "cost": self._cost,
            "dims": self._dims,
            "coords": self._coords,
            "seeding": self._seeding,
            "quantiles": self._quantiles,
        }

    def _check(self, params: Mapping[str, Any]) -> None:
        if self._vectorized:
            hint = "If the function makes one replicate a call, pass vectorized=False."
            check_call(self._fn, "fn(rng, n, **params)", 2, params, hint)
        else:
            check_call(self._fn, "fn(rng, **params)", 1, params)

    def _tally(self, outputs: Arrays) -> tuple[Arrays, dict[str, int]]:
        """The columns whose statistics are streamed, from one batch's outputs (which are kept).

        Samples lie along axis 0 of both. The dict gives the exponent of any column that is too
        large or small for a float: its true values are those returned times 2**exponent.
        """
        return outputs, {}

    def _sketches(self, output: Any) -> Arrays:
        """A vectorized batch's rows for `stats.streaming.sketches`, from what `fn` returned."""
        return {}
