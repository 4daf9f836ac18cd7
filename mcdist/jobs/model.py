"""A job of chains that brings its own log density: what `mcdist.models` returns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from mcdist.jobs.chains import Chains
from mcdist.records.outputs import Arrays


class Density(Protocol):
    """A model's posterior for one set of data, over unconstrained points.

    A point is a vector of `size` floats. The log density includes the Jacobian of the model's
    transforms, and is -inf or NaN where it is not defined.
    """

    @property
    def size(self) -> int: ...

    @property
    def free(self) -> tuple[str, ...]:
        """The variables that fix a point. The model's other variables are functions of these."""

    def logp(self, points: np.ndarray) -> np.ndarray:
        """The log density of each row of `points`."""

    def logp_and_grad(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density of one point, and its gradient."""

    def start(self, rng: np.random.Generator) -> np.ndarray:
        """A random point of finite density, as a chain would start from."""

    def constrain(self, points: np.ndarray) -> Arrays:
        """The variables that a chain records at each row of `points`, shaped (row, ...)."""

    def unconstrain(self, variables: Mapping[str, np.ndarray]) -> np.ndarray:
        """The points (row, size) at which the `free` variables have these values (row, ...)."""


class ModelJob(Chains):
    """Chains that move over a `Density`, and record its variables."""

    def _density(self, params: Mapping[str, Any]) -> Density:
        """The density with `params` in place of the model's data. It may have to be compiled."""
        raise NotImplementedError
