"""A PyMC model's log density, gradient and variables as compiled routines."""

from __future__ import annotations

import functools
import math
import threading
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs

from mcdist.errors import InputError, warn
from mcdist.jobs.introspection import describe
from mcdist.models.common import Recent, finite_start
from mcdist.models.routines import Bound, Routine, Shape, split
from mcdist.records.outputs import Arrays


def shared_data(model: Any) -> dict[str, Any]:
    """The arrays that can change under a model: its data, and the lengths of its dimensions.

    Only `pm.Data` have keys that are their names. The others' begin with a space.
    """
    found = {var.name: var for var in model.data_vars if hasattr(var, "get_value")}
    lengths = {f" {dim}": n for dim, n in model.dim_lengths.items() if hasattr(n, "get_value")}
    return found | lengths


def _plain(var: Any) -> Any:
    """A tensor without the labels that the variables of `pymc.dims` have."""
    return var.values if hasattr(var.type, "dims") else var


def _stand_in(var: Any, shape: Shape) -> tuple[Any, Any]:
    """A float64 input of a fixed shape, and that input in the type of `var`."""
    given = pt.tensor(dtype="float64", shape=shape)
    typed = given.astype(var.dtype)
    if hasattr(var.type, "dims"):
        from pytensor.xtensor import as_xtensor

        typed = as_xtensor(typed, dims=var.type.dims)
    return given, typed


class Graphs:
    """The graphs of one model, which serve any data. Nothing else may use this copy of it."""

    def __init__(self, model: Any, recorded: Sequence[str]) -> None:
        self.model, self.recorded, self.lock = model, tuple(recorded), threading.RLock()
        self.shared = shared_data(model)
        self.free = tuple(rv.name for rv in model.free_RVs)
        self.values = [model.rvs_to_values[rv] for rv in model.free_RVs]
        self.logp = rewrite_pregrad(model.logp())
        self.variables = dict(
            zip(
                names := [*dict.fromkeys([*self.free, *recorded])],
                map(_plain, model.replace_rvs_by_values([model[name] for name in names])),
                strict=True,
            )
        )
        self._initial = make_initial_point_fn(model=model, return_transformed=True)
        outputs = [self.logp, *self.variables.values()]
        self._slowly = self._compile(self.values, outputs, "FAST_COMPILE")
        self._routines: Recent[Routine] = Recent(12)
        self._densities: Recent[PyMCDensity] = Recent(16)

    def _compile(self, inputs: list[Any], outputs: list[Any], mode: str) -> Any:
        with self.model, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Cannot cache compiled function")
            # Numba's code does not use it, and a warning from a worker would fail the run's check.
            warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
            function = pm.compile(inputs, outputs, mode=mode, on_unused_input="ignore")
        if any(isinstance(var.get_value(), np.random.Generator) for var in function.get_shared()):
            raise InputError(
                "The model's density or a Deterministic draws random numbers, as a Minibatch or a "
                "Simulator does. NUTS needs a density that gives the same value each time."
            )
        return function

    def density(self, data: Mapping[str, np.ndarray]) -> PyMCDensity:
        key = tuple(map(describe, data.values()))
        return self._densities.get(key, lambda: PyMCDensity(self, data))

    def trial(self, data: Mapping[str, np.ndarray]) -> tuple[list[Any], Arrays]:
        """The initial point and its variables. NumPy tries the density too, checking each index."""
        with self.lock, np.errstate(all="ignore"):
            for name, var in self.shared.items():
                var.set_value(data[name])
            try:
                point = [np.asarray(value) for value in self._initial(0).values()]
                _, *variables = self._slowly(*point)
            except (ValueError, IndexError, AssertionError) as error:
                raise InputError(
                    "The model cannot be evaluated with its data. Check their shapes and any "
                    f"indices among them. PyTensor said: {str(error).splitlines()[0]}"
                ) from error
        return point, dict(zip(self.variables, map(np.array, variables), strict=True))

    def _outputs(self, job: str) -> tuple[list[Any], list[Any]]:
        """The inputs and the outputs of a routine."""
        if job == "density":
            slopes: Any = pytensor.grad(self.logp, self.values, disconnected_inputs="ignore")
            return self.values, [self.logp, *map(_plain, slopes)]
        if job == "constrain":
            return self.values, [self.variables[name] for name in self.recorded]
        rvs, transforms = self.model.free_RVs, self.model.rvs_to_transforms
        free = [
            transforms[rv].forward(rv, *rv.owner.inputs) if transforms[rv] else rv for rv in rvs
        ]
        return rvs, list(map(_plain, free))

    def routine(self, job: str, takes: tuple[Shape, ...], gives: tuple[Shape, ...]) -> Routine:
        def make() -> Routine:
            inputs, outputs = self._outputs(job)
            given, typed = zip(*map(_stand_in, inputs, takes), strict=True)
            data = [var.type() for var in self.shared.values()]
            pairs = zip([*inputs, *self.shared.values()], [*typed, *data], strict=True)
            outputs = clone_replace(outputs, dict(pairs), rebuild_strict=False)
            outputs = _frozen(outputs)
            build = functools.partial(self._compile, [*given, *data], outputs)
            routine = Routine(build, takes, data, gives)
            if routine.fault and job == "density":
                warn(
                    "Numba could not compile the model, so its density is called from Python, "
                    f"which is many times slower. {routine.fault}"
                )
            return routine

        with self.lock:
            return self._routines.get((job, takes, gives), make)


