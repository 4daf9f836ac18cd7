"""A proposal that draws each point from one of several others."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.jobs.method_outputs import take
from mcdist.methods.weighting.proposals import Density, Proposal


def mixture(members: Sequence[Proposal], shares: Sequence[float]) -> Proposal:
    """Its density is the whole mixture's, whichever member drew the point."""
    mixed = _Mixture(tuple(members), np.divide(shares, sum(shares)))
    return Proposal(mixed.sample, Density("logq", mixed.logq))


@dataclass(frozen=True, eq=False)
class _Mixture:
    members: tuple[Proposal, ...]
    shares: np.ndarray

    def sample(self, rng: np.random.Generator, n: int) -> Any:
        counts = rng.multinomial(n, self.shares).tolist()
        pairs = zip(self.members, counts, strict=True)
        parts = [member.sample(rng, count) for member, count in pairs if count]
        # Shuffled, since any run of consecutive samples must be a fair one.
        return take(_joined(parts), rng.permutation(n))

    def logq(self, x: Any) -> np.ndarray:
        n = _length(x)
        with np.errstate(all="ignore"):
            each = np.array([member.logq(x, n) for member in self.members])
            terms = each + np.log(self.shares)[:, None]
            top = np.nan_to_num(terms.max(axis=0), neginf=0.0)
            return top + np.log(np.exp(terms - top).sum(axis=0))


def _length(x: Any) -> int:
    if isinstance(x, np.ndarray):
        return len(x)
    return _length(next(iter(x.values() if isinstance(x, Mapping) else x)))


def _joined(parts: Sequence[Any]) -> Any:
    """Samples end to end: arrays, or dicts or tuples of them."""
    first = parts[0]
    if isinstance(first, np.ndarray):
        return np.concatenate(parts)
    if isinstance(first, Mapping):
        return {name: _joined([part[name] for part in parts]) for name in first}
    fields = [_joined(field) for field in zip(*parts, strict=True)]
    return type(first)(*fields) if hasattr(first, "_fields") else tuple(fields)
