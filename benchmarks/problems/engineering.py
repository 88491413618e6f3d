"""Four design problems from the literature. The top fidelity is as published; the cheap one is our simplification.

Designs lie in the unit cube. docs/problems.md has the sources and the simplifications.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import mfosemo_jax as mf

_COSTS = (1, 10)
_Outputs = Callable[[Array], Array]


def _problem(
    name: str,
    bounds: dict[str, tuple[float, float]],
    sources: tuple[_Outputs, _Outputs],
    references: dict[str, float],
    constraints: Sequence[mf.Constraint] = (),
    coupled: bool = False,
) -> mf.Problem:
    lower, upper = np.transpose(list(bounds.values()))

    def evaluate(x: Array, fidelity: Array) -> Array:
        x = jnp.asarray(x)
        design = jnp.asarray(lower, x.dtype) + x * jnp.asarray(upper - lower, x.dtype)
        return jnp.where(jnp.asarray(fidelity) == 0, *(source(design) for source in sources))

    space = mf.Box([0] * len(bounds), [1] * len(bounds), list(bounds))
    objectives = [mf.Objective(objective, _COSTS) for objective in references]
    reference = list(references.values())
    return mf.Problem(space, objectives, evaluate, reference, constraints=constraints, coupled=coupled, name=name)


def _beam(design: Array, simplified: bool) -> Array:
    weld, length, depth, width = design
    load, arm, radius = 6000, 14 + length / 2, jnp.hypot(length, weld + depth) / 2
    throat = 2**0.5 * weld * length
    direct, torsion = load / throat, load * arm * radius / (throat * (length**2 / 12 + (weld + depth) ** 2 / 4))
    bar, buckling = 0.04811 * depth * width * (14 + length), 64746.022 * depth * width**3
    if simplified:
        # A parabola as the bent shape (Rayleigh-Ritz) gives three quarters of the deflection.
        price, span, bending, shear = bar, arm, 0.75, jnp.hypot(direct, torsion)
    else:
        price, span, bending = bar + 1.10471 * weld**2 * length, 14, 1
        shear = jnp.sqrt(direct**2 + torsion**2 + direct * torsion * length / radius)
        buckling *= 1 - 0.0282346 * depth
    deflection = bending * 2.1952 * (span / 14) ** 3 / (width * depth**3)
    return jnp.stack([price, deflection, shear, 6 * load * span / (width * depth**2), weld - width, buckling])


def welded_beam() -> mf.Problem:
    """Price against deflection, within four constraints. The deflection spans seven decades."""
    return _problem(
        "welded-beam",
        {"weld": (0.125, 5), "length": (0.1, 10), "depth": (0.1, 10), "width": (0.125, 5)},
        (lambda design: _beam(design, True), lambda design: _beam(design, False)),
        {"price": 39.8, "deflection": 0.0173},
        [
            mf.Constraint("shear", _COSTS, upper=13600),
            mf.Constraint("stress", _COSTS, upper=30000),
            mf.Constraint("overhang", _COSTS, upper=0),
            mf.Constraint("buckling", _COSTS, lower=6000),
        ],
        coupled=True,
    )


def _brake(design: Array, simplified: bool) -> Array:
    inner, outer, force, surfaces = design
    # `ring` is the area of a surface over π, and `lever` is 1.5 times the radius at which friction acts.
    if simplified:
        ring, lever = 2 * inner * (outer - inner), 1.5 * inner
    else:
        ring, lever = outer**2 - inner**2, (outer**2 + outer * inner + inner**2) / (outer + inner)
    mass, stopping_time = 4.9e-5 * ring * (surfaces - 1), 9.82e6 / (force * surfaces * lever)
    pressure, heat, torque = force / (3.14 * ring), 2.22e-3 * force * lever / ring, 2.66e-2 * force * surfaces * lever
    return jnp.stack([mass, stopping_time, outer - inner, pressure, heat, torque])


def disc_brake() -> mf.Problem:
    """Mass against stopping time, within four constraints. Pressure and heat have a pole where the radii meet."""
    return _problem(
        "disc-brake",
        {"inner": (55, 80), "outer": (75, 110), "force": (1000, 3000), "surfaces": (11, 20)},
        (lambda design: _brake(design, True), lambda design: _brake(design, False)),
        {"mass": 5.71, "stopping_time": 3.22},
        [
            mf.Constraint("ring_width", _COSTS, lower=20),
            mf.Constraint("pressure", _COSTS, upper=0.4),
            mf.Constraint("heat", _COSTS, upper=1),
            mf.Constraint("torque", _COSTS, lower=900),
        ],
        coupled=True,
    )


def _truss(design: Array, bar_length: Callable[[Array, Array], Array]) -> Array:
    areas, height = design[:2], design[2]
    lengths = bar_length(jnp.array([4, 1], design.dtype), height)
    forces = jnp.array([20, 80], design.dtype) * lengths / height
    return jnp.stack([jnp.sum(areas * lengths), jnp.max(forces / areas)])


def two_bar_truss() -> mf.Problem:
    """Volume against the larger of two stresses, which has a kink along the front and spans three decades."""
    return _problem(
        "two-bar-truss",
        {"long_area": (1e-5, 0.01), "short_area": (1e-5, 0.01), "height": (1, 3)},
        (lambda design: _truss(design, jnp.maximum), lambda design: _truss(design, jnp.hypot)),
        {"volume": 0.0561, "stress": 109000},
    )


def _crash(design: Array) -> Array:
    a, b, c, d, e = design
    mass = 1640.2823 + 2.3573285 * a + 2.3220035 * b + 4.5688768 * c + 7.7213633 * d + 4.4559504 * e
    acceleration = 6.5856 + a * (1.15 - 0.1106 * a - 0.3695 * d + 0.0861 * e) + b * (0.3628 * d - 1.0427)
    acceleration += c * (0.9738 - 0.3437 * c) + d * (0.8364 + 0.1764 * d)
    intrusion = -0.0551 + a * (0.0181 - 0.0073 * b) + b * (0.1024 - 0.0241 * b + 0.024 * c - 0.0118 * d)
    intrusion += c * (0.0421 - 0.0204 * d - 0.008 * e) + 0.0109 * d**2
    return jnp.stack([mass, acceleration, intrusion])


def _linearised_crash(design: Array) -> Array:
    centre = jnp.full_like(design, 2)
    value, change = jax.jvp(_crash, (centre,), (design - centre,))
    return value + change


def vehicle_crash() -> mf.Problem:
    """Mass, acceleration and toe-board intrusion of a car's front, by the thicknesses of five members."""
    return _problem(
        "vehicle-crash",
        {f"thickness{member}": (1, 3) for member in range(5)},
        (_linearised_crash, _crash),
        {"mass": 1698.6, "acceleration": 11.2, "intrusion": 0.286},
    )
