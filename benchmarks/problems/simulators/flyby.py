"""Astrodynamics, by REBOUND: leave a low orbit and gain energy from the Moon, which the best paths barely miss."""

import math

import rebound

import mfosemo_jax as mf

_STEPS = (1000, 8000)
_DAY, _DAYS = 86400.0, 8
_EARTH, _MOON = 398600.4, 4902.8  # GM in km³/s²
_PARKING, _DISTANCE, _MOON_RADIUS = 6678.0, 384400.0, 1737.4  # km

# The Moon's lead at the departure is in degrees, and the burns are in km/s.
INPUTS = {
    "lead": (105, 140),
    "departure": (3.08, 3.16),
    "day": (0.2, 2),
    "along": (-0.05, 0.05),
    "across": (-0.05, 0.05),
}
OUTPUTS = (mf.Objective("burns", _STEPS), mf.Objective("energy", _STEPS, maximize=True))


def run(level: int, lead: float, departure: float, day: float, along: float, across: float) -> tuple[float, float]:
    """The sum of two burns (km/s), and the orbital energy about the Earth after eight days (km²/s²).

    A probe that hits the Moon ends with the Moon's energy.
    """
    flight = rebound.Simulation()
    flight.integrator, flight.dt, flight.collision = "whfast", _DAYS * _DAY / _STEPS[level], "direct"
    flight.add(m=_EARTH)
    flight.add(m=_MOON, a=_DISTANCE, f=math.radians(lead), r=_MOON_RADIUS)
    flight.add(x=_PARKING, vy=math.sqrt(_EARTH / _PARKING) + departure)
    flight.N_active = 2
    flight.integrator.coordinates = "democraticheliocentric"
    burns = departure + math.hypot(along, across)
    try:
        flight.integrate(day * _DAY)
        probe = flight.particles[2]
        change = complex(along, across) * complex(probe.vx, probe.vy) / math.hypot(probe.vx, probe.vy)
        probe.vx, probe.vy = probe.vx + change.real, probe.vy + change.imag
        flight.integrate(_DAYS * _DAY)
    except rebound.Collision:
        return burns, -_EARTH / (2 * _DISTANCE)
    probe = flight.particles[2] - flight.particles[0]
    return burns, (probe.vx**2 + probe.vy**2) / 2 - _EARTH / math.hypot(probe.x, probe.y)
