"""The rows' values as the model takes them: signed, screened, and counted from an origin."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfosemo_jax._arrays import reduced, take, where
from mfosemo_jax._optimizer.method import Method
from mfosemo_jax._optimizer.spec import Spec
from mfosemo_jax._optimizer.state import UNSTATED, State
from mfosemo_jax.models import Data
from mfosemo_jax.models._outliers import fillers
from mfosemo_jax.models._warps import Wishes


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
        "bought": rows.bought,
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
        remainder, bought, wanted = own.pop("remainder"), own.pop("bought"), own.pop("wanted")
        if "doubtful" in own:
            own["mask"] &= ~(unset := fillers(own["y"], own["doubtful"]))
            bought &= ~unset
        data = Data(x, levels=spec.scheme.levels + extra, hints=extra, pending=bought & ~own["mask"], **own, **fields)
        suspect = unverified = jnp.zeros_like(bought)
        if method.screen is not None:
            suspect, unverified = method.screen(data, objective, wanted)
        data = data.replace(mask=data.mask & ~suspect, pending=bought & (suspect | ~data.mask))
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


def wishes(spec: Spec) -> Wishes:
    """What the problem says of each output's warp."""
    lower, upper = spec.bounds
    own_unit = np.repeat(~(spec.ladders.is_range | spec.scheme.is_grid)[:, None], spec.scheme.levels, axis=1)
    return Wishes(
        poor=where(jnp.isfinite(upper), 1, -jnp.ones_like(upper)),
        learned=jnp.array([setting == "auto" for setting in spec.warps]),
        logarithm=jnp.array([setting == "log" for setting in spec.warps]),
        signs=jnp.stack([upper > 0, lower < 0], axis=1) | np.array([[setting == "log"] for setting in spec.warps]),
        own_unit=jnp.asarray(
            np.pad(own_unit, [(0, 0), (0, spec.hints.levels if spec.hints else 0)], constant_values=1)
        ),
    )
