"""The solar farm with two knobs: it is simulated on one in so many days, and at one in so many hours of each."""

import functools

import numpy as np

import mfosemo_jax as mf
from benchmarks.problems.simulators import solar_farm

INPUTS = solar_farm.INPUTS
GRID = mf.FidelityGrid(lambda days, hours: 1 / (days * hours), days=[64, 8, 1], hours=[6, 3, 1])
OUTPUTS = tuple(mf.Objective(output.name, GRID, maximize=True) for output in solar_farm.OUTPUTS)


@functools.cache
def _sample(days: int, hours: int) -> dict[str, np.ndarray]:
    year = solar_farm.weather()
    kept = (year["day"] % days == 0) & (year["hour"] % hours == 0)
    return {name: column[kept] for name, column in year.items()}


def run(level: int, *inputs: float) -> tuple[float, ...]:
    """As the solar farm's."""
    days, hours = GRID.settings[level].values()
    return solar_farm.yields(_sample(days, hours), days * hours, *inputs)
