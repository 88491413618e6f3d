"""Bringing the model up to date: a few more steps of its fit, and then the posterior."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from mfosemo_jax._arrays import clip, where
from mfosemo_jax._optimizer import values
from mfosemo_jax._optimizer.method import Method
from mfosemo_jax._optimizer.spec import Spec
from mfosemo_jax._optimizer.state import State
from mfosemo_jax._reason import Reason
from mfosemo_jax.models import GP, BoxCox, Data, Posterior, _exact
from mfosemo_jax.models._surrogate import Surrogate
from mfosemo_jax.models._warps import Wishes

_UNBOUNDED = 1e6  # in the model's unit


class Fitted(NamedTuple):
    """The model of a state's values, those as `plain` ones, and the too good ones that have not been tried again."""

    model: Surrogate
    plain: Float[Array, "outputs n"]
    unverified: Bool[Array, "n outputs"]

    def limits(self, spec: Spec, state: State) -> Float[Array, "2 outputs"]:
        """The least and the most value of interest, as plain values."""
        return spec.bounds / state.scale - self.model.origin() + spec.bounds_remainder / state.scale

    def bounds(self, spec: Spec, state: State) -> Float[Array, "2 outputs"]:
        """The same in the model's unit, where they are finite."""
        finite = jnp.isfinite(limits := self.limits(spec, state))
        return clip(where(finite, self.model.warp(where(finite, limits, 0).T).T, limits), -_UNBOUNDED, _UNBOUNDED)


def first_fit(method: Method, spec: Spec, state: State) -> tuple[Any, Any]:
    """Every output's parameters before any data, and the state of their optimizer.

    Those of a Gaussian process are one vector of scores, with the warp's in front.
    """

    def one(data: Data) -> tuple[Any, Any]:
        if not isinstance(model := method.model, GP):
            return getattr(model, "init", lambda _: ())(data.replace(standardized=True)), ()
        size = sum(map(jnp.size, jax.tree.leaves(model.hyperprior(data).mode)))
        return (scores := jnp.zeros(BoxCox.PARAMETERS + size, data.y.dtype)), model.transformation.init(scores)

    return jax.vmap(one)(values.screened(method, spec, state).data)


def unfitted(state: State) -> Any:
    """How many values have come since the last fit, but for the initial design's. The state may hold NumPy arrays."""
    return (state.rows.told & (state.rows.reason != Reason.DESIGN.value)).sum(dtype=jnp.int32) - state.warm.fitted


def update(
    method: Method, spec: Spec, state: State, steps: ArrayLike | None = None, reading: ArrayLike = False
) -> tuple[State, Fitted]:
    """The state with its suspects marked and its fit taken on, by default by one query's steps, and its model.

    A query keeps away from rows without a value, which therefore shrink the variance. For `reading` they do not.
    """

    def one(data: Data, origin: Array, wishes: Wishes, params: Any, optimizer: Any) -> tuple[Any, Any, Surrogate]:
        model, frame = method.model, method.warp.frame(data, origin, wishes)
        data = data.replace(pending=data.pending & jnp.logical_not(reading))
        if not isinstance(model, GP):  # it has no likelihood that the warp could be fitted by
            warp, data, _ = BoxCox(learned=False)(jnp.zeros(BoxCox.PARAMETERS, data.y.dtype), frame, data, wishes)
            params = getattr(model, "fit", lambda params, _: params)(params, data)
            return params, optimizer, Surrogate(warp, _checked(model.condition(params, data)))
        hyperprior, rows = model.hyperprior(data), data.rows(order := _exact.order(data, model.exact_rows))

        def loss(scores: Array) -> tuple[Array, Surrogate]:
            own, others = jnp.split(scores, [BoxCox.PARAMETERS])
            warp, warped, log_jacobian = method.warp(own, frame, rows, wishes)
            posterior = model.factorize(hyperprior.params(others), warped)
            varies = frame.most > 0  # a constant would shrink every amplitude without end
            return where(varies, -posterior.log_likelihood() - log_jacobian, 0), Surrogate(
                warp, posterior.replace(data=None)
            )

        count = model.steps_per_query if steps is None else steps
        params, optimizer, (warp, posterior, _) = model.descend(loss, params, optimizer, count)
        return params, optimizer, Surrogate(warp, _exact.of_all(posterior, warp.applied(data), order))

    found, warm = values.screened(method, spec, state), state.warm
    params, optimizer, model = jax.vmap(one)(found.data, found.origin, values.wishes(spec), warm.params, warm.optimizer)
    warm = warm._replace(params=params, optimizer=optimizer, fitted=warm.fitted + unfitted(state))
    if spec.targets is not None:
        rounded, remainder = spec.targets / state.scale[: spec.objectives]
        model = model._replace(targets=rounded - model.origin()[: spec.objectives] + remainder)
    fitted = Fitted(model, found.data.y[:, : len(found.suspect)], found.unverified)
    return state._replace(rows=state.rows._replace(suspect=found.suspect), warm=warm), fitted


def _checked(posterior: Any) -> Posterior:
    if not isinstance(posterior, Posterior):
        raise TypeError(f"The model's condition must return a models.Posterior, not a {type(posterior).__name__}.")
    return posterior


def full_fit(method: Method) -> int:
    """The steps before a user reads the model."""
    return method.model.steps if isinstance(method.model, GP) else 0


def catching_up(method: Method, count: Any) -> Any:
    """The steps that so many new values would have had if they had come one query at a time, up to a full fit."""
    return (count * model.steps_per_query).clip(0, model.steps) if isinstance(model := method.model, GP) else 0 * count
