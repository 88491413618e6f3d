"""Problems that JAX computes: Branin-Currin and its variants, Shekel-Park-Park, ZDT3, DTLZ, and a rocket launch."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from mfosemo_jax import _checks, _limits
from mfosemo_jax._checks import require
from mfosemo_jax._problem import Constraint, Objective, Problem
from mfosemo_jax._space import Box

_COSTS = (1, 10)
# Shekel's function
_PEAKS = ((4, 4), (1, 1), (8, 8), (6, 6), (3, 7), (2, 9), (5, 3), (8, 1), (6, 2), (7, 3.6))
_WIDTHS = (0.1, 0.2, 0.2, 0.4, 0.4, 0.6, 0.3, 0.7, 0.5, 0.5)
_PEAKS_PER_FIDELITY = (5, 7, 10)
_ERROR_SHARE = 0.1  # of an objective's range, at the lowest fidelity of ZDT and DTLZ
# The rocket, in units that make the Earth's radius, GM and the launch mass 1
_EXHAUST_SPEED = 0.35
_BURN_RATE = 1.5 / _EXHAUST_SPEED
_GROUND = 0.99
_MAX_TIME = 1500.0
_MAX_TURNS = 2.0
_TOLERANCES = (1e-3, 1e-8)


def check_shapes(x_shape: tuple[int, ...], fidelity_shape: tuple[int, ...], inputs: int, outputs: int) -> None:
    """Refuse wrong shapes, which JAX's clamped indexing would otherwise turn into wrong values."""
    if x_shape != (inputs,):
        raise ValueError(f"x must be one design of shape ({inputs},), not {x_shape}. Use jax.vmap for many.")
    if fidelity_shape != (outputs,):
        raise ValueError(f"fidelity must have shape ({outputs},), one per output, not {fidelity_shape}.")


@dataclasses.dataclass(frozen=True)
class Formula:
    """An `evaluate` that checks its arguments, and calls `function(x, fidelity, *settings)` in the precision of `x`."""

    function: Callable[..., Array]
    inputs: int
    outputs: int
    settings: tuple[Any, ...] = ()

    def __call__(self, x: ArrayLike, fidelity: ArrayLike) -> Array:
        x, fidelity = jnp.asarray(x), jnp.asarray(fidelity)
        check_shapes(x.shape, fidelity.shape, self.inputs, self.outputs)
        return self._compiled(x.astype(jnp.result_type(x, float)), fidelity)

    @functools.partial(jax.jit, static_argnums=0, inline=True)  # or else JAX would compile each operation by itself
    def _compiled(self, x: Array, fidelity: Array) -> Array:
        return self.function(x, fidelity, *self.settings)


def _branin(x: Float[Array, "2"], error: ArrayLike) -> Float[Array, ""]:
    a, b = 15 * x[0] - 5, 15 * x[1]
    valley = b - (5.1 / (4 * math.pi**2) - 0.01 * error) * a**2 + (5 / math.pi - 0.1 * error) * a - 6
    return valley**2 + 10 * (1 - 1 / (8 * math.pi) - 0.05 * error) * jnp.cos(a) + 10


def _currin(x1: Array, x2: Array) -> Array:
    # Below 1e-3 the exponential is under 1e-200, so the floor changes no value and keeps gradients finite at 0.
    damping = 1 - jnp.exp(-0.5 / jnp.maximum(x2, 1e-3))
    return damping * (((2300 * x1 + 1900) * x1 + 2092) * x1 + 60) / (((100 * x1 + 500) * x1 + 4) * x1 + 20)


def _branin_currin(x: Array, fidelity: Array) -> Float[Array, "2"]:
    cheap = fidelity == 0
    blurred = sum(_currin(x[0] + dx, x[1] + dy) for dx in (-0.05, 0.05) for dy in (-0.05, 0.05)) / 4
    return jnp.stack([_branin(x, cheap[0].astype(x.dtype)), jnp.where(cheap[1], blurred, _currin(x[0], x[1]))])


def _useless(x: Array, fidelity: Array) -> Float[Array, "2"]:
    unrelated = jnp.stack(
        [150 + 150 * jnp.sin(2 * math.pi * (x[0] - x[1])), 7.5 + 6.5 * jnp.cos(2 * math.pi * (x[0] + x[1]))]
    )
    return jnp.where(fidelity == 0, unrelated, _branin_currin(x, jnp.ones_like(fidelity)))


