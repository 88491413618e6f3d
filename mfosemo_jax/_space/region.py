"""The part of a space that linear constraints leave, and the way into it from any point, in NumPy or under `jit`.

The nearest point of a region is a poor choice: of 12 uniform shares that must sum to 1 it sets most to 0, and it puts
every point that breaks an inequality on that inequality's face. So shares are scaled instead of shifted, and a point
that is well outside is reflected to the inside.
"""

import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax._space.layout import Layout
from mfosemo_jax._space.linear import Geometry, Linear, System, nearest_whole, product, survey
from mfosemo_jax._space.spaces import AnySpace, layout_of

# Roundings by which a moved point may miss a constraint, by which a point may miss it and be left alone, and by which
# it still counts as inside. They grow, so that a moved point stays put and remains inside once it is stored in float32.
_AIM, _KEPT, _INSIDE = 2.0, 4.0, 16.0
# A point that is outside by less than this share of the region's depth lands on the face, where optima often lie.
_LANDING = 1 / 8
_SEARCH_ROUNDS, _HOST_ROUNDS = 12, 400
_ANCHORS, _SOLVED_ANCHORS = 256, 16
_WIDEST_LOG = 1e30  # its shares must fit float32


class Region:
    """The designs that meet some constraints, whose inputs are all active or inactive together."""

    def __init__(self, system: System) -> None:
        self.system = system

    def contains(self, unit: Any, xp: ModuleType) -> Any:
        """Which points of the cube meet the constraints, as far as float32 can tell."""
        return self.system.holds(self.system.shares(unit, xp), xp, _INSIDE, np.float32)

    def exactly_contains(self, unit: NDArray[np.float64]) -> NDArray[np.bool_]:
        """The same, as far as float64 can tell."""
        return self.system.holds(self.system.shares(unit, np), np, _INSIDE)


class SolidRegion(Region):
    """A region of a `Box` or a `Space`, into which points can be moved."""

    def __init__(self, system: System, shape: Geometry) -> None:
        super().__init__(system)
        self._shape, self._whole = shape, system.steps > 0
        system.typical = shape.centre

    def snap(self, unit: Any, rounded: Any, xp: ModuleType, free: Any = None) -> Any:
        """Move the points whose `rounded` form is outside. They start from `unit`, which rounding would make alike.

        Inputs that are not `free` move only as a last resort.
        """
        inside = self.system.holds(own := self.system.shares(rounded, xp), xp, _KEPT)
        shares = self._enter(self.system.shares(unit, xp, rounded=False), xp, _SEARCH_ROUNDS, True, free)
        shares = self._off_the_faces(xp.where(inside[None], own, self._or_anchor(shares, xp)), xp, free)
        return xp.where(
            (shares == own).all(axis=0)[:, None] & inside[:, None], rounded, self.system.placed(shares, rounded, xp)
        )

    def _off_the_faces(self, shares: Any, xp: ModuleType, free: Any) -> Any:
        """Move the continuous inputs a few roundings into each inequality, which a solver may check exactly."""
        system, shape = self.system.inset(self._shape.centre, shares.dtype), self._shape
        lower, upper = (np.pad(moved[shape.kept], (shape.equalities, 0)) for moved in system.moved)
        if self._whole.all() or not (lower.any() or upper.any()):
            return shares
        shape = shape._replace(lower=shape.lower + lower, upper=shape.upper - upper)
        movable = self._movable(free) & ~self._whole
        moved = _sweep(system, shape, shares, xp, rounds=_SEARCH_ROUNDS, reflect=False, movable=movable)
        return xp.where((~system.holds(shares, xp, _KEPT) & self.system.holds(moved, xp, _KEPT))[None], moved, shares)

    def polish(self, unit: NDArray[np.float64], free: Any = None) -> NDArray[np.float64]:
        """Remove the error that float32 left. A point that is really outside is data, and stays where it is."""
        shares = self.system.shares(unit, np)
        near = self.contains(unit, np) & ~self.system.holds(shares, np, _KEPT)
        if near.any():
            shares, unit = self._enter(np.clip(shares[:, near], 0, 1), np, _HOST_ROUNDS, False, free), unit.copy()
            unit[near] = self.system.placed(self._or_anchor(shares, np), unit[near], np)
        return unit

    def _movable(self, free: Any) -> Any:
        return np.ones_like(self._whole) if free is None else free[self.system.columns]

    def _enter(self, shares: Any, xp: ModuleType, rounds: int, reflect: bool, free: Any = None) -> Any:
        """Always succeeds with continuous inputs. Rounding discrete ones is a hard problem, and may not."""
        system, shape = self.system, self._shape
        shares = _sweep(system, shape, shares, xp, rounds=rounds, reflect=reflect, movable=self._movable(free))
        shares = xp.where(system.holds(shares, xp, _AIM)[None], shares, _retract(shape, shares, xp))
        return self._settle(_round_together(system, shares, xp), xp, rounds, free) if self._whole.any() else shares

    def _settle(self, shares: Any, xp: ModuleType, rounds: int, free: Any = None) -> Any:
        if self._whole.all():
            return shares
        movable = self._movable(free) & ~self._whole
        return _sweep(self.system, self._shape, shares, xp, rounds=rounds, reflect=False, movable=movable)

    def _or_anchor(self, shares: Any, xp: ModuleType) -> Any:
        """Replace each point that is still outside by the nearest of some designs that are known to be inside."""
        return _replace_outside(self.system.holds(shares, xp, _KEPT), shares, self.anchors, xp)

    @functools.cached_property
    def anchors(self) -> NDArray[np.float64]:
        """The shares of designs spread over the region. There are none only if the grids miss it."""
        if not self._whole.any():
            return self._shape.centre[:, None]
        starts = np.random.default_rng(0).random((len(self._whole), 4 * _ANCHORS))
        shares = self._enter(starts, np, _SEARCH_ROUNDS, reflect=True)
        found = self.system.holds(shares, np, _AIM)
        if found.sum() < _ANCHORS and (first := nearest_whole(self.system, None)) is not None:
            solved = [nearest_whole(self.system, target) for target in shares.T[~found][:_SOLVED_ANCHORS]]
            more = self._settle(np.array([first, *(each for each in solved if each is not None)]).T, np, _HOST_ROUNDS)
            shares, found = np.hstack([more, shares]), np.concatenate([self.system.holds(more, np, _KEPT), found])
        shares = shares[:, found]
        return shares[:, np.sort(np.unique(shares, axis=1, return_index=True)[1])[:_ANCHORS]]


