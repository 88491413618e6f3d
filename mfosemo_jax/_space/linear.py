"""Linear constraints among inputs: as users give them, as a matrix, and the shape of the region that they leave.

The matrix acts on *shares*: how far each input lies from its least value to its greatest, on a linear scale even if
the search uses a logarithmic one. A batch of shares has a row for each input and a column for each point.
"""

import copy
import dataclasses
import math
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax import _checks
from mfosemo_jax._space.axis import Precision
from mfosemo_jax._space.layout import Layout
from mfosemo_jax._space.text import printable

Vector = NDArray[np.float64]
Matrix = NDArray[np.float64]

# An inequality that no point clears by this share of its range is an equality.
_THINNEST = 1e-9
_LP_OPTIONS = {"primal_feasibility_tolerance": 1e-10}  # the least that HiGHS accepts
# A limit on nodes, unlike one on time, gives the same answer on every machine.
_MOST_NODES = 20_000


@dataclasses.dataclass(frozen=True)
class Linear:
    """A weighted sum of inputs that every design keeps from `lower` to `upper`. Equal bounds make an equality.

    Attributes:
        coefficients: Each input's weight by its name, such as `{"sand": 1, "cement": 1}`.
    """

    coefficients: Mapping[str, float] = dataclasses.field(hash=False)
    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        given = self.coefficients
        if not isinstance(given, Mapping):
            raise TypeError(f'Linear needs a dict of weights by input, such as {{"a": 1, "b": 2}}, not {given!r}.')
        _checks.names("The inputs of a Linear", given)
        weights = {name: _checks.number(f"Linear's coefficient of {name!r}", value) for name, value in given.items()}
        if not any(weights.values()):
            raise ValueError(f"Linear needs a coefficient that is not zero, but has {weights}.")
        object.__setattr__(self, "coefficients", weights)
        for bound in ("lower", "upper"):
            if getattr(self, bound) is not None:
                object.__setattr__(self, bound, _checks.number(f"Linear's {bound} bound", getattr(self, bound)))
        if self.lower is None and self.upper is None:
            raise ValueError(f"Linear on {list(weights)} needs a bound: give lower, upper or both.")
        if self.lower is not None and self.upper is not None and self.lower > self.upper:
            raise ValueError(f"Linear has reversed bounds: lower ({self.lower}) is above upper ({self.upper}).")

    def _total(self, x: Mapping[str, Any]) -> tuple[float, bool]:
        """The sum at a design's numbers by name, and whether it keeps the bounds but for float32's rounding."""
        terms = [weight * x[name] for name, weight in self.coefficients.items()]
        total = math.fsum(terms)
        return total, abs(np.clip(total, self.lower, self.upper) - total) <= 1e-5 * sum(map(abs, terms))

    def _sum(self) -> str:
        terms = [
            f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):.12g} '}{printable(name)}"
            for name, weight in self.coefficients.items()
        ]
        return " ".join(terms).removeprefix("+ ")

    def __str__(self) -> str:
        total = self._sum()
        if self.lower is None or self.upper is None:
            return f"{total} <= {self.upper:.12g}" if self.lower is None else f"{total} >= {self.lower:.12g}"
        if self.lower == self.upper:
            return f"{total} = {self.lower:.12g}"
        return f"{self.lower:.12g} <= {total} <= {self.upper:.12g}"


def as_matrix(layout: Layout, constraints: Sequence[Linear]) -> tuple[Matrix, Matrix]:
    """Each constraint's weight on each input, and its two bounds, of which one may be infinite."""
    weights = [[row.coefficients.get(name, 0.0) for name in layout.axes] for row in constraints]
    bounds = np.array([(row.lower, row.upper) for row in constraints], np.float64).reshape(-1, 2)
    return np.reshape(weights, (-1, len(layout.axes))), np.where(np.isnan(bounds), [-np.inf, np.inf], bounds)


def product(matrix: Any, shares: Any) -> Any:
    """`matrix @ shares`, written so that an accelerator does not round it."""
    return (matrix[:, :, None] * shares[None]).sum(axis=1)


