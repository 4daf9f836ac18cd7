"""A model's job in place of `logp`: modes are sought among its unconstrained points."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mcdist.analysis.modes.log_density import heights_of
from mcdist.analysis.modes.positions import Positions
from mcdist.errors import InputError
from mcdist.jobs.model import Density


@dataclass(frozen=True, eq=False)
class Unconstrained:
    """The maps between a model's points and rows of the variables in `positions`."""

    density: Density
    positions: Positions

    def points(self, rows: np.ndarray) -> np.ndarray:
        variables, at = {}, 0
        for name, variable in self.positions.variables.items():
            shape = variable.shape[2:]
            block = rows[:, at : (at := at + int(np.prod(shape)))]
            variables[str(name)] = block.reshape(len(rows), *shape)
        points = np.asarray(self.density.unconstrain(variables), float)
        if not np.isfinite(points).all():
            raise InputError(
                "Some draws are outside the model's support, or on its very edge. Check that "
                "they are draws of this model."
            )
        return points

    def heights(self, rows: np.ndarray) -> np.ndarray:
        """The log density of the points that these rows stand for."""
        return heights_of(self.density)(self.points(rows))

    def rows(self, points: np.ndarray) -> np.ndarray:
        found = self.density.constrain(points)
        if absent := [name for name in self.positions.variables if name not in found]:
            raise InputError(
                f"The model's job does not record {absent[0]!r}. Make it again without var_names."
            )
        blocks = [found[str(name)].reshape(len(points), -1) for name in self.positions.variables]
        return np.hstack(blocks, dtype=float)