@functools.lru_cache(maxsize=32)
def regions_of(space: AnySpace, constraints: tuple[Linear, ...]) -> tuple[Region, ...]:
    """A region for each set of inputs that share a condition. Refuses constraints that cannot be met."""
    layout = layout_of(space)
    groups: dict[Any, list[Linear]] = {}
    for constraint in constraints:
        groups.setdefault(_condition(layout, constraint), []).append(constraint)
    regions = []
    for group in groups.values():
        if (region := _region(layout, group)) is None:
            raise ValueError(_clash(layout, _fewest(group, lambda rows: _region(layout, rows) is None)))
        regions.append(region)
    return tuple(region for region in regions if len(region.system.columns))


def _condition(layout: Layout, constraint: Linear) -> Any:
    """Check a constraint's inputs, and return the condition that they share."""
    found = set()
    for name, weight in constraint.coefficients.items():
        what = f"The linear constraint {constraint} names {name!r}"
        if name not in layout.axes:
            raise ValueError(f"{what}, which is not one of the inputs {list(layout.axes)}.")
        axis = layout.axes[name]
        if axis.labels is not None:
            raise ValueError(f"{what}, a Choice, whose values cannot be added up. Use feasible for such a rule.")
        if axis.log and axis.last > _WIDEST_LOG * axis.first:
            raise ValueError(f"{what}, whose bounds are more than a factor of {_WIDEST_LOG:g} apart. Narrow them.")
        if weight:
            found.add(frozenset((parent, *numbers) for parent, numbers in layout.conditions.get(name, {}).items()))
    if len(found) > 1:
        raise ValueError(
            f"The inputs of the linear constraint {constraint} must all have the same when, since an inactive input "
            "has no value to add. Use feasible for such a rule."
        )
    return found.pop()


def _region(layout: Layout, constraints: Sequence[Linear]) -> Region | None:
    system = System(layout, constraints)
    if layout.table is not None or not len(system.columns):
        points = np.zeros((1, len(layout.axes))) if layout.table is None else layout.encode(layout.table, float, np)
        region = Region(system)
        return region if region.exactly_contains(points).any() else None
    if (shape := survey(system)) is None:
        return None
    solid = SolidRegion(system, shape)
    return solid if solid.anchors.size else None


def _fewest(constraints: list[Linear], clash: Callable[[list[Linear]], bool]) -> list[Linear]:
    """Constraints that clash, of which none can be left out."""
    for index in reversed(range(len(constraints))):
        others = constraints[:index] + constraints[index + 1 :]
        if others and clash(others):
            constraints = others
    return constraints