class System:
    """`lower <= matrix @ shares <= upper`. The sizes of a row's entries sum to 1, unless all its inputs are pinned.

    Attributes:
        columns: The inputs' positions in the space. Pinned inputs are part of the bounds instead.
        steps: The number of steps between each input's ends, or 0 for a continuum.
        moved: How far `inset` has moved each lower and each upper bound.
    """

    def __init__(self, layout: Layout, constraints: Sequence[Linear]) -> None:
        weights, bounds = as_matrix(layout, constraints)
        first, last = layout.gather("first").astype(np.float64), layout.gather("last").astype(np.float64)
        self.columns = np.flatnonzero(weights.any(axis=0) & (first < last))
        self.steps = np.maximum(layout.gather("count")[self.columns] - 1, 0)
        self._log_width = (layout.gather("log") * layout.gather("width"))[self.columns]
        with np.errstate(over="ignore", invalid="ignore"):
            matrix, offset = (weights * (last - first))[:, self.columns], np.abs(weights * first).sum(axis=1)
            scale = np.abs(matrix).sum(axis=1)
            if not np.isfinite(scale + offset).all():
                raise ValueError("A Linear's sum overflows within the inputs' bounds. Scale its coefficients down.")
            scale = np.where(scale > 0, scale, 1)
            bounds = (bounds - (weights @ first)[:, None]) / scale[:, None]
        self.matrix = matrix / scale[:, None]
        # No sum within the inputs' bounds exceeds 1 in size, so ±2 is as good as infinite.
        self.lower, self.upper = np.clip(bounds.T, -2, 2)
        self.rounding = 2 * np.finfo(np.float64).eps * offset / scale
        self.moved = np.zeros((2, len(self.matrix)))
        self.typical: NDArray[np.float64] = np.zeros(len(self.columns))

    def inset(self, centre: NDArray[np.float64], precision: Precision) -> "System":
        """The same, but that each bound on a continuous input lies further in than rounding could take a design.

        It moves a thousandth of the way to the `centre` at most, so an equality stays as it is.
        """
        error = 24 * np.abs(self.matrix) @ (1 + self._log_width / 2) + self.rounding / np.finfo(np.float64).eps
        room = np.stack([self.matrix @ centre - self.lower, self.upper - self.matrix @ centre])
        other, movable = copy.copy(self), (self.matrix * (self.steps == 0)[None]).any(axis=1) & (room > 1e-9)
        other.moved = np.where(movable, np.minimum(error * float(np.finfo(precision).eps), room / 1000), 0)
        other.lower, other.upper = self.lower + other.moved[0], self.upper - other.moved[1]
        return other

    def shares(self, unit: Any, xp: ModuleType, rounded: bool = True) -> Any:
        """The shares of points of the whole cube. Unless `rounded`, a discrete input may fall between its values."""
        shares = own = unit[:, self.columns].T
        if self._log_width.any():
            width = np.where(self._log_width > 0, self._log_width, 1).astype(unit.dtype)[:, None]
            shares = xp.where(self._log_width[:, None] > 0, xp.expm1(own * width) / np.expm1(width), shares)
        if self.steps.any():
            steps = np.maximum(self.steps, 1).astype(unit.dtype)[:, None]
            position = own * (steps + 1) - 0.5
            if rounded:
                position = xp.round(position)
            else:  # the outer half of each end's bin is mirrored, or it would all count as resting on the bound
                mirrored = steps - abs(steps - abs(position))
                position = xp.where((own > 0) & (own < 1), mirrored, own * steps)
            shares = xp.where(self.steps[:, None] > 0, position / steps, shares)
        return shares

    def placed(self, shares: Any, unit: Any, xp: ModuleType) -> Any:
        """The points `unit` with these shares in place of their own."""
        own = shares
        if self._log_width.any():
            width = np.where(self._log_width > 0, self._log_width, 1).astype(unit.dtype)[:, None]
            logarithm = xp.minimum(xp.log1p(shares * np.expm1(width)) / width, 1)
            own = xp.where(self._log_width[:, None] > 0, logarithm, own)
        if self.steps.any():
            steps = self.steps.astype(unit.dtype)[:, None]
            own = xp.where(self.steps[:, None] > 0, (xp.round(shares * steps) + 0.5) / (steps + 1), own)
        source = np.full(unit.shape[1], -1)
        source[self.columns] = np.arange(len(self.columns))
        return xp.where(source[None] >= 0, own.T[:, source], unit)

    def holds(self, shares: Any, xp: ModuleType, ulps: float, precision: Precision | None = None) -> Any:
        """Whether each point meets every constraint, to within `ulps` roundings of its terms.

        A logarithmic input's share is rounded more, since it comes from an exponential.
        """
        dtype, error = shares.dtype, ulps * float(np.finfo(precision or shares.dtype).eps)
        sizes = np.abs(self.matrix) * (1 + self._log_width / 2)[None] * error
        margin = product(sizes.astype(dtype), abs(shares))
        margin = margin + (sizes @ self.typical + ulps * self.rounding).astype(dtype)[:, None]
        total = product(self.matrix.astype(dtype), shares)
        lower, upper = self.lower.astype(dtype)[:, None], self.upper.astype(dtype)[:, None]
        return xp.all((total >= lower - margin) & (total <= upper + margin), axis=0)

    def reachable(self, unit: NDArray[np.float64], known: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Whether each constraint can still be met by points of which only the `known` inputs are settled."""
        known = known[self.columns]
        total, open_ = self.matrix[:, known] @ self.shares(unit, np)[known], self.matrix[:, ~known]
        least, most = (total + part(open_, 0).sum(axis=1, keepdims=True) for part in (np.minimum, np.maximum))
        margin = 4 * (np.finfo(np.float64).eps + self.rounding)
        return np.all((most >= (self.lower - margin)[:, None]) & (least <= (self.upper + margin)[:, None]), axis=0)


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
