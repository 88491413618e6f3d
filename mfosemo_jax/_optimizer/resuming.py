"""Continuing an evaluation to a higher fidelity, for the difference of the costs. Only resumable problems come here."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mfosemo_jax._arrays import where
from mfosemo_jax._optimizer.spec import Spec
from mfosemo_jax._optimizer.state import Evaluations, State


def continuable(spec: Spec, rows: Evaluations) -> Bool[Any, " n"]:
    """The rows that have a checkpoint, and further to go."""
    flags = np.array(spec.resumable)[None]
    unfinished = (flags & (rows.fidelity < spec.scheme.top[None])).any(axis=1)
    return rows.runs.open & unfinished & (rows.finite | ~flags).all(axis=1)


def continued(spec: Spec, state: State, point: Float[Any, "*batch d"], level: Any) -> Int[Any, "*batch"]:
    """The row that each query continues, or −1: the furthest of its design. The arrays may be NumPy's."""
    rows, level = state.rows, level[..., None, :]
    same = (abs(rows.point - point[..., None, :]) <= state.tolerance).all(axis=-1)
    goes_on = ((level > rows.fidelity) | (level == spec.scheme.top) | ~np.array(spec.resumable)).all(axis=-1)
    progress = (same & goes_on & continuable(spec, rows)).astype(np.int32) * (1 + rows.fidelity.sum(1, dtype=np.int32))
    return (progress.argmax(axis=-1).astype(np.int32) + 1) * (progress.max(axis=-1) > 0).astype(np.int32) - 1


def saving(spec: Spec, rows: Evaluations, row: Int[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The declared cost that continuing a row saves, or 0 for −1."""
    costs = spec.scheme.costs * np.array(spec.resumable, rows.cost.dtype)[:, None]
    return where(row >= 0, spec.replace(scheme=spec.scheme.replace(costs=costs)).declared_cost(rows.stated[row]), 0)
