"""Optics, by `tmm`: six layers on glass that should pass light and turn back heat. Interference makes many optima."""

import numpy as np
import tmm

import mfosemo_jax as mf

_WAVELENGTHS = (3, 24)  # in each band
_BANDS = ((420, 680), (800, 1200))  # nm
_INDICES = (1, *(1.46, 2.35) * 3, 1.52)  # air, silica and titania in turn, glass

INPUTS = {f"thickness{layer}": (10, 250) for layer in range(6)}  # nm
OUTPUTS = (mf.Objective("light_reflected", _WAVELENGTHS), mf.Objective("heat_passed", _WAVELENGTHS))


def run(level: int, *thicknesses: float) -> tuple[float, float]:
    """The mean reflectance of the visible band, and the mean transmittance of the near infrared."""
    places, stack = (np.arange(_WAVELENGTHS[level]) + 0.5) / _WAVELENGTHS[level], [np.inf, *thicknesses, np.inf]
    light, heat = (
        np.mean([tmm.coh_tmm("s", _INDICES, stack, 0, wavelength)["R"] for wavelength in low + (high - low) * places])
        for low, high in _BANDS
    )
    return light, 1 - heat
