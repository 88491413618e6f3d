"""The one boundary between the user's units and the model's, for compiled and host code alike.

A user's value is divided by a scale and stored as a rounded part and a remainder. The model sees it with the sign
that makes larger better, counted from an origin near its level's values, and then warped. Results come back relative
to that origin, so that the host can add the two in float64.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float
from numpy.typing import NDArray

from mfosemo_jax._arrays import reduced, where
from mfosemo_jax._core.domain import within_reach
from mfosemo_jax._core.outputs import Outputs
from mfosemo_jax._core.spec import Spec, split
from mfosemo_jax._core.state import UNSTATED, Evaluations, State
from mfosemo_jax.models._data import unchecked


class Relative(NamedTuple):
    """Values of the first few outputs, for which larger is better, counted from `origin` in stored units."""

    values: Float[Any, "*batch outputs"]
    origin: Float[Any, "*rows outputs"]


@np.errstate(over="ignore")
def stored(rows: Evaluations, dtype: DTypeLike) -> tuple[Evaluations, NDArray[np.float64]]:
    """The host's float64 evaluations in stored units, and the scale. A penalty, however common, does not set that."""
    scale = np.ones(rows.y.shape[1])
    for output, y in enumerate(np.abs(rows.y).T):
        if len(sizes := np.unique(y[np.isfinite(y) & (y > 0)])):
            scale[output] = 2.0 ** np.floor(np.log2(sizes[(len(sizes) - 1) // 2]))
    y, remainder = split(np.where(np.isfinite(rows.y), np.nan_to_num(rows.y / scale[None]), rows.y), dtype)
    noise = np.where(np.isnan(rows.noise), UNSTATED, rows.noise / scale[None])
    return rows._replace(point=within_reach(rows.point, np), y=y, remainder=remainder, noise=noise), scale


def model_data(spec: Spec, state: State, mask: Bool[Array, "n outputs"]) -> Outputs:
    """Every output's `Data` before the warp, with the marked values in use."""
    rows, ladders, dtype = state.rows, spec.ladders, state.budget.dtype
    sign, level, finite = spec.signs.astype(dtype)[:, None], jnp.maximum(rows.fidelity.T, 0), rows.finite.T
    signed = where(finite, sign * rows.y.T, 0)
    at_level = level[:, None] == np.arange(spec.buying.levels, dtype=np.int32)[None, :, None]

    def by_level(table: Array) -> Array:
        return jnp.sum(where(at_level, table[:, :, None], 0), axis=1)

    # Counted from the value nearest to zero, no other value loses a digit.
    sides = (where(at_level & (mask.T & (side >= 0))[:, None], side[:, None], jnp.inf) for side in (signed, -signed))
    above, below = reduced(2, minima=list(sides))
    origin = where(below < above, -below, where(above < jnp.inf, above, 0))
    noise, x = (spec.noise / state.scale[:, None]).astype(dtype), spec.features(rows)(rows.point)
    ranges = (
        {"rungs": ladders.rungs.astype(dtype), "position": ladders.positions(rows.stated, dtype).T}
        if ladders.any
        else {}
    )
    data = unchecked(
        spec.buying.levels,
        ladders.sources,
        x=x,
        level=level,
        y=where(finite, signed - by_level(origin) + sign * rows.remainder.T, 0),
        mask=mask.T,
        top=spec.buying.top,
        noise=noise,
        row_noise=where(rows.noise.T < 0, by_level(noise), rows.noise.T),
        learned_noise=spec.learned_noise.astype(dtype),
        origin=origin,
        **ranges,
    )
    return Outputs(data, x)


def to_user(spec: Spec, scale: Any, relative: Relative) -> Float[Any, "*batch outputs"]:
    """Values in the user's units. With the host's `scale` they are float64."""
    count, rank = relative.values.shape[-1], relative.values.ndim
    factor = (spec.signs.astype(scale.dtype) * scale)[:count][(None,) * (rank - 1)]
    return factor * relative.origin[(None,) * (rank - relative.origin.ndim)] + factor * relative.values
