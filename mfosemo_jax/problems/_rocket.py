"""A rocket launch, solved with diffrax. Units make the Earth's radius, GM and the launch mass 1."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from mfosemo_jax._checks import require
from mfosemo_jax._problem import Objective, Problem
from mfosemo_jax._space import Box
from mfosemo_jax.problems._arguments import as_arrays

_EXHAUST_SPEED = 0.35
_BURN_RATE = 1.5 / _EXHAUST_SPEED
_GROUND = 0.99
_MAX_TIME = 1500.0
_MAX_TURNS = 2.0
_TOLERANCES = (1e-3, 1e-8)


def _motion(time: Array, state: Float[Array, "6"], launch: tuple[Array, Array]) -> Float[Array, "6"]:
    """The rate of change of position, velocity, mass and the angle swept about the Earth."""
    fuel, angle = launch
    px, py, vx, vy, mass, _ = state
    burn = _BURN_RATE * jax.nn.sigmoid(100 * (fuel / _BURN_RATE - time))
    thrust = _EXHAUST_SPEED * burn / mass
    squared_radius = px**2 + py**2
    gravity = squared_radius**-1.5
    ax, ay = thrust * jnp.cos(angle) - gravity * px, thrust * jnp.sin(angle) - gravity * py
    return jnp.stack([vx, vy, ax, ay, -burn, (py * vx - px * vy) / squared_radius])


def _turns(state: Float[Array, "6"]) -> Float[Array, ""]:
    return jnp.abs(state[5]) / (2 * math.pi)


def _in_flight(t: Array, y: Float[Array, "6"], args: Any, **solver_state: Any) -> Float[Array, ""]:
    """Positive until the rocket lands or is in orbit. Coasting is periodic: after two turns it never lands."""
    return jnp.minimum(jnp.hypot(y[0], y[1]) - _GROUND, _MAX_TURNS - _turns(y))


@jax.jit
def _fly(x: Float[Array, "3"], level: Array) -> Float[Array, "3"]:
    diffrax, optimistix = require("diffrax", "rocket"), require("optimistix", "rocket")
    finest = 8 * float(jnp.finfo(x.dtype).eps)  # float32 cannot meet 1e-8
    tolerance = jnp.maximum(jnp.asarray(_TOLERANCES, x.dtype)[level], finest)
    precision = max(finest, 1e-9)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_motion),
        diffrax.Dopri5(),
        t0=jnp.zeros((), x.dtype),
        t1=jnp.asarray(_MAX_TIME, x.dtype),
        dt0=None,  # diffrax would check a given first step with a host callback
        y0=jnp.zeros(6, x.dtype).at[1].set(1 + 0.02 * x[2]).at[4].set(1),
        args=(0.95 + 0.03 * x[0], math.pi / 2 * x[1]),
        stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=1e-3 * tolerance),
        event=diffrax.Event(_in_flight, optimistix.Bisection(precision, precision, flip=True)),
        adjoint=diffrax.ForwardMode(),
        max_steps=4096,
        throw=False,
    )
    turns = _turns(solution.ys[0])
    orbits = turns > _MAX_TURNS - 1e-3
    time = jnp.where(orbits, _MAX_TIME, solution.ts[0])
    values = jnp.stack([jnp.log(time), jnp.where(orbits, _MAX_TURNS, turns), 1 - x[1]])
    return jnp.where(solution.result == diffrax.RESULTS.max_steps_reached, jnp.nan, values)


def _evaluate(x: ArrayLike, fidelity: ArrayLike) -> Float[Array, "3"]:
    x, fidelity = as_arrays(x, fidelity, inputs=3, outputs=3)
    return _fly(x, fidelity[0])


@functools.cache
def rocket() -> Problem:
    """Maximise the log of flight time, turns about the Earth and the flatness of the launch.

    One ODE solve gives all three, and its tolerance is the fidelity. Needs the `rocket` extra.
    """
    require("diffrax", "rocket")
    objectives = [Objective(name, (0.05, 30), maximize=True) for name in ("log_time", "turns", "flatness")]
    space = Box([0] * 3, [1] * 3, names=["fuel", "angle", "height"])
    return Problem(space, objectives, _evaluate, reference=(-2, 0, 0), coupled=True, name="rocket")
