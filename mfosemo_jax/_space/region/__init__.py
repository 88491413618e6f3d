"""The part of a space that linear constraints leave, and the way into it from any point."""

import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax._space import AnySpace, layout_of
from mfosemo_jax._space.layout import Layout
from mfosemo_jax._space.linear import Linear
from mfosemo_jax._space.region import geometry, moves
from mfosemo_jax._space.region.system import System

# Roundings by which a point may miss a constraint and be left alone, and by which it still counts as inside. Each is
# looser than the one before, so that a moved point stays put and remains inside once it is stored in float32.
_KEPT, _INSIDE = 2 * moves.AIM, 8 * moves.AIM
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

    def __init__(self, system: System, shape: geometry.Geometry) -> None:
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
        moved = moves.sweep(system, shape, shares, xp, rounds=_SEARCH_ROUNDS, reflect=False, movable=movable)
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
        shares = moves.sweep(system, shape, shares, xp, rounds=rounds, reflect=reflect, movable=self._movable(free))
        shares = xp.where(system.holds(shares, xp, moves.AIM)[None], shares, moves.retract(shape, shares, xp))
        return self._settle(moves.round_together(system, shares, xp), xp, rounds, free) if self._whole.any() else shares

    def _settle(self, shares: Any, xp: ModuleType, rounds: int, free: Any = None) -> Any:
        if self._whole.all():
            return shares
        movable = self._movable(free) & ~self._whole
        return moves.sweep(self.system, self._shape, shares, xp, rounds=rounds, reflect=False, movable=movable)

    def _or_anchor(self, shares: Any, xp: ModuleType) -> Any:
        """Replace each point that is still outside by the nearest of some designs that are known to be inside."""
        return moves.replace_outside(self.system.holds(shares, xp, _KEPT), shares, self.anchors, xp)

    @functools.cached_property
    def anchors(self) -> NDArray[np.float64]:
        """The shares of designs spread over the region. There are none only if the grids miss it."""
        if not self._whole.any():
            return self._shape.centre[:, None]
        starts = np.random.default_rng(0).random((len(self._whole), 4 * _ANCHORS))
        shares = self._enter(starts, np, _SEARCH_ROUNDS, reflect=True)
        found = self.system.holds(shares, np, moves.AIM)
        if found.sum() < _ANCHORS and (first := geometry.nearest_whole(self.system, None)) is not None:
            solved = [geometry.nearest_whole(self.system, target) for target in shares.T[~found][:_SOLVED_ANCHORS]]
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
    if (shape := geometry.survey(system)) is None:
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
    if len(system.columns) and geometry.survey(system) is not None:
        return f"No design on the inputs' steps was found that meets {together}. Loosen a constraint, or a step."
    return f"No design within the inputs' bounds meets {together}. Loosen a constraint, or widen a bound."
