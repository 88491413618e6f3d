"""Branin-Currin, and variants with a useless cheap source, a constraint and a region that fails."""

import dataclasses
import functools
import math

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from mfosemo_jax._problem import Constraint, Objective, Problem
from mfosemo_jax._space import Box
from mfosemo_jax.problems._arguments import formula

_COSTS = (1, 10)


def _branin(x: Float[Array, "2"], error: ArrayLike) -> Float[Array, ""]:
    a, b = 15 * x[0] - 5, 15 * x[1]
    valley = b - (5.1 / (4 * math.pi**2) - 0.01 * error) * a**2 + (5 / math.pi - 0.1 * error) * a - 6
    return valley**2 + 10 * (1 - 1 / (8 * math.pi) - 0.05 * error) * jnp.cos(a) + 10


def _currin(x1: Array, x2: Array) -> Array:
    # Below 1e-3 the exponential is under 1e-200, so the floor changes no value and keeps gradients finite at 0.
    damping = 1 - jnp.exp(-0.5 / jnp.maximum(x2, 1e-3))
    return damping * (((2300 * x1 + 1900) * x1 + 2092) * x1 + 60) / (((100 * x1 + 500) * x1 + 4) * x1 + 20)


@formula(inputs=2, outputs=2)
def _evaluate(x: Array, fidelity: Array) -> Float[Array, "2"]:
    cheap = fidelity == 0
    blurred = sum(_currin(x[0] + dx, x[1] + dy) for dx in (-0.05, 0.05) for dy in (-0.05, 0.05)) / 4
    return jnp.stack([_branin(x, cheap[0].astype(x.dtype)), jnp.where(cheap[1], blurred, _currin(x[0], x[1]))])


@formula(inputs=2, outputs=2)
def _evaluate_useless(x: Array, fidelity: Array) -> Float[Array, "2"]:
    unrelated = jnp.stack(
        [150 + 150 * jnp.sin(2 * math.pi * (x[0] - x[1])), 7.5 + 6.5 * jnp.cos(2 * math.pi * (x[0] + x[1]))]
    )
    return jnp.where(fidelity == 0, unrelated, _evaluate(x, jnp.ones_like(fidelity)))


@formula(inputs=2, outputs=3)
def _evaluate_constrained(x: Array, fidelity: Array) -> Float[Array, "3"]:
    centre = 0.5 + 0.05 * (fidelity[2] == 0).astype(x.dtype)
    return jnp.append(_evaluate(x, fidelity[:2]), jnp.sum((15 * (x - centre)) ** 2))


@formula(inputs=2, outputs=2)
def _evaluate_failing(x: Array, fidelity: Array) -> Float[Array, "2"]:
    fails = (x[0] > 0.08) & (x[0] < 0.48) & (x[1] > 0.45) & (x[1] < 0.95)
    return jnp.where(fails, jnp.nan, _evaluate(x, fidelity))


@functools.cache
def branin_currin() -> Problem:
    """Two minimised objectives of two inputs, each with a biased source at a tenth of the cost."""
    objectives = [Objective("branin", _COSTS), Objective("currin", _COSTS)]
    return Problem(Box([0, 0], [1, 1]), objectives, _evaluate, reference=(18, 6), name="branin-currin")


@functools.cache
def branin_currin_useless() -> Problem:
    """Branin-Currin whose cheap sources are smooth waves of like range that say nothing about the truth."""
    return dataclasses.replace(branin_currin(), evaluate=_evaluate_useless, name="branin-currin-useless")


@functools.cache
def branin_currin_constrained() -> Problem:
    """Branin-Currin within a disk that is known only by evaluating it. The cheap disk is off centre."""
    return dataclasses.replace(
        branin_currin(),
        evaluate=_evaluate_constrained,
        reference=(80, 12),
        constraints=[Constraint("disk", _COSTS, upper=50)],
        name="branin-currin-constrained",
    )


@functools.cache
def branin_currin_failing() -> Problem:
    """Branin-Currin that gives NaN on a rectangle: a fifth of the box, with one end of the Pareto set."""
    return dataclasses.replace(branin_currin(), evaluate=_evaluate_failing, name="branin-currin-failing")
