"""The warps and models of all outputs together. In the model's units, larger is better for every objective."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mfosemo_jax._optimizer import units
from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax._optimizer.state import State
from mfosemo_jax.models import Data, Moments, Posterior
from mfosemo_jax.models._scaling import warped


@dataclasses.dataclass(frozen=True)
class Outputs:
    """A pytree for each output, stacked. The points `x`, which they share, are held once, and so compared once."""

    tree: Any
    x: Float[Array, "n features"]

    def _axes(self) -> Any:
        return jax.tree.map(lambda leaf: None if leaf is self.x else 0, self.tree)

    def map(self, function: Callable[..., Any], *each: Any) -> Any:
        """`function(one output's tree, its entries of each)`, stacked over the outputs."""
        return jax.vmap(function, (self._axes(), *[0] * len(each)))(self.tree, *each)

    def then(self, function: Callable[..., Any], *each: Any) -> "Outputs":
        """`map`, for a result that holds the shared points too."""
        layout: list[Any] = []

        def one(tree: Any, *entries: Any) -> list[Any]:
            leaves, structure = jax.tree.flatten(function(tree, *entries))
            layout[:] = structure, [leaf is self.x for leaf in leaves]
            return [None if leaf is self.x else leaf for leaf in leaves]

        leaves = self.map(one, *each)
        structure, is_shared = layout
        leaves = [self.x if shared else leaf for leaf, shared in zip(leaves, is_shared, strict=True)]
        return Outputs(jax.tree.unflatten(structure, leaves), self.x)


def output_data(setup: Setup, state: State, mask: Array) -> Outputs:
    """Each output's `Data` before the warp, with the marked values in use."""
    data = units.model_data(setup, state.rows, state.units, mask)
    return Outputs(data, data.x)


@dataclasses.dataclass(frozen=True)
class Surrogate:
    """Each output's data, transform and posterior, with the problem's bounds in the model's units."""

    setup: Setup
    data: Data
    transform: Any
    posterior: Outputs
    bounds: Float[Array, "2 outputs"]

    def moments(self, points: Float[Array, "c d"], targets: Float[Array, "t d"] | None = None) -> Moments:
        """Every output's posterior at every level."""
        xs, others = self.setup.features(points), self.setup.features(points[:0] if targets is None else targets)
        return self.posterior.map(lambda posterior: posterior.moments(xs, others))

    def predict(self, points: Float[Array, "c d"], levels: Int[Array, " outputs"] | None = None) -> tuple[Array, Array]:
        """Every output's mean and deviation [outputs, c], at its top level unless `levels` are given."""
        xs, levels = self.setup.features(points), self.data.top if levels is None else levels
        return self.posterior.map(lambda posterior, level: posterior.predict(xs, level), levels)

    def report(self, points: Float[Array, "c d"], stated: Array | None = None) -> tuple[Array, Array]:
        """`predict` at a fidelity as users state it, with the deviations that they are shown."""
        ladders = self.setup.ladders
        levels = self.data.top if stated is None else ladders.levels(stated)
        if stated is not None and ladders.any and hasattr(self.posterior.tree, "predict_between"):
            xs, positions = self.setup.features(points), ladders.positions(stated, points.dtype)
            mean, std = self.posterior.map(lambda posterior, *at: posterior.predict_between(xs, *at), positions, levels)
        else:
            mean, std = self.predict(points, levels)
        inflation = self.posterior.map(lambda posterior, level: posterior.variance_inflation()[level], levels)
        return mean, std * jnp.sqrt(inflation)[:, None]

    def without_cheap_values(self, params: Any) -> "Surrogate":
        """The same warps and models, conditioned on the top fidelity alone."""

        def one(posterior: Posterior, params: Any) -> Posterior:
            data = posterior.data
            mask = data.mask & (data.level == data.top)
            data = data.replace(mask=mask, y=jnp.where(mask, data.y, 0), pending=None)
            return self.setup.method.model.condition(params, data)

        return dataclasses.replace(self, posterior=self.posterior.then(one, params))

    def noise_variance(self) -> Float[Array, "outputs levels"]:
        return self.posterior.map(lambda posterior: posterior.noise_variance())

    def correlation(self) -> Float[Array, "outputs levels"]:
        return self.posterior.map(lambda posterior: posterior.correlation())

    def unwarp(self, z: Float[Array, "k *rest"], levels: Int[Array, " outputs"] | None = None) -> Array:
        """Values of the first k outputs, counted from their origins in stored units."""
        each = jax.tree.map(lambda leaf: leaf[: len(z)], (self.transform, self.data.top if levels is None else levels))
        return jax.vmap(lambda transform, level, row: transform.unwarp(row, level))(each[0], each[1], z)

    def relative(self, z: Float[Array, "k *rest"], levels: Int[Array, " outputs"] | None = None) -> units.Relative:
        """`unwarp`, with the outputs last and beside their origins, ready for `units.to_user`."""
        levels = self.data.top if levels is None else levels
        origin = jnp.take_along_axis(self.data.origin, levels[:, None], axis=1, mode="clip")[: len(z), 0]
        return units.Relative(jnp.moveaxis(self.unwarp(z, levels), 0, -1), origin)

    @property
    def reference(self) -> Float[Array, " objectives"] | None:
        """The user's reference point, as losses."""
        return None if self.setup.problem.reference is None else -self.bounds[0, : self.setup.objectives]

    def slack(self, values: Float[Array, "outputs c"]) -> Float[Array, "constraints c"]:
        """How far top-fidelity values lie inside the nearer bound of each constraint."""
        lower, upper = self.bounds[:, self.setup.objectives :, None]
        return jnp.minimum(values[self.setup.objectives :] - lower, upper - values[self.setup.objectives :])

    def margin(self, mean: Float[Array, "outputs c"], std: Float[Array, "outputs c"]) -> Float[Array, "constraints c"]:
        """The slack of the posterior mean, in posterior deviations."""
        return self.slack(mean) / std[self.setup.objectives :]


def condition(setup: Setup, state: State, *, searching: bool) -> Surrogate:
    """Warp the data and condition on them.

    When `searching`, pending and failed evaluations also shrink the variance, and the model may widen it.
    """
    rows, method = state.rows, setup.method
    data = output_data(setup, state, rows.usable)
    transform = data.map(lambda data, params: method.warp.condition(params, data), state.warm.warp)

    def one(data: Data, transform: Any, params: Any, pending: Array) -> Posterior:
        data = warped(data, transform)
        posterior = method.model.condition(params, data.replace(pending=pending) if searching else data)
        if not isinstance(posterior, Posterior):
            raise TypeError(f"The model's condition must return a models.Posterior, not a {type(posterior).__name__}.")
        return posterior.for_search() if searching else posterior

    posterior = data.then(one, transform, state.warm.model, (rows.bought & ~rows.usable).T)
    given = units.relative_bounds(state.units, setup.fidelities.at_top(data.tree.origin)).T
    bounds = jax.vmap(lambda transform, y, top: transform.warp(y, top))(transform, given, data.tree.top)
    return Surrogate(setup, data.tree, transform, posterior, jnp.where(jnp.isfinite(given), bounds, given).T)