def _constrained(x: Array, fidelity: Array) -> Float[Array, "3"]:
    centre = 0.5 + 0.05 * (fidelity[2] == 0).astype(x.dtype)
    return jnp.append(_branin_currin(x, fidelity[:2]), jnp.sum((15 * (x - centre)) ** 2))


def _failing(x: Array, fidelity: Array) -> Float[Array, "2"]:
    fails = (x[0] > 0.08) & (x[0] < 0.48) & (x[1] > 0.45) & (x[1] < 0.95)
    return jnp.where(fails, jnp.nan, _branin_currin(x, fidelity))


@functools.cache
def branin_currin() -> Problem:
    """Two minimised objectives of two inputs, each with a biased source at a tenth of the cost."""
    objectives = [Objective("branin", _COSTS), Objective("currin", _COSTS)]
    return Problem(
        Box([0, 0], [1, 1]), objectives, Formula(_branin_currin, 2, 2), reference=(18, 6), name="branin-currin"
    )


@functools.cache
def branin_currin_useless() -> Problem:
    """Branin-Currin whose cheap sources are smooth waves of like range that say nothing about the truth."""
    return dataclasses.replace(branin_currin(), evaluate=Formula(_useless, 2, 2), name="branin-currin-useless")


@functools.cache
def branin_currin_constrained() -> Problem:
    """Branin-Currin within a disk that is known only by evaluating it. The cheap disk is off centre."""
    return dataclasses.replace(
        branin_currin(),
        evaluate=Formula(_constrained, 2, 3),
        reference=(80, 12),
        constraints=[Constraint("disk", _COSTS, upper=50)],
        name="branin-currin-constrained",
    )


@functools.cache
def branin_currin_failing() -> Problem:
    """Branin-Currin that gives NaN on a rectangle: a fifth of the box, with one end of the Pareto set."""
    return dataclasses.replace(branin_currin(), evaluate=Formula(_failing, 2, 2), name="branin-currin-failing")


def _shekel(x: Float[Array, "4"], level: Array) -> Float[Array, ""]:
    centres = jnp.tile(jnp.asarray(_PEAKS, x.dtype), (1, 2))
    peaks = 1 / (jnp.sum((10 * x[None] - centres) ** 2, axis=1) + jnp.asarray(_WIDTHS, x.dtype))
    return jnp.sum(peaks, where=jnp.arange(len(_PEAKS)) < jnp.asarray(_PEAKS_PER_FIDELITY)[level])


def _park1(x: Float[Array, "4"], level: Array) -> Float[Array, ""]:
    x1, x2, x3, x4 = x
    # The usual form divides by x1², which is 0 on a face of the box.
    truth = (jnp.sqrt(x1**2 + (x2 + x3**2) * x4) - x1) / 2 + (x1 + 3 * x4) * jnp.exp(1 + jnp.sin(x3))
    return jnp.where(level == 0, (1 + jnp.sin(x1) / 10) * truth - 2 * x1 + x2**2 + x3**2 + 0.5, truth)


def _park2(x: Float[Array, "4"], level: Array) -> Float[Array, ""]:
    x1, x2, x3, x4 = x
    truth = 2 / 3 * jnp.exp(x1 + x2) - x4 * jnp.sin(x3) + x3
    return jnp.where(level == 0, 1.2 * truth - 1, truth)


def _shekel_park_park(x: Array, fidelity: Array) -> Float[Array, "3"]:
    return jnp.stack([_shekel(x, fidelity[0]), _park1(x, fidelity[1]), _park2(x, fidelity[2])])


@functools.cache
def shekel_park_park() -> Problem:
    """Shekel's narrow peaks (maximised, three fidelities) against Park's two functions (minimised, two each)."""
    objectives = [
        Objective("shekel", (0.1, 1, 10), maximize=True),
        Objective("park1", _COSTS),
        Objective("park2", _COSTS),
    ]
    evaluate = Formula(_shekel_park_park, inputs=4, outputs=3)
    return Problem(Box([0] * 4, [1] * 4), objectives, evaluate, reference=(0, 7.2, 1.85), name="shekel-park-park")


def _with_resolution_error(
    x: Array, fidelity: Array, truth: Callable[[Array, int], Array], ranges: tuple[float, ...], top: int
) -> Float[Array, " objectives"]:
    """Adds a ripple that shrinks and slows as the fidelity rises, after Wang, Jin and Doherty.

    `ranges` are the objectives' spans over the box.
    """
    t = (top - fidelity[:, None]).astype(x.dtype) / max(top, 1)
    ripple = jnp.mean(t * jnp.cos(10 * math.pi * t * x[None] + math.pi * t / 2 + math.pi), axis=1)
    return truth(x, len(ranges)) + _ERROR_SHARE * jnp.asarray(ranges, x.dtype) * ripple


