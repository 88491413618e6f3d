"""Measuring designs one output at a time, where a query may skip the others.

The output that is most in doubt comes first. If its value disappoints, the others are never paid for.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mfosemo_jax._optimizer import measuring, neighbours
from mfosemo_jax._optimizer.filling import Proposal
from mfosemo_jax._optimizer.fronts import Targets
from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax._optimizer.state import State
from mfosemo_jax._optimizer.surrogate import Surrogate
from mfosemo_jax._problem import SKIP
from mfosemo_jax.acquisition._belief import boundary_weight
from mfosemo_jax.policy import Decision, Situation

_MOST_BEGUN = 128


def _known(setup: Setup, state: State, points: Float[Array, "c d"]) -> Bool[Array, "outputs c"]:
    """The outputs of each design whose top value is in hand or on its way."""
    return measuring.top_values(setup, state, pending=True).astype(points.dtype) @ neighbours.matches(state, points) > 0


def _some_rows(marked: Bool[Array, " n"], *, latest: bool) -> Int[Array, " m"]:
    """The first or the latest of the marked rows, followed by others if they are too few."""
    place = jnp.arange(len(marked), dtype=jnp.float32)
    return jax.lax.top_k(jnp.where(marked, place if latest else -place, -jnp.inf), min(len(marked), _MOST_BEGUN))[1]


def begun(setup: Setup, state: State) -> tuple[Float[Array, "m d"], Bool[Array, " m"]]:
    """The points of the latest rows that have some outputs at the top fidelity but not all, and which are such."""
    at_top = measuring.top_values(setup, state, pending=True)
    partial = at_top.any(axis=0) & ~at_top.all(axis=0) & measuring.in_space(setup, state)
    rows = _some_rows(partial, latest=True)
    return jnp.nan_to_num(state.rows.point[rows]), partial[rows]


def described(setup: Setup, state: State, situation: Situation, nearby: float) -> Situation:
    """The situation, given that a measurement may take several rows."""
    rows, at_top = state.rows, measuring.top_values(setup, state, pending=True)
    cheap = jnp.any(rows.bought & (rows.fidelity < setup.fidelities.top[None]), axis=1)
    last = jnp.argmax(jnp.where(situation.asked, jnp.arange(len(cheap)), -1))
    measures = at_top.any(axis=0) & ~cheap & measuring.in_space(setup, state)
    first = _some_rows(measures, latest=False)
    points = jnp.nan_to_num(rows.point[first])
    paired = cheap.astype(points.dtype) @ neighbours.matches(state, points, nearby) > 0
    unpaired = measures[first] & _known(setup, state, points).all(axis=0) & ~paired
    return dataclasses.replace(
        situation,
        decoupled=True,
        unpaired=jnp.zeros_like(cheap).at[first].set(unpaired),
        unfinished=situation.asked[last] & measures[last] & ~_known(setup, state, rows.point[last, None]).all(),
    )


def completion(
    setup: Setup, state: State, points: Array, gain: Float[Array, "outputs levels c"], prices: Array, decision: Decision
) -> tuple[Float[Array, " c"], Int[Array, "c outputs"]]:
    """What measuring each design adds per price of the outputs that it still lacks, and the vector that buys those.

    `gain` holds each output's equal share of the design's worth, or 0 where its value cannot be bought.
    """
    fidelities, known = setup.fidelities, _known(setup, state, points)
    share = fidelities.at_top(gain * decision.allowed[:, :, None])
    missing = ~known | (known.all(axis=0, keepdims=True) & (share > 0))  # noise makes a value worth buying again
    worth = setup.outputs * jnp.min(jnp.where(missing, share, jnp.inf), axis=0)
    vectors = jnp.where(missing.T, fidelities.top[None], SKIP)
    possible = missing.any(axis=0) & (fidelities.cost(vectors, gain.dtype) <= decision.limit)
    return jnp.where(possible, worth / jnp.sum(missing * fidelities.at_top(prices), axis=0), 0), vectors


def most_in_doubt(setup: Setup, surrogate: Surrogate, targets: Targets, proposal: Proposal) -> Proposal:
    """The proposal, cut to the one of its outputs that is the most uncertain for its cost."""
    mean, std = surrogate.predict(proposal.point[None])
    objectives = std[: setup.objectives, 0] / targets.fronts.extent
    doubt = jnp.concatenate([objectives**2, boundary_weight(surrogate.margin(mean, std))[:, 0]])
    merit = jnp.nan_to_num(doubt) / setup.fidelities.at_top(setup.fidelities.costs).astype(doubt.dtype)
    chosen = jnp.argmax(jnp.where(proposal.fidelity == SKIP, -1, merit))
    return proposal._replace(fidelity=jnp.where(jnp.arange(setup.outputs) == chosen, proposal.fidelity, SKIP))
