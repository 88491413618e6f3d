"""A finite-element solver for a tapered steel cantilever. It knows nothing of the optimiser.

    python solver.py --root 80 --middle 60 --tip 20 --thickness 8 --elements 8

The plate is 600 mm long, is clamped at its root and carries 2 kN at its tip. It needs scikit-fem.
"""

import argparse

import numpy as np
import skfem
from skfem.helpers import sym_grad
from skfem.models.elasticity import linear_elasticity, linear_stress

LENGTH, LOAD = 600.0, 2000.0  # mm, N
YOUNG, POISSON, DENSITY = 210e3, 0.3, 7.85e-6  # MPa, 1, kg/mm³
PLANE_STRESS = (YOUNG * POISSON / (1 - POISSON**2), YOUNG / (2 + 2 * POISSON))

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
for station in ("root", "middle", "tip"):
    parser.add_argument(f"--{station}", type=float, required=True, help=f"the height at the {station}, in mm")
parser.add_argument("--thickness", type=float, required=True, help="in mm")
parser.add_argument("--elements", type=int, required=True, help="along the length; there are an eighth as many across")
given = parser.parse_args()

stations, heights = np.linspace(0, LENGTH, 3), [given.root, given.middle, given.tip]
along, across = np.linspace(0, LENGTH, given.elements + 1), np.linspace(-0.5, 0.5, max(2, given.elements // 8) + 1)
mesh = skfem.MeshQuad.init_tensor(along, across).morphed(None, lambda p: p[1] * np.interp(p[0], stations, heights))
basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad1()))
print(f"Solving for {basis.N} unknowns on {mesh.nelements} elements")

stiffness = given.thickness * linear_elasticity(*PLANE_STRESS).assemble(basis)
tip = basis.boundary(lambda p: np.isclose(p[0], LENGTH))
force = skfem.LinearForm(lambda v, _: v[1] * LOAD / given.tip).assemble(tip)
displacement = skfem.solve(*skfem.condense(stiffness, force, D=basis.get_dofs(lambda p: np.isclose(p[0], 0))))

(xx, xy), (_, yy) = linear_stress(*PLANE_STRESS)(sym_grad(basis.interpolate(displacement)))
von_mises = np.sqrt(xx**2 - xx * yy + yy**2 + 3 * xy**2)
# At the corners of an ideal clamp the stress grows without end as the mesh is refined, so they are left out.
clear_of_clamp = basis.global_coordinates()[0] > 0.02 * LENGTH

print(f"mass = {DENSITY * given.thickness * np.trapezoid(heights, stations):.6g} kg")
print(f"deflection = {force @ displacement / LOAD:.6g} mm")
print(f"stress = {von_mises[clear_of_clamp].max():.6g} MPa")
