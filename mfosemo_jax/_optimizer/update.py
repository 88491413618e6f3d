"""Bringing the model up to date: the values are signed and screened, the fit takes a few steps, and it conditions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from mfosemo_jax._arrays import clip, reduced, take, where
from mfosemo_jax._optimizer.method import Method
from mfosemo_jax._optimizer.spec import Spec
from mfosemo_jax._optimizer.state import UNSTATED, State
from mfosemo_jax._status import Reason
from mfosemo_jax.models import GP, BoxCox, Data, Posterior, _exact
from mfosemo_jax.models._posterior import Surrogate
from mfosemo_jax.models._transforms import WarpSettings, fillers

_UNBOUNDED = 1e6  # in the model's unit


class Screened(NamedTuple):
    """Every output's data, with a first axis of outputs. Any hints follow the state's rows.

    Attributes:
        data: Its `pending` rows are those without a usable value.
        unverified: The suspects that look too good, and that no nearby value has yet confirmed or refuted.
    """

    data: Data
    origin: Float[Array, "outputs levels"]
    suspect: Bool[Array, "n outputs"]
    unverified: Bool[Array, "n outputs"]


def screened(method: Method, spec: Spec, state: State) -> Screened:
    """Larger is better in the result. Counted from its level's value nearest to zero, no other value loses a digit."""
    rows, hints, dtype = state.rows, spec.hints, state.budget.dtype
    count, extra = len(rows.used), 0 if hints is None else hints.levels
    x, signs, bounds = spec.domain.features(rows.point), spec.signs.astype(dtype), spec.bounds / state.scale
    y = where(finite := rows.finite, signs * rows.y, 0)
    within = (bounds[0] <= y) & (y <= bounds[1])
    columns: dict[str, Any] = {
        "y": y,
        "remainder": signs * rows.remainder,
        "level": jnp.maximum(rows.fidelity, 0),
        "mask": finite,
        "requested": rows.requested,
        "row_noise": rows.noise,
        "wanted": within & jnp.isfinite(bounds).any(axis=0),
    }
    if spec.ladders.any:
        columns["position"] = spec.ladders.between(rows.stated, dtype)
    if spec.outputs > spec.objectives:
        broken = jnp.any((finite & ~within)[:, spec.objectives :], axis=1, keepdims=True)
        columns["doubtful"] = broken & finite & (np.arange(spec.outputs) < spec.objectives)
    if hints is not None:
        level = spec.scheme.levels + hints.level
        given = {"y": signs * hints.y / state.scale, "level": level, "position": level, "mask": hints.mask}
        given |= {"row_noise": UNSTATED}
        x = jnp.concatenate([x, spec.domain.features(hints.points)])
        for name, own in columns.items():
            more = jnp.broadcast_to(jnp.asarray(given.get(name, 0)).astype(own.dtype), hints.y.shape)
            columns[name] = jnp.concatenate([own, more])

    def one(own: dict[str, Any], objective: Any, **fields: Any) -> Screened:
        remainder, requested, wanted = own.pop("remainder"), own.pop("requested"), own.pop("wanted")
        if "doubtful" in own:
            own["mask"] &= ~(unset := fillers(own["y"], own["doubtful"]))
            requested &= ~unset
        data = Data(
            x, levels=spec.scheme.levels + extra, hints=extra, pending=requested & ~own["mask"], **own, **fields
        )
        suspect = unverified = jnp.zeros_like(requested)
        if method.screen is not None:
            suspect, unverified = method.screen(data, objective, wanted)
        data = data.replace(mask=data.mask & ~suspect, pending=requested & (suspect | ~data.mask))
        above, below = reduced(1, minima=[where(data.membership & (y >= 0), y, jnp.inf) for y in (data.y, -data.y)])
        origin = where(below < above, -below, where(above < jnp.inf, above, 0))
        data = data.replace(y=where(data.mask, data.y - take(origin, data.level) + remainder, 0))
        return Screened(data, origin, suspect[:count], (unverified & ~own.get("doubtful", np.False_))[:count])

    noise = spec.noise / state.scale[:, None]
    found = jax.vmap(one, (1, 0))(
        columns,
        np.array([*(not aimed for aimed in spec.aimed), *[False] * (spec.outputs - spec.objectives)]),
        top=spec.scheme.top,
        rungs=spec.scheme.rungs(),
        knobs=spec.scheme.knobs,
        noise=jnp.pad(noise, [(0, 0), (0, extra)]) if extra else noise,
        learned_noise=spec.learned_noise,
    )
    return found._replace(suspect=found.suspect.T, unverified=found.unverified.T)


