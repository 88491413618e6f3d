"""Hypervolume as users call it: by moocore for concrete values, and in JAX for traced ones."""

from collections.abc import Sequence
from typing import Any

import moocore
import numpy as np
from numpy.typing import ArrayLike

from mfosemo_jax import _checks


def hypervolume(y: ArrayLike, reference: ArrayLike, maximize: bool | Sequence[bool] = False) -> Any:
    """Return the volume that the rows of `y` dominate, up to `reference`.

    Rows that are not finite, or not better than the reference in every objective, add nothing. With no other rows the
    volume is 0. Concrete values give an exact float, at a cost that grows steeply with the objectives. Under `jit` or
    `vmap` it is exact in up to three objectives, and beyond that an estimate along 16,384 fixed directions.

    Args:
        y: A row per point and a column per objective.
        reference: The worst value of interest in each objective.
        maximize: Whether larger is better: one bool, or one per objective.
    """
    if _checks.is_traced([y, reference]):
        import jax.numpy as jnp

        from mfosemo_jax.pareto._dominance import volume

        return volume(_gains(jnp.asarray(y, float), jnp.asarray(reference, float), maximize))
    corner = np.array(_checks.vector("reference", reference))
    try:
        points = np.asarray(y, dtype=float)
    except ValueError as error:
        raise ValueError(f"y must be a table of numbers with a row per point: {error}") from None
    gains = _gains(points, corner, maximize)
    gains = gains[(np.isfinite(gains) & (gains > 0)).all(axis=1)]
    return float(moocore.hypervolume(-gains, ref=np.zeros(len(corner)))) if len(gains) else 0.0


def _gains(points: Any, corner: Any, maximize: Any) -> Any:
    """How much better than the reference each value is."""
    _checks.check_static("maximize", maximize)
    flags = np.asarray(maximize)
    if flags.dtype != bool or flags.shape not in ((), corner.shape):
        raise ValueError(f"maximize must be one bool, or one for each of {corner.size} objectives, not {maximize!r}.")
    if points.shape != (0,) and (corner.ndim != 1 or points.shape[1:] != corner.shape):
        raise ValueError(f"y must have shape (points, {corner.size}) to match reference, not {points.shape}.")
    signs = np.broadcast_to(np.where(flags, 1, -1), corner.shape).astype(corner.dtype)
    return signs[None] * (points.reshape(-1, corner.size) - corner[None])
