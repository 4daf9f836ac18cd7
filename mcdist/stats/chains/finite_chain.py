"""Exact answers for a Markov chain with a finite transition matrix."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from mcdist.arguments import whole
from mcdist.errors import InputError

MAX_STATES = 4096


class FiniteChain:
    """A Markov chain on the states 0, 1, ..., from its transition matrix.

    Parameters
    ----------
    matrix : array, shape (states, states)
        ``matrix[i, j]`` is the chance of a step from i to j. There may be 4,096 states at most,
        and the work grows as the cube of their number.

    Examples
    --------
    >>> chain = FiniteChain([[0.9, 0.1], [0.3, 0.7]])
    >>> chain.stationary.round(2).tolist(), chain.period, chain.is_reversible
    ([0.75, 0.25], 1, True)
    >>> round(chain.autocorr_time([0, 1]), 6), chain.mixing_time(0.01)
    (4.0, 9)
    """

    def __init__(self, matrix: Any) -> None:
        try:
            matrix = np.array(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float)
        except (TypeError, ValueError):
            raise InputError("The transition matrix must be a square array of numbers.") from None
        if matrix.ndim != 2 or not 0 < matrix.shape[0] == matrix.shape[1] <= MAX_STATES:
            raise InputError(
                f"The transition matrix must be square, with 1 to {MAX_STATES:,} states, "
                f"but its shape is {matrix.shape}."
            )
        if not (np.isfinite(matrix).all() and matrix.min() > -1e-15):
            raise InputError("The transition matrix has a negative, infinite or NaN entry.")
        sums = matrix.sum(axis=1)
        if abs(sums[row := int(np.abs(sums - 1).argmax())] - 1) > 1e-8:
            hint = " Its columns do: transpose it." if np.allclose(matrix.sum(axis=0), 1) else ""
            raise InputError(
                f"Each row of the transition matrix must sum to 1, but row {row} sums to "
                f"{sums[row]:.10g}.{hint}"
            )
        self.matrix = np.maximum(matrix, 0) / sums[:, np.newaxis]
        self.matrix.flags.writeable = False

    def __repr__(self) -> str:
        return f"FiniteChain({len(self.matrix)} states)"

    @cached_property
    def closed_classes(self) -> list[np.ndarray]:
        """The sets of states that reach each other and cannot be left. The rest are transient."""
        from scipy.sparse.csgraph import connected_components

        count, labels = connected_components(self.matrix > 0, connection="strong")
        source, target = np.nonzero(self.matrix)
        leaky = set(labels[source[labels[source] != labels[target]]].tolist())
        classes = [np.flatnonzero(labels == k) for k in range(count) if k not in leaky]
        return sorted(classes, key=lambda states: states[0])

    @property
    def is_irreducible(self) -> bool:
        """Whether every state can reach every other."""
        return len(self.closed_classes[0]) == len(self.matrix)

    def _recurrent(self) -> np.ndarray:
        if len(self.closed_classes) > 1:
            raise InputError(
                f"The chain has {len(self.closed_classes)} closed classes, so where it settles "
                "depends on its start. Make a FiniteChain of one of closed_classes."
            )
        return self.closed_classes[0]

    @cached_property
    def period(self) -> int:
        """The greatest common divisor of the lengths of round trips. Aperiodic is 1."""
        from scipy.sparse.csgraph import shortest_path

        states = self._recurrent()
        edges = self.matrix[np.ix_(states, states)] > 0
        depth = shortest_path(edges.astype(float), unweighted=True, indices=0).astype(int)
        source, target = np.nonzero(edges)
        return int(np.gcd.reduce(depth[source] + 1 - depth[target]))

    @cached_property
    def stationary(self) -> np.ndarray:
        """The one distribution that a step leaves unchanged."""
        # Grassmann, Taksar and Heyman's elimination never subtracts, so it stays accurate when
        # some transitions are as rare as 1e-20.
        states = self._recurrent()
        a = self.matrix[np.ix_(states, states)]
        for k in range(len(a) - 1, 0, -1):
            a[k, :k] += a[k, k + 1 :] @ a[k + 1 :, :k]
            a[:k, k] = (a[:k, k] + a[:k, k + 1 :] @ a[k + 1 :, k]) / a[k, :k].sum()
        weights = np.ones(len(a))
        for k in range(1, len(a)):
            weights[k] = weights[:k] @ a[:k, k]
            weights[: k + 1] /= max(weights[k], 1.0)
        law = np.zeros(len(self.matrix))
        law[states] = weights / weights.sum()
        law.flags.writeable = False
        return law

    @property
    def is_reversible(self) -> bool:
        """Whether detailed balance holds: as much flows from i to j as from j to i."""
        flow = self.stationary[:, np.newaxis] * self.matrix
        return bool(np.allclose(flow, flow.T, rtol=1e-8, atol=0))

    def _centred(self, values: Any) -> np.ndarray:
        """`values` with mean 0 and variance 1 under the stationary law."""
        values = np.asarray(values, float)
        if values.shape != self.stationary.shape or not np.isfinite(values).all():
            raise InputError(f"values must be {len(self.matrix)} finite numbers, one a state.")
        if not np.ptp(values[self.stationary > 0]):
            raise InputError("values is constant, so it has no autocorrelation.")
        values = values - self.stationary @ values
        values /= np.abs(values).max()
        return values / np.sqrt(self.stationary @ values**2)

    def autocorr(self, values: Any, max_lag: int) -> np.ndarray:
        """The stationary autocorrelation of ``values[state]`` at the lags 0 to `max_lag`."""
        ahead = centred = self._centred(values)
        out = np.empty(whole("max_lag", max_lag, 0, 10**7) + 1)
        for lag in range(len(out)):
            out[lag], ahead = (self.stationary * centred) @ ahead, self.matrix @ ahead
        return out

    def autocorr_time(self, values: Any) -> float:
        """1 + 2 x the sum of the autocorrelations of ``values[state]``."""
        centred = self._centred(values)
        # The diagonal of I - P comes from the other entries, as 1 - P[i, i] loses rare exits.
        generator = np.diag(np.diag(self.matrix)) - self.matrix
        np.fill_diagonal(generator, -generator.sum(axis=1))
        pin = (generator.max() or 1.0) * self.stationary
        sums = np.linalg.solve(generator + pin, centred)
        return max(0.0, float(2 * (self.stationary * centred) @ sums - 1))

    @cached_property
    def relaxation_time(self) -> float:
        """One over the gap between 1 and the next largest modulus of an eigenvalue."""
        if self.period > 1:
            return np.inf
        gap = 1 - np.abs(np.linalg.eigvals(self.matrix - self.stationary)).max()
        return float(1 / gap) if gap > 0 else np.inf

    def _gap(self, power: np.ndarray, start: int | None) -> float:
        rows = power if start is None else power[[whole("start", start, 0, len(power) - 1)]]
        return float(np.abs(rows - self.stationary).sum(axis=1).max() / 2)

    def distance(self, steps: int, start: int | None = None) -> float:
        """Total variation from the stationary law after `steps`, from `start` or the worst one."""
        steps, power, square = whole("steps", steps, 0), np.eye(len(self.matrix)), self.matrix
        for bit in range(steps.bit_length()):
            power = _product(power, square) if steps >> bit & 1 else power
            square = _product(square, square)
        return self._gap(power, start)

    def mixing_time(self, distance: float = 0.25, start: int | None = None) -> float:
        """The fewest steps that bring `distance` down to that given, or inf if none do."""
        if not 1e-12 <= distance < 1:
            raise InputError(f"distance must be at least 1e-12 and below 1, not {distance!r}.")
        power, squares = np.eye(len(self.matrix)), [self.matrix]
        if self._gap(power, start) <= distance:
            return 0
        if self.period > 1 and start is None and distance < 1 - 1 / self.period:
            return np.inf
        while self._gap(squares[-1], start) > distance:
            if len(squares) > 128:
                return np.inf
            squares.append(_product(squares[-1], squares[-1]))
        steps = 0
        for bit in reversed(range(len(squares) - 1)):
            further = _product(power, squares[bit])
            if self._gap(further, start) > distance:
                power, steps = further, steps + 2**bit
        return steps + 1

    @cached_property
    def _edges(self) -> np.ndarray:
        edges = self.matrix.cumsum(axis=1)
        return edges / edges[:, -1:]

    def step(self, rng: np.random.Generator, state: int) -> int:
        """The state after `state`: a step function for `mcdist.Chains`."""
        return int(self._edges[state].searchsorted(rng.random(), side="right"))


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The product of two transition matrices, kept from drifting off a sum of 1."""
    product = a @ b
    return product / product.sum(axis=1, keepdims=True)
