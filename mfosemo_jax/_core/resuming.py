"""Continuing an evaluation to a higher fidelity, for the difference of the costs. Only resumable problems come here."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mfosemo_jax._arrays import take, where
from mfosemo_jax._core.buying import Chosen, Offer
from mfosemo_jax._core.spec import Spec
from mfosemo_jax._core.state import Choice, Evaluations, State
from mfosemo_jax.policy import Decision

_MOST_WEIGHED = 128  # of the latest rows that could be continued
_LEAST_SHARE = 1e-3  # of its price, which a continuation is taken to cost even between levels of equal cost


class Begun(NamedTuple):
    """Evaluations that could be continued, and the declared cost that this would save. Only `valid` ones count."""

    points: Float[Array, "k d"]
    levels: Int[Array, "k outputs"]
    saving: Float[Array, " k"]
    valid: Bool[Array, " k"]


def _continuable(spec: Spec, rows: Evaluations) -> Bool[Any, " n"]:
    flags = np.array(spec.resumable)[None]
    unfinished = (flags & (rows.fidelity < spec.buying.top[None])).any(axis=1)
    return rows.runs.open & unfinished & (rows.finite | ~flags).all(axis=1)


def _goes_on(spec: Spec, reached: Any, levels: Any) -> Any:
    """Whether each output's level lies beyond the one reached, if it can and must. Outputs are the last of two axes."""
    return (levels > reached) | (levels == spec.buying.top[None]) | ~np.array(spec.resumable)[None]


def continued(spec: Spec, state: State, choice: Choice) -> Int[Any, ""]:
    """The row that a choice continues, or −1: the furthest of its design. The state may hold NumPy arrays."""
    rows = state.rows
    same = (abs(rows.point - choice.point[None]) <= state.tolerance[None]).all(axis=1)
    fitting = same & _continuable(spec, rows) & _goes_on(spec, rows.fidelity, choice.fidelity[None]).all(axis=1)
    progress = fitting.astype(np.int32) * (1 + rows.fidelity.sum(axis=1, dtype=np.int32))
    return (progress.argmax().astype(np.int32) + 1) * fitting.any().astype(np.int32) - 1


def saving(spec: Spec, rows: Evaluations, row: Array) -> Float[Array, ""]:
    """The declared cost that continuing a row saves, or 0 for −1."""
    return where(row >= 0, spec.resumable_part().declared_cost(rows.stated[row]), 0).astype(rows.cost.dtype)


def begun(spec: Spec, rows: Evaluations, in_space: Bool[Array, " n"]) -> Begun:
    """The evaluations that the search weighs against new designs."""
    valid = _continuable(spec, rows) & in_space
    _, latest = jax.lax.top_k(where(valid, np.arange(len(valid), dtype=np.int32), -1), min(len(valid), _MOST_WEIGHED))
    points, levels, stated, valid = (take(table, latest) for table in (rows.point, rows.fidelity, rows.stated, valid))
    return Begun(points, levels, spec.resumable_part().declared_cost(stated).astype(points.dtype), valid)


def choose(spec: Spec, begun: Begun, offer: Offer, decision: Decision) -> Chosen:
    """How far to continue each evaluation, and the gain for what is left of its price."""
    costs, every = jnp.asarray(spec.buying.costs, offer.gain.dtype), np.indices(spec.buying.exists.shape, np.int32)[1]

    def one(gain: Array, prices: Array, reached: Array, saving: Array) -> Chosen:
        paid = where(np.array(spec.resumable)[:, None], jnp.take_along_axis(costs, reached[:, None], axis=1), 0)
        prices *= jnp.maximum(1 - paid / costs, _LEAST_SHARE)
        allowed = decision.allowed & _goes_on(spec, reached[None], every.T).T
        ratio, vector = spec.buying.best(gain[:, :, None], allowed, decision.limit + saving, prices[:, :, None])
        return ratio[0], vector[0]

    prices = jnp.broadcast_to(offer.prices, offer.gain.shape)
    ratios, vectors = jax.vmap(one, (2, 2, 0, 0))(offer.gain, prices, begun.levels, begun.saving)
    return where(begun.valid, ratios, 0), vectors