def _zdt3(x: Array, objectives: int) -> Array:
    del objectives
    distance = 1 + 9 * jnp.mean(x[1:])
    return jnp.stack([x[0], distance - jnp.sqrt(x[0] * distance) - x[0] * jnp.sin(10 * math.pi * x[0])])


def _dtlz_shape(kept: Array, turned: Array) -> Array:
    """Objective j multiplies the leading `kept` factors by the next `turned` one."""
    one = jnp.ones(1, kept.dtype)
    return (jnp.concatenate([one, jnp.cumprod(kept)]) * jnp.concatenate([turned, one]))[::-1]


def _dtlz1(x: Array, objectives: int) -> Array:
    del objectives  # one more than the inputs: there is no distance variable
    return 0.5 * _dtlz_shape(x, 1 - x)


def _dtlz2(x: Array, objectives: int) -> Array:
    angles = math.pi / 2 * x[: objectives - 1]
    return (1 + jnp.sum((x[objectives - 1 :] - 0.5) ** 2)) * _dtlz_shape(jnp.cos(angles), jnp.sin(angles))


@functools.cache
def _scalable(
    name: str, truth: Callable[..., Array], inputs: int, ranges: tuple[float, ...], fidelities: int, reference: float
) -> Problem:
    costs = [10.0 ** (level + 2 - fidelities) for level in range(fidelities)]
    return Problem(
        Box([0] * inputs, [1] * inputs),
        [Objective(f"f{index + 1}", costs) for index in range(len(ranges))],
        Formula(_with_resolution_error, inputs, len(ranges), (truth, ranges, fidelities - 1)),
        reference=[reference] * len(ranges),
        name=name,
    )


def zdt3() -> Problem:
    """Two minimised objectives of six inputs, with a front in five pieces."""
    return _scalable("zdt3", _zdt3, inputs=6, ranges=(1.0, 10.77), fidelities=2, reference=1.1)


def dtlz1() -> Problem:
    """Six minimised objectives of five inputs, with 729 fidelity vectors. Every design is Pareto optimal."""
    return _scalable("dtlz1", _dtlz1, inputs=5, ranges=(0.5,) * 6, fidelities=3, reference=0.55)


def dtlz2(objectives: int = 3, inputs: int | None = None, fidelities: int = 2) -> Problem:
    """Minimised objectives whose front is part of the unit sphere.

    Args:
        inputs: At least `objectives - 1`. The default, `objectives + 3`, leaves four distance variables.
        fidelities: Per objective. The top one costs 10, and each one below it a tenth of the next.
    """
    objectives = _checks.integer("objectives", objectives, 2)
    inputs = objectives + 3 if inputs is None else _checks.integer("inputs", inputs, objectives - 1)
    fidelities = _checks.integer("fidelities", fidelities, 1)
    _limits.check("objectives", objectives, _limits.OUTPUTS)
    _limits.check("inputs", inputs, _limits.INPUTS)
    _limits.check("fidelities", fidelities, _limits.FIDELITIES)
    name = "dtlz2" if objectives == 3 else f"dtlz2-{objectives}"
    largest = 1 + (inputs - objectives + 1) / 4
    return _scalable(name, _dtlz2, inputs, (largest,) * objectives, fidelities, reference=1.1)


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


def _fly(x: Float[Array, "3"], fidelity: Array) -> Float[Array, "3"]:
    diffrax, optimistix = require("diffrax", "rocket"), require("optimistix", "rocket")
    finest = 8 * float(jnp.finfo(x.dtype).eps)  # float32 cannot meet 1e-8
    tolerance = jnp.maximum(jnp.asarray(_TOLERANCES, x.dtype)[fidelity[0]], finest)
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


@functools.cache
def rocket() -> Problem:
    """Maximise the log of flight time, turns about the Earth and the flatness of the launch.

    One ODE solve gives all three, and its tolerance is the fidelity. Needs the `rocket` extra.
    """
    require("diffrax", "rocket")
    objectives = [Objective(name, (0.05, 30), maximize=True) for name in ("log_time", "turns", "flatness")]
    space = Box([0] * 3, [1] * 3, names=["fuel", "angle", "height"])
    return Problem(space, objectives, Formula(_fly, 3, 3), reference=(-2, 0, 0), coupled=True, name="rocket")