def _clash(layout: Layout, constraints: list[Linear]) -> str:
    system, together = System(layout, constraints), " and ".join(map(str, constraints))
    if layout.table is not None:
        return f"No row of the candidates meets {together}."
    if len(system.columns) and survey(system) is not None:
        return f"No design on the inputs' steps was found that meets {together}. Loosen a constraint, or a step."
    return f"No design within the inputs' bounds meets {together}. Loosen a constraint, or widen a bound."


def _sweep(
    system: System, geometry: Geometry, shares: Any, xp: ModuleType, *, rounds: int, reflect: bool, movable: Any
) -> Any:
    """Meet each row in turn by moving the `movable` inputs, until all hold or `rounds` are over."""
    dtype, centre = shares.dtype, geometry.matrix @ geometry.centre
    room = np.stack([centre - geometry.lower, geometry.upper - centre], axis=1)
    depths = np.minimum(2 * room, room.sum(axis=1, keepdims=True)) * reflect
    depths[: geometry.equalities] = 0
    tables = (geometry.matrix, geometry.lower, geometry.upper, depths)
    matrix, lower, upper, depth = (xp.asarray(table, dtype) for table in tables)
    movable = movable.astype(dtype)[:, None]

    def meet(row: Any, shares: Any, patient: Any) -> Any:
        weights = matrix[row][:, None]
        total = (weights * shares).sum(axis=0)
        above = upper[row] - _reflected(total - upper[row], depth[row, 1], xp)
        below = lower[row] + _reflected(lower[row] - total, depth[row, 0], xp)
        target = xp.where(total > upper[row], above, xp.where(total < lower[row], below, total))

        def closer(number: Any, shares: Any) -> Any:
            return number + 1, _scaled(shares, weights, target, movable, number == 0, patient, xp)

        return _loop(xp, lambda number, _: number < 4, closer, (np.int32(0), shares))[1]

    def advance(number: Any, shares: Any, done: Any) -> Any:
        def next_row(row: Any, shares: Any) -> Any:
            return row + 1, meet(row, shares, 2 * number < rounds)

        moved = _loop(xp, lambda row, _: row < len(matrix), next_row, (np.int32(0), shares))[1]
        shares = xp.where(done[None], shares, moved)
        return number + 1, shares, system.holds(shares, xp, _AIM)

    if not len(geometry.matrix):
        return shares
    first = (np.int32(0), shares, system.holds(shares, xp, _AIM))
    return _loop(xp, lambda number, _, done: (number < rounds) & ~done.all(), advance, first)[1]


def _retract(geometry: Geometry, shares: Any, xp: ModuleType) -> Any:
    """Project onto the equalities, then go towards the centre as far as the inequalities need. It cannot fail."""
    dtype, centre, count = shares.dtype, geometry.centre, geometry.equalities
    basis, rows = geometry.matrix[:count], geometry.matrix[count:]
    offset = shares - centre.astype(dtype)[:, None]
    if count:
        offset = offset - product(basis.T.astype(dtype), product(basis.astype(dtype), offset))
    free = 1 - (basis**2).sum(axis=0) > 1e-12  # an input that the equalities fix may rest on its bound
    above = np.concatenate([np.where(free, 1 - centre, 1), geometry.upper[count:] - rows @ centre])
    below = np.concatenate([np.where(free, centre, 1), rows @ centre - geometry.lower[count:]])
    along = xp.concatenate([offset, product(rows.astype(dtype), offset)])
    gauge = xp.maximum(along / above.astype(dtype)[:, None], -along / below.astype(dtype)[:, None]).max(axis=0)
    return xp.clip(centre.astype(dtype)[:, None] + offset / xp.maximum(gauge, 1)[None], 0, 1)


