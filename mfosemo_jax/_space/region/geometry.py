"""The shape of a linear region, found once on the host by linear programming."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax._space.region.system import System

Vector = NDArray[np.float64]
Matrix = NDArray[np.float64]

# An inequality that no point clears by this share of its range is an equality.
_THINNEST = 1e-9
_LP_OPTIONS = {"primal_feasibility_tolerance": 1e-10}  # the least that HiGHS accepts
# A limit on nodes, unlike one on time, gives the same answer on every machine.
_MOST_NODES = 20_000


class Geometry(NamedTuple):
    """A region's centre, and the same region in rows that disturb one another little.

    Attributes:
        centre: The analytic centre, which is as far as it can be from all faces at once.
        equalities: How many of the first rows are equalities. They are orthonormal, and the others are orthogonal
            to them.
        kept: The constraints that those others stand for.
    """

    centre: Vector
    matrix: Matrix
    lower: Vector
    upper: Vector
    equalities: int
    kept: NDArray[np.bool_]


def survey(system: System) -> Geometry | None:
    """The geometry of the region with every input taken as continuous, or `None` if it is empty."""
    identity = np.eye(len(system.columns))
    faces = np.concatenate([-identity, identity, -system.matrix, system.matrix])
    limits = np.concatenate([np.zeros(len(identity)), np.ones(len(identity)), -system.lower, system.upper])
    found = _interior(faces, limits)
    if found is None:
        return None
    point, clear = found
    if not clear.all():
        point -= np.linalg.lstsq(faces[~clear], faces[~clear] @ point - limits[~clear], rcond=_THINNEST)[0]
    basis = np.zeros((0, len(point)))
    for face in faces[~clear]:
        rest = _orthogonal(_orthogonal(face, basis), basis)
        if rest.any():
            basis = np.concatenate([basis, rest[None] / np.linalg.norm(rest)])
    real = clear & (limits < 2)
    centre = np.clip(_analytic_centre(faces[real], limits[real], basis, point), 0, 1)

    rows = _orthogonal(system.matrix, basis)
    kept, shift = np.asarray(rows.any(axis=1)), (system.matrix - rows) @ centre
    lower, upper = (np.concatenate([basis @ centre, (bound - shift)[kept]]) for bound in (system.lower, system.upper))
    return Geometry(centre, np.concatenate([basis, rows[kept]]), lower, upper, len(basis), kept)


def nearest_whole(system: System, target: Vector | None) -> Vector | None:
    """The shares of a design on the inputs' grids, the nearest to `target` if there is one, by integer programming."""
    from scipy import optimize  # slow to import, and needed only here

    size, stretch = len(system.columns), np.maximum(system.steps, 1)
    matrix, identity = system.matrix / stretch, np.eye(size)
    scale = np.abs(matrix).max(axis=1, keepdims=True)  # so that the solver's tolerance is a share of one step
    scale[scale == 0] = 1
    constraints = [(np.hstack([matrix / scale, 0 * matrix]), system.lower / scale[:, 0], system.upper / scale[:, 0])]
    if target is not None:  # the second half of the unknowns bounds the distances
        constraints += [(np.hstack([sign * identity, -identity]), -np.inf, sign * target * stretch) for sign in (1, -1)]
    result = optimize.milp(
        np.concatenate([np.zeros(size), 1 / stretch]),
        integrality=np.concatenate([system.steps > 0, np.zeros(size, bool)]),
        bounds=optimize.Bounds(0, np.tile(stretch, 2)),
        constraints=constraints,
        options={"node_limit": _MOST_NODES, "mip_rel_gap": 0.5},
    )
    if result.x is None:
        return None
    return np.clip(np.where(system.steps > 0, np.round(result.x[:size]), result.x[:size]) / stretch, 0, 1)


def _orthogonal(rows: Matrix, basis: Matrix) -> Matrix:
    """What is left of rows outside the span of `basis`, with exact zeros where that is only rounding."""
    rest = rows - rows @ basis.T @ basis
    return np.where(np.abs(rest) > 1e-13 * np.abs(rows @ basis.T).sum(axis=-1, keepdims=True), rest, 0)


def _interior(faces: Matrix, limits: Vector) -> tuple[Vector, NDArray[np.bool_]] | None:
    """A point that clears every face that can be cleared, and which faces those are."""
    from scipy import optimize

    size, clear, points = faces.shape[1], np.zeros(len(faces), bool), []
    while True:
        slacks = np.eye(len(faces))[:, ~clear]
        result = optimize.linprog(
            np.concatenate([np.zeros(size), -np.ones(slacks.shape[1])]),
            np.hstack([faces, slacks]),
            limits,
            bounds=[(None, None)] * size + [(0, 1 / len(faces) ** 2)] * slacks.shape[1],
            options=_LP_OPTIONS,
        )
        if result.x is None:
            return None
        points.append(result.x[:size])
        cleared = ~clear & (limits - faces @ points[-1] > _THINNEST)
        clear |= cleared
        if clear.all() or not cleared.any():
            return np.mean(points, axis=0), clear


def _analytic_centre(faces: Matrix, limits: Vector, basis: Matrix, point: Vector) -> Vector:
    """Maximise the sum of the slacks' logarithms by damped Newton steps, which stay inside."""
    free = np.linalg.svd(basis)[2][len(basis) :].T if len(basis) else np.eye(len(point))
    for _ in range(500 if free.size else 0):
        scaled = faces @ free / (limits - faces @ point)[:, None]
        step = np.linalg.lstsq(scaled, -np.ones(len(scaled)))[0]
        decrement = np.linalg.norm(scaled @ step)
        point = point + free @ step / (1 + decrement)
        if decrement < 1e-3:
            break
    return point
