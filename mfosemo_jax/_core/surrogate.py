"""The warps and models of all outputs together. In the model's units, larger is better for every objective."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mfosemo_jax._arrays import where
from mfosemo_jax._core import units
from mfosemo_jax._core.hints import Features
from mfosemo_jax._core.method import Method
from mfosemo_jax._core.outputs import Outputs
from mfosemo_jax._core.spec import Spec
from mfosemo_jax._core.state import State
from mfosemo_jax.models import Data, Moments, Posterior


class Fitted(NamedTuple):
    """Each output's transform, the origins that it counts from, and the posterior of its warped values."""

    transform: Any
    origin: Float[Array, "outputs levels"]
    posterior: Outputs


@dataclasses.dataclass(frozen=True)
class Surrogate:
    """A `Fitted` model as it is asked about points of the cube, with the problem's bounds in the model's units."""

    spec: Spec
    transform: Any
    origin: Float[Array, "outputs levels"]
    posterior: Outputs
    bounds: Float[Array, "2 outputs"]
    condition: Callable[[Any, Data], Posterior]
    params: Any
    features: Features

    @property
    def data(self) -> Data:
        """The warped values, with a first axis of outputs."""
        return self.posterior.tree.data

    def moments(self, points: Float[Array, "c d"], targets: Float[Array, "t d"] | None = None) -> Moments:
        """Every output's posterior at every level. The search predicts nowhere else."""
        xs = self.features(points)
        others = xs[:0] if targets is None else self.features(targets)
        return self.posterior.map(lambda posterior: posterior.moments(xs, others))

    def at_top(self, moments: Moments) -> tuple[Float[Array, "outputs c"], Float[Array, "outputs c"]]:
        """The mean and deviation at each output's top level."""
        return self.spec.buying.at_top(moments.mean), jnp.sqrt(self.spec.buying.at_top(moments.variance))

    def report(self, points: Float[Array, "c d"], stated: Array | None = None) -> tuple[Array, Array]:
        """The mean [outputs, c] at a fidelity as users state it, by default the top, and the deviation they see."""
        ladders, xs = self.spec.ladders, self.features(points)
        levels = self.spec.buying.top if stated is None else ladders.levels(stated)
        if stated is not None and ladders.any:
            positions = ladders.positions(stated, points.dtype)
            mean, std = self.posterior.map(lambda posterior, *at: posterior.predict_between(xs, *at), positions, levels)
        else:
            mean, std = self.posterior.map(lambda posterior, level: posterior.predict(xs, level), levels)
        inflation = self.posterior.map(lambda posterior, level: posterior.variance_inflation()[level], levels)
        return mean, std * jnp.sqrt(inflation)[:, None]

    def mean_without_cheap_values(self) -> Callable[[Array], Float[Array, "outputs c"]]:
        """A function from the model's inputs to the top fidelity's mean, by its own values alone."""
        means = self.posterior.then(
            lambda posterior, params: posterior._mean_without_cheap_values(functools.partial(self.condition, params)),
            self.params,
        )
        return lambda xs: means.map(lambda mean: mean(xs))

    def noise_variance(self) -> Float[Array, "outputs levels"]:
        return self.posterior.map(lambda posterior: posterior.noise_variance())

    def correlation(self) -> Float[Array, "outputs levels"]:
        return self.posterior.map(lambda posterior: posterior.correlation())

    def unwarp(self, z: Float[Array, "k *rest"], levels: Int[Array, " outputs"] | None = None) -> Array:
        """Values of the first k outputs, counted from their origins in stored units."""
        each = (self.transform, self.spec.buying.top if levels is None else levels)
        transform, at = jax.tree.map(lambda leaf: leaf if len(leaf) == len(z) else leaf[: len(z)], each)
        return _unwarp(transform, at, z)

    def relative(self, z: Float[Array, "k *rest"], levels: Int[Array, " outputs"] | None = None) -> units.Relative:
        """`unwarp`, with the outputs last and beside their origins, ready for `units.to_user`."""
        at = self.spec.buying.top if levels is None else levels
        origin = jnp.take_along_axis(self.origin, at[:, None], axis=1, mode="clip")[: len(z), 0]
        return units.Relative(jnp.moveaxis(self.unwarp(z, levels), 0, -1), origin)

    @property
    def reference(self) -> Float[Array, " objectives"] | None:
        """The user's reference point, as losses."""
        return -self.bounds[0, : self.spec.objectives] if self.spec.has_reference else None

    def slack(self, values: Float[Array, "outputs *rest"]) -> Float[Array, "constraints *rest"]:
        """How far top-fidelity values lie inside the nearer bound of each constraint."""
        values = values[self.spec.objectives :]
        if not len(values):
            return values
        lower, upper = self.bounds[:, self.spec.objectives :].reshape(2, -1, *[1] * (values.ndim - 1))
        return jnp.minimum(values - lower, upper - values)

    def margin(self, mean: Float[Array, "outputs c"], std: Float[Array, "outputs c"]) -> Float[Array, "constraints c"]:
        """The slack of the posterior mean, in posterior deviations."""
        return self.slack(mean) / std[self.spec.objectives :]


def _unwarp(transform: Any, levels: Array, z: Array) -> Array:
    return jax.vmap(lambda transform, level, row: transform.unwarp(row, level))(transform, levels, z)


def surrogate_of(method: Method, spec: Spec, state: State, fitted: Fitted, *, searching: bool = False) -> Surrogate:
    """When `searching`, the model may widen its variance."""
    transform, origin, posterior = fitted
    given = (spec.bounds / state.scale[None] - spec.buying.at_top(origin)[None]).T
    finite = jnp.isfinite(given)
    given += (spec.bounds_remainder / state.scale[None]).T
    bounds = jax.vmap(lambda f, y, top: f.warp(y, top))(transform, where(finite, given, 0), spec.buying.top)
    posterior = posterior.then(lambda posterior: posterior.for_search()) if searching else posterior
    bounds = where(finite, bounds, given).T
    condition, features = method.model.condition, spec.features(state.rows)
    return Surrogate(spec, transform, origin, posterior, bounds, condition, state.warm.model, features)