def _warp_settings(spec: Spec) -> WarpSettings:
    """What the problem says of each output's warp."""
    lower, upper = spec.bounds
    own_unit = np.repeat(~(spec.ladders.is_range | spec.scheme.is_grid)[:, None], spec.scheme.levels, axis=1)
    return WarpSettings(
        poor=where(jnp.isfinite(upper), 1, -jnp.ones_like(upper)),
        learned=jnp.array([setting == "auto" for setting in spec.warps]),
        logarithm=jnp.array([setting == "log" for setting in spec.warps]),
        signs=jnp.stack([upper > 0, lower < 0], axis=1) | np.array([[setting == "log"] for setting in spec.warps]),
        own_unit=jnp.asarray(
            np.pad(own_unit, [(0, 0), (0, spec.hints.levels if spec.hints else 0)], constant_values=1)
        ),
    )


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

    return jax.vmap(one)(screened(method, spec, state).data)


def unfitted(state: State) -> Any:
    """How many values have come since the last fit, but for the initial design's. The state may hold NumPy arrays."""
    return (state.rows.observed & (state.rows.reason != Reason.DESIGN.value)).sum(dtype=jnp.int32) - state.warm.fitted


def update(
    method: Method, spec: Spec, state: State, steps: ArrayLike | None = None, reading: ArrayLike = False
) -> tuple[State, Fitted]:
    """The state with its suspects marked and its fit taken on, by default by one query's steps, and its model.

    A query keeps away from rows without a value, which therefore shrink the variance. For `reading` they do not.
    """

    def one(
        data: Data, origin: Array, settings: WarpSettings, params: Any, optimizer: Any
    ) -> tuple[Any, Any, Surrogate]:
        model, frame = method.model, method.warp.frame(data, origin, settings)
        data = data.replace(pending=data.pending & jnp.logical_not(reading))
        if not isinstance(model, GP):  # it has no likelihood that the warp could be fitted by
            warp, data, _ = BoxCox(learned=False)(jnp.zeros(BoxCox.PARAMETERS, data.y.dtype), frame, data, settings)
            params = getattr(model, "fit", lambda params, _: params)(params, data)
            return params, optimizer, Surrogate(warp, _checked(model.condition(params, data)))
        hyperprior, rows = model.hyperprior(data), data.rows(order := _exact.order(data, model.exact_rows))

        def loss(scores: Array) -> tuple[Array, Surrogate]:
            own, others = jnp.split(scores, [BoxCox.PARAMETERS])
            warp, warped, log_jacobian = method.warp(own, frame, rows, settings)
            posterior = model.factorize(hyperprior.params(others), warped)
            varies = frame.most > 0  # a constant would shrink every amplitude without end
            return where(varies, -posterior.log_likelihood() - log_jacobian, 0), Surrogate(
                warp, posterior.replace(data=None)
            )

        count = model.steps_per_query if steps is None else steps
        params, optimizer, (warp, posterior, _) = model.descend(loss, params, optimizer, count)
        return params, optimizer, Surrogate(warp, _exact.of_all(posterior, warp.applied(data), order))

    found, warm = screened(method, spec, state), state.warm
    params, optimizer, model = jax.vmap(one)(
        found.data, found.origin, _warp_settings(spec), warm.params, warm.optimizer
    )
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
