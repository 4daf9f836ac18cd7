"""The job that `from_numpyro` and `from_jax` return."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import cloudpickle
import jax
import numpy as np

from mcdist.errors import InputError
from mcdist.jobs.base import Job, Pilot
from mcdist.jobs.stepping.sampler import Sampler, Setting
from mcdist.models.common import LibraryJob, Recent, chosen, token
from mcdist.models.jax_density import JaxDensity, Traced
from mcdist.models.jax_sampler import JaxSampler
from mcdist.models.jax_source import Params, Source

_TRACED: Recent[tuple[Traced, Any]] = Recent(32)
_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def _is_wide() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def _is_data(value: Any) -> bool:
    """Whether a parameter can be an argument of compiled code. An integer is often a shape."""
    return isinstance(value, float | np.floating | jax.Array) or (
        type(value) is np.ndarray and value.dtype.kind in "biuf"
    )


def _afresh(value: Any) -> Any:
    """A copy, if one can be made. JAX knows an array by its identity, and misses changes in it."""
    try:
        return cloudpickle.loads(cloudpickle.dumps(value))
    except Exception:
        return value


class JaxJob(LibraryJob):
    def __init__(self, source: Source, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._source, self._route = source, source.route
        self._settled: tuple[Any, bool] | None = None  # the model's token, and whether in float64

    def _fields(self) -> dict[str, Any]:
        return super()._fields() | {"starts": "drawn" if self._source.draws else "shared"}

    def _check(self, params: Mapping[str, Any]) -> None:
        self._source.check(params)

    def _prepare(self, params: Mapping[str, Any], pilot: Pilot) -> Job:
        job = copy.copy(self)
        job._settled = self._now()
        density = job._density(params)
        found = density.traced.functions.dims
        job._dims = {name: found[name] for name in density.names if name in found} | self._dims
        return job

    def _now(self) -> tuple[Any, bool]:
        return self._settled or (token(self._source), _is_wide())

    def _estimator(self) -> dict[str, Any]:
        return super()._estimator() | {"precision": "float64" if self._now()[1] else "float32"}

    def _density(self, params: Mapping[str, Any]) -> JaxDensity:
        identity, wide = self._now()
        data = {name: value for name, value in params.items() if _is_data(value)}
        data = {k: v if isinstance(v, jax.Array) else np.array(v) for k, v in data.items()}
        with jax.enable_x64(wide):
            try:
                traced = self._traced(identity, params, data)
            except _NEEDS_VALUES:  # as in ``len(np.unique(group))``
                traced, data = self._built_in(identity, params), {}
            names = chosen(self._asked, traced.functions.variables)
            return JaxDensity(self._source, traced, params, data, names)

    def _built_in(self, identity: Any, params: Params) -> Traced:
        try:
            return self._traced(identity, params, {})
        except _NEEDS_VALUES as error:
            raise InputError(
                "JAX cannot trace the model. Use jax.numpy and not NumPy or math on the model's "
                f"variables, and jnp.where and not if. JAX said: {str(error).splitlines()[0]}"
            ) from error

    def _traced(self, identity: Any, params: Params, data: Params) -> Traced:
        fixed = {name: value for name, value in params.items() if name not in data}
        outline = self._source.outline(params)
        shapes = tuple((name, value.shape, value.dtype) for name, value in data.items())
        key = identity, _is_wide(), outline, shapes, token(fixed)

        def make() -> Any:
            try:
                return Traced(_afresh(self._source), outline, _afresh(fixed), data), None
            except _NEEDS_VALUES as error:  # kept, so that it is not traced again for each chain
                return None, error

        traced, error = _TRACED.get(key, make)
        if error is not None:
            raise error
        return traced

    def _sampler(self, setting: Setting) -> Sampler:
        density = self._density(setting.params)
        options = self._target_accept, self._max_depth, setting.warmup, setting.thin
        return JaxSampler(density, *options)
