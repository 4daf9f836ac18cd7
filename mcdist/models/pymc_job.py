"""The job that `from_pymc` returns."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from mcdist.errors import InputError
from mcdist.io.results import model_data
from mcdist.jobs.stepping.sampler import Sampler, Setting, Stretch
from mcdist.jobs.stepping.step_functions import one_chain
from mcdist.kernels.base import KernelSampler
from mcdist.kernels.nuts.kernel import NUTS
from mcdist.models.common import LibraryJob, Recent, chosen, refuse_discrete, token
from mcdist.models.pymc_density import Graphs, PyMCDensity, shared_data
from mcdist.models.routines import value_and_gradient

_GRAPHS: Recent[Graphs] = Recent(8)


@dataclasses.dataclass(frozen=True)
class _Constraining(KernelSampler):
    """Moves a chain over unconstrained points, and records the model's variables."""

    density: PyMCDensity

    def sample(self, rngs: Any, state: Any, done: int, draws: int) -> tuple[Any, Stretch]:
        state, stretch = super().sample(rngs, state, done, draws)
        variables = self.density.constrain(stretch.draws["x"][0])
        return state, Stretch(one_chain(variables), stretch.stats)


def _copied(model: Any) -> Any:
    try:
        return cloudpickle.loads(cloudpickle.dumps(model))
    except Exception as error:
        raise InputError(f"The model cannot be copied (pickled): {error}.") from error


def _axes(model: Any, var: Any, name: str) -> list[str]:
    """The names of a variable's axes: the model's, where it has one that is not a repeat."""
    given = [*(model.named_vars_to_dims.get(name) or ()), *[None] * var.ndim][: var.ndim]
    return [
        f"{name}_dim_{i}" if dim is None or dim in given[:i] else dim for i, dim in enumerate(given)
    ]


def _converted(name: str, value: Any, old: np.ndarray) -> np.ndarray:
    """A parameter of the run in the type of the data that it replaces."""
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf" or array.ndim != old.ndim or np.ma.is_masked(value):
        raise InputError(
            f"{name!r} replaces data of shape {old.shape}, so it must be numbers with "
            f"{old.ndim} axes and no mask, not {array.dtype} of shape {array.shape}."
        )
    with np.errstate(invalid="ignore"):
        converted = array.astype(old.dtype)
    if old.dtype.kind != "f" and not np.array_equal(converted, array):
        raise InputError(
            f"{name!r} holds {old.dtype} in the model, which would change the values given for "
            "it. Give pm.Data floats when you build the model."
        )
    return converted


class PyMCJob(LibraryJob):
    _route = "from_pymc"

    def __init__(self, model: Any, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        model = pm.Model.get_context(error_if_none=False) if model is None else model
        if not isinstance(model, pm.Model):
            raise InputError(f"from_pymc takes a pymc.Model, not {model!r}.")
        if not model.free_RVs:
            raise InputError("The model has no free variables, so there is nothing to sample.")
        discrete = [rv.name for rv in model.free_RVs if np.dtype(rv.dtype).kind != "f"]
        refuse_discrete(discrete, "as pm.Mixture and pymc_extras.marginalize do")
        names = [var.name for var in (*model.free_RVs, *model.deterministics)]
        self._recorded = chosen(self._asked, names)
        shared = shared_data(model)
        self._values = {name: np.array(var.get_value()) for name, var in shared.items()}
        texts = {id(var): f"{name} {var.type}" for name, var in shared.items()}
        self._token = token(model, lambda part: texts.get(id(part)))
        self._model = _copied(model)
        self._dims = {name: _axes(model, model[name], name) for name in self._recorded}
        used = {axis for axes in self._dims.values() for axis in axes}
        self._coords = {
            dim: model_data.as_labels(values)
            for dim, values in model.coords.items()
            if dim in used and values is not None
        }

    def _check(self, params: Mapping[str, Any]) -> None:
        known = [name for name in self._values if name[0] != " "]
        if unknown := [name for name in params if name not in known]:
            raise InputError(
                f"The model has no pm.Data called {unknown[0]!r}. It has {known}. "
                "Only values that the model takes from pm.Data can be given in params or sweep."
            )
        self._with(params)

    def _with(self, params: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """The model's data and the lengths of its dimensions, with `params` in their places."""
        values = dict(self._values)
        for name, value in params.items():
            values[name] = _converted(name, value, values[name])
            dims = self._model.named_vars_to_dims.get(name) or ()
            for dim, length in zip(dims, values[name].shape, strict=False):
                if (key := f" {dim}") in values:
                    values[key] = np.array(length, values[key].dtype)
        return values

    def _density(self, params: Mapping[str, Any]) -> PyMCDensity:
        key = self._token, self._recorded
        graphs = _GRAPHS.get(key, lambda: Graphs(_copied(self._model), self._recorded))
        return graphs.density(self._with(params))

    def _sampler(self, setting: Setting) -> Sampler:
        density = self._density(setting.params)
        table = density.evaluate.table
        kernel = NUTS(
            density.logp_and_grad if table is None else value_and_gradient,
            True,
            target_accept=self._target_accept,
            max_depth=self._max_depth,
        )
        inner = KernelSampler.of(kernel, dataclasses.replace(setting, params={"table": table}))
        context = inner.context._trusting()  # the gradient is by automatic differentiation
        return _Constraining(kernel, context, inner.loop, inner.warmup, density)

    def _model_data(self, params: Mapping[str, Any], swept: Collection[str]) -> dict[str, Any]:
        model, values = self._model, self._with(params)
        observed = {rv.name: _source(model.rvs_to_values[rv]) for rv in model.observed_RVs}
        sources = {var.name for var in observed.values()}
        # PyMC draws a variable afresh from its prior unless it can see that its data are the same.
        needed = {var.name for var in ancestors(model.free_RVs) if var.name}
        entries = [
            model_data.Entry(name, "constant_data", _axes(model, model[name], name), array)
            for name, array in values.items()
            if name[0] != " " and name not in swept and (name in needed or name not in sources)
        ]
        for name, var in observed.items():
            array = values.get(var.name, getattr(var, "data", None))
            if array is not None and var.name not in swept:
                axes = _axes(model, var, name)
                entries.append(model_data.Entry(name, "observed_data", axes, np.asarray(array)))
        coords = {dim: labels for dim, labels in model.coords.items() if labels is not None}
        return model_data.encode(entries, coords, needed, self._coords)


def _source(value: Any) -> Any:
    """The constant or the `pm.Data` from which an observed value comes, by any casts."""
    while value.owner and len(inputs := value.owner.inputs) == 1 and _is_cast(value.owner.op):
        value = inputs[0]
    return value


def _is_cast(op: Any) -> bool:
    return type(getattr(op, "scalar_op", op)).__name__ in ("Cast", "SpecifyShape", "ViewOp")
