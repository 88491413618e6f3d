"""Moves that bring a batch of shares into a linear region, in NumPy or under `jit`.

The nearest point of a region is a poor choice: of 12 uniform shares that must sum to 1 it sets most to 0, and it puts
every point that breaks an inequality on that inequality's face. So shares are scaled instead of shifted, and a point
that is well outside is reflected to the inside.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from mfosemo_jax._space.region.geometry import Geometry
from mfosemo_jax._space.region.system import System, product

# Roundings by which a moved point may miss a constraint.
AIM = 2.0
# A point that is outside by less than this share of the region's depth lands on the face, where optima often lie.
_LANDING = 1 / 8


def sweep(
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
        return number + 1, shares, system.holds(shares, xp, AIM)

    if not len(geometry.matrix):
        return shares
    first = (np.int32(0), shares, system.holds(shares, xp, AIM))
    return _loop(xp, lambda number, _, done: (number < rounds) & ~done.all(), advance, first)[1]


def retract(geometry: Geometry, shares: Any, xp: ModuleType) -> Any:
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


def round_together(system: System, shares: Any, xp: ModuleType) -> Any:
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


def replace_outside(inside: Any, shares: Any, anchors: Any, xp: ModuleType) -> Any:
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
