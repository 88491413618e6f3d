"""Energy, by pvlib: rows of two-sided panels, in the typical year of Greensboro that comes with it (NREL's TMY3)."""

import functools
from pathlib import Path

import numpy as np
import pvlib

import mfosemo_jax as mf

_COSTS = (1, 2)  # every second day, and every day
_WIDTH, _EFFICIENCY = 2.0, 0.2  # of a row in metres, and of a panel

# Angles are in degrees and the height in metres. `cover` is panel over ground, and `oversize` panel over inverter.
INPUTS = {"tilt": (0, 60), "azimuth": (120, 280), "cover": (0.2, 0.9), "height": (1, 3), "oversize": (1, 2)}
OUTPUTS = tuple(mf.Objective(name, _COSTS, maximize=True) for name in ("per_panel", "per_ground", "evening"))


@functools.cache
def weather() -> dict[str, np.ndarray]:
    """Each hour of daylight."""
    year, site = pvlib.iotools.read_tmy3(Path(pvlib.__file__).parent / "data" / "723170TYA.CSV", coerce_year=1990)
    year.index -= np.timedelta64(30, "m")  # a row holds the hour that ends at its time
    year = year.join(pvlib.solarposition.get_solarposition(year.index, site["latitude"], site["longitude"]))
    year = year.assign(hour=year.index.hour, day=year.index.day_of_year)[year.apparent_zenith < 88]
    columns = ("apparent_zenith", "azimuth", "ghi", "dhi", "dni", "temp_air", "wind_speed", "hour", "day")
    return {column: year[column].to_numpy(float) for column in columns}


def run(level: int, *inputs: float) -> tuple[float, ...]:
    """A year's kWh for each kW of panels, for each m² of ground, and after 16:00 for each kW of inverters."""
    kept = weather()["day"] % (2 - level) == 0
    return yields({name: column[kept] for name, column in weather().items()}, 2 - level, *inputs)


def yields(hours: dict[str, np.ndarray], weight: float, *inputs: float) -> tuple[float, ...]:
    """The same from some hours, of which each stands for `weight` of the year's."""
    zenith, sun, ghi, dhi, dni, air, wind, hour, _ = hours.values()
    tilt, azimuth, cover, height, oversize = inputs
    light = pvlib.bifacial.infinite_sheds.get_irradiance(
        tilt, azimuth, zenith, sun, cover, height, _WIDTH / cover, ghi, dhi, dni, albedo=0.25
    )["poa_global"]
    direct = pvlib.pvsystem.pvwatts_dc(light, pvlib.temperature.faiman(light, air, wind), 1, -0.004)
    energy = weight * pvlib.inverter.pvwatts(direct, 1 / oversize)
    return energy.sum(), _EFFICIENCY * cover * energy.sum(), oversize * energy[hour >= 16].sum()
