"""The one boundary between the user's units and the model's, for compiled and host code alike.

A user's value is divided by a scale and stored as a rounded part and a remainder. The model sees it with the sign
that makes larger better, counted from an origin near its level's values, and then warped. Results come back relative
to that origin, so that the host can add the two in float64.
"""

from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float
from numpy.typing import NDArray

from mfosemo_jax._optimizer.domain import within_reach
from mfosemo_jax._optimizer.spec import Spec, split
from mfosemo_jax._optimizer.state import UNSTATED, Evaluations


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


def to_user(spec: Spec, scale: Any, relative: Relative) -> Float[Any, "*batch outputs"]:
    """Values in the user's units. With the host's `scale` they are float64."""
    count, rank = relative.values.shape[-1], relative.values.ndim
    factor = (spec.signs.astype(scale.dtype) * scale)[:count][(None,) * (rank - 1)]
    return factor * relative.origin[(None,) * (rank - relative.origin.ndim)] + factor * relative.values