def _frozen(outputs: list[Any]) -> list[Any]:
    """The graphs with constants for any shared arrays that the model does not know as its data."""
    strays = [
        var for var in graph_inputs(outputs) if hasattr(var, "get_value") and hasattr(var, "ndim")
    ]
    constants = {var: var.type.filter_variable(pt.constant(var.get_value())) for var in strays}
    return clone_replace(outputs, constants, rebuild_strict=False) if constants else outputs


class PyMCDensity:
    """The `Density` of a PyMC model with one set of data."""

    def __init__(self, graphs: Graphs, data: Mapping[str, np.ndarray]) -> None:
        self._graphs, self.free = graphs, graphs.free
        self._data = [np.array(data[name], order="C") for name in graphs.shared]
        point, self._example = graphs.trial(data)
        self._shapes = tuple(part.shape for part in point)
        initial = np.concatenate([part.ravel() for part in point], dtype=float)
        # An ordered variable's default start has ties, whose log gaps are infinite.
        self._initial = np.where(np.isfinite(initial), initial, 0.0)
        self.size = len(self._initial)

    def _bound(self, job: str, takes: tuple[Shape, ...], gives: tuple[Shape, ...]) -> Bound:
        return Bound(self._graphs.routine(job, takes, gives), self._data)

    def _shapes_of(self, names: Sequence[str]) -> tuple[Shape, ...]:
        return tuple(self._example[name].shape for name in names)

    @functools.cached_property
    def evaluate(self) -> Bound:
        """Gives the log density and then the gradient, for each row."""
        return self._bound("density", self._shapes, ((), *self._shapes))

    @functools.cached_property
    def _constrain(self) -> Bound:
        return self._bound("constrain", self._shapes, self._shapes_of(self._graphs.recorded))

    def logp(self, points: np.ndarray) -> np.ndarray:
        return self.evaluate(points)[:, 0]

    def logp_and_grad(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        found = self.evaluate(point[np.newaxis])[0]
        return float(found[0]), found[1:]

    def start(self, rng: np.random.Generator) -> np.ndarray:
        return finite_start(
            self,
            lambda: self._initial + rng.uniform(-1, 1, self.size),
            "model.debug() names the variable at fault, and initval moves its start.",
        )

    def constrain(self, points: np.ndarray) -> Arrays:
        names = self._graphs.recorded
        parts = zip(names, split(self._constrain(points), self._shapes_of(names)), strict=True)
        return {name: part.astype(self._example[name].dtype) for name, part in parts}

    def unconstrain(self, variables: Mapping[str, np.ndarray]) -> np.ndarray:
        shapes = self._shapes_of(self.free)
        rows = [
            np.reshape(variables[name], (-1, math.prod(shape)))
            for name, shape in zip(self.free, shapes, strict=True)
        ]
        return self._bound("unconstrain", shapes, self._shapes)(np.hstack(rows))