def _round_together(system: System, shares: Any, xp: ModuleType) -> Any:
    """Round the discrete inputs, then step one at a time until the continuous ones could meet each constraint."""
    dtype, whole = shares.dtype, system.steps > 0
    steps, stride = system.steps.astype(dtype)[:, None], system.matrix * whole / np.maximum(system.steps, 1)
    scale = np.abs(stride).max(axis=1)
    used, rest = scale > 0, system.matrix * ~whole
    # Each row is counted in its own largest step, which makes rows comparable.
    lower = ((system.lower - np.maximum(rest, 0).sum(axis=1))[used] / scale[used]).astype(dtype)[:, None]
    upper = ((system.upper - np.minimum(rest, 0).sum(axis=1))[used] / scale[used]).astype(dtype)[:, None]
    stride = (stride[used] / scale[used, None]).astype(dtype)
    wanted = shares * steps
    start, signs = xp.round(wanted), np.array([1, -1], dtype)[:, None, None]

    def excess(total: Any, lower: Any, upper: Any) -> Any:
        return xp.maximum(xp.maximum(total - upper, lower - total) - 1e-4, 0).sum(axis=0)

    def step(number: Any, position: Any, unmet: Any) -> Any:
        after = position[None] + signs
        totals = product(stride, position)[:, None, None] + signs[None] * stride[:, None, :, None]
        cost = excess(totals, lower[:, None, None], upper[:, None, None]) + 1e-3 * abs(after - wanted[None])
        # No step is taken back, so that one which must first make things worse is followed up.
        allowed = (after >= 0) & (after <= steps[None]) & (signs * (position - start)[None] >= 0)
        best = xp.where(allowed, cost, xp.inf).reshape(2 * len(whole), -1).argmin(axis=0)
        chosen = (xp.arange(2 * len(whole))[:, None] == best[None]).reshape(after.shape) & allowed & unmet[None, None]
        position = position + xp.where(chosen, signs, 0).sum(axis=0)
        return number + 1, position, excess(product(stride, position), lower, upper) > 0

    first = (np.int32(0), start, excess(product(stride, start), lower, upper) > 0)
    position = _loop(xp, lambda number, _, unmet: (number < 2 * int(whole.sum())) & unmet.any(), step, first)[1]
    return xp.where(whole[:, None], position / np.maximum(steps, 1), shares)


def _replace_outside(inside: Any, shares: Any, anchors: Any, xp: ModuleType) -> Any:
    """Replace each point that is not `inside` by the nearest anchor."""
    anchors = xp.asarray(anchors, shares.dtype)
    if anchors.shape[1] == 1:
        return xp.where(inside[None], shares, anchors)

    def replace(_: Any, shares: Any) -> Any:
        nearest = ((anchors**2).sum(axis=0)[None] - 2 * shares.T @ anchors).argmin(axis=1)
        return np.bool_(False), xp.where(inside[None], shares, anchors[:, nearest])

    # A loop of no trips where all are inside; under vmap a conditional would always pay for the search.
    return _loop(xp, lambda needed, _: needed, replace, (~inside.all(), shares))[1]


def _reflected(excess: Any, depth: Any, xp: ModuleType) -> Any:
    """How far inside a point lands: its excess, folded back and forth between the face and `depth`."""
    folded = depth - abs(excess % xp.where(depth > 0, 2 * depth, 1) - depth)
    return xp.maximum(folded - _LANDING * depth, 0) / (1 - _LANDING)


def _scaled(shares: Any, weights: Any, target: Any, movable: Any, first: Any, patient: Any, xp: ModuleType) -> Any:
    """One Newton step towards `weights · shares = target`, which never overshoots or leaves the bounds.

    Each share's room to move is divided by 1 + t |weight| mobility, and the step is for the reciprocal of the rooms'
    weighted sum, so it is exact for equal weights. The `first` step shifts log odds, which suits shares near either
    bound. While `patient`, a share at its bound stays there if another can move: an absent ingredient stays absent.
    """
    terms = weights * shares
    gap = target - terms.sum(axis=0)
    gap = xp.where(abs(gap) > float(np.finfo(shares.dtype).eps) * abs(terms).sum(axis=0), gap, 0)
    rising, size = weights * gap[None] > 0, abs(weights) * movable
    room = xp.where(rising, 1 - shares, shares)
    inside = (shares > 0) & (shares < 1) & (size > 0)
    free = (inside | ~(patient & inside.any(axis=0))[None]).astype(shares.dtype)
    mobility = xp.where(first, xp.where(rising, shares, 1 - shares), free)
    reach = xp.where(mobility > 0, size * room, 0).sum(axis=0)
    push = (reach * abs(gap))[None] * size * mobility
    resistance = (xp.maximum(reach - abs(gap), 0) * (size**2 * room * mobility).sum(axis=0))[None]
    both = xp.where(push > 0, push + resistance, 1)
    moved = xp.where(rising, xp.minimum(shares + room * (push / both), 1), shares * (resistance / both))
    return xp.where(push > 0, moved, shares)


def _loop(xp: ModuleType, going: Callable[..., Any], body: Callable[..., Any], carry: tuple[Any, ...]) -> Any:
    if xp is not np:
        from mfosemo_jax import _meshes  # which loads JAX, as describing a problem must not

        return _meshes.while_loop(lambda carry: going(*carry), lambda carry: body(*carry), carry)
    while going(*carry):
        carry = body(*carry)
    return carry
