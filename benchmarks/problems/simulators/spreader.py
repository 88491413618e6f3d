"""Heat, by scikit-fem: a tapered plate takes pulses from a chip at its root. The knobs are the mesh and the steps."""

import functools

import numpy as np
import skfem
from scipy.sparse.linalg import splu
from skfem.helpers import dot, grad

import mfosemo_jax as mf

_SECONDS, _PULSES, _WATTS, _CHIP = 12.0, 3, 2000.0, 0.001  # in SI units, for each metre of depth
# Conductivity, heat capacity by volume and density: of aluminium, and of copper.
_ALUMINIUM, _COPPER = (200, 2.4e6, 2700), (400, 3.45e6, 8960)
_COOLING = 400.0  # W/m² K, on the upper face

# Lengths are in metres. `tip` is a share of the root's thickness, and `copper` one of the length.
INPUTS = {"length": (0.01, 0.08), "root": (0.001, 0.008), "tip": (0.1, 1), "bulge": (0.3, 3), "copper": (0, 1)}
GRID = mf.FidelityGrid(lambda mesh, steps: mesh**2 * steps, mesh=[4, 8, 16], steps=[6, 24, 96])
OUTPUTS = (mf.Objective("peak_temperature", GRID), mf.Objective("mass", GRID))

_STIFFNESS = skfem.BilinearForm(lambda u, v, w: w.weight * dot(grad(u), grad(v)))
_MASS = skfem.BilinearForm(lambda u, v, w: w.weight * u * v)
_LOAD = skfem.LinearForm(lambda v, w: w.weight * v)


@functools.cache
def _square(cells: int) -> skfem.MeshQuad:
    return skfem.MeshQuad.init_tensor(np.linspace(0, 1, 2 * cells + 1), np.linspace(0, 1, cells // 4 + 1))


def run(level: int, length: float, root: float, tip: float, bulge: float, copper: float) -> tuple[float, float]:
    """The greatest rise in temperature (K), by implicit Euler steps, and the mass for each metre of depth (kg)."""
    cells, steps = (GRID.settings[level][knob] for knob in ("mesh", "steps"))
    along, up = (square := _square(cells)).p
    mesh = skfem.MeshQuad(np.array([length * along, up * root * (1 - (1 - tip) * along**bulge)]), square.t)
    basis, faces = skfem.Basis(mesh, skfem.ElementQuad1()), skfem.FacetBasis(mesh, skfem.ElementQuad1())
    share = np.clip((copper - basis.global_coordinates()[0] / length) * 2 * cells + 0.5, 0, 1)
    conductivity, capacity, density = (a + share * (b - a) for a, b in zip(_ALUMINIUM, _COPPER, strict=True))
    x, y = faces.global_coordinates()
    load = _LOAD.assemble(faces, weight=(y < 1e-9) * np.exp(-((x / _CHIP) ** 2)))
    storing = _MASS.assemble(basis, weight=capacity * steps / _SECONDS)
    cooling = _MASS.assemble(faces, weight=_COOLING * (faces.normals[1] > 0.1))
    solver = splu((storing + cooling + _STIFFNESS.assemble(basis, weight=conductivity)).tocsc())
    rise, peak = np.zeros(basis.N), 0.0
    for phase in (np.arange(steps) + 0.5) * _PULSES / steps % 1:
        rise = solver.solve(storing @ rise + (phase < 0.5) * _WATTS * load / load.sum())
        peak = max(peak, rise.max())
    return peak, _LOAD.assemble(basis, weight=density).sum()
