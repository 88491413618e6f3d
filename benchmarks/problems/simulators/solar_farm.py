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
def _weather(level: int) -> dict[str, np.ndarray]:
    year, site = pvlib.iotools.read_tmy3(Path(pvlib.__file__).parent / "data" / "723170TYA.CSV", coerce_year=1990)
    year.index -= np.timedelta64(30, "m")  # a row holds the hour that ends at its time
    year = year.join(pvlib.solarposition.get_solarposition(year.index, site["latitude"], site["longitude"]))
    year = year[(year.apparent_zenith < 88) & (year.index.day_of_year % (2 - level) == 0)].assign(
        hour=lambda kept: kept.index.hour
    )
    columns = ("apparent_zenith", "azimuth", "ghi", "dhi", "dni", "temp_air", "wind_speed", "hour")
    return {column: year[column].to_numpy(float) for column in columns}


def run(level: int, tilt: float, azimuth: float, cover: float, height: float, oversize: float) -> tuple[float, ...]:
    """A year's kWh for each kW of panels, for each m² of ground, and after 16:00 for each kW of inverters."""
    zenith, sun, ghi, dhi, dni, air, wind, hour = _weather(level).values()
    light = pvlib.bifacial.infinite_sheds.get_irradiance(
        tilt, azimuth, zenith, sun, cover, height, _WIDTH / cover, ghi, dhi, dni, albedo=0.25
    )["poa_global"]
    direct = pvlib.pvsystem.pvwatts_dc(light, pvlib.temperature.faiman(light, air, wind), 1, -0.004)
    energy = (2 - level) * pvlib.inverter.pvwatts(direct, 1 / oversize)
    return energy.sum(), _EFFICIENCY * cover * energy.sum(), oversize * energy[hour >= 16].sum()
