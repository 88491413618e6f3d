"""Warps: increasing maps that bring an output's values to the model, and its predictions back."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from mfosemo_jax import _checks
from mfosemo_jax.models import _curves
from mfosemo_jax.models._curves import Curve, Shape
from mfosemo_jax.models._data import Data
from mfosemo_jax.models._scaling import Scaling, level_scaling, pooled_scaling, warped

_STRAIGHT, _LOGARITHM = (0.0, 1.0), (1.0, 0.0)  # as (side, width)
_UNBOUNDED = (-np.inf, np.inf)


class WarpParameters(NamedTuple):
    """The `shape` of the curve, each level's unit relative to the best-sampled level's, and whether it is learned."""

    shape: Shape
    ratio: Float[Array, " levels"]
    learned: Bool[Array, ""]


class CurvedScaling(NamedTuple):
    """A curve, and then standardisation."""

    curve: Curve
    scaling: Scaling

    def warp(self, y: Array, level: ArrayLike) -> Array:
        return self.scaling.warp(self.curve.warp(y, level), level)

    def unwarp(self, z: Array, level: ArrayLike) -> Array:
        return self.curve.unwarp(self.scaling.unwarp(z, level), level)


def _first(data: Data, setting: str, signs: tuple[bool, bool], shared: bool) -> WarpParameters:
    setting, ones = _checks.option("warp", setting, ("auto", "log", "none")), jnp.ones_like(data.noise)
    side, width = _LOGARITHM if setting == "log" else _STRAIGHT
    signs = signs if setting == "auto" else (setting == "log",) * 2
    shape = Shape(side * ones, width * ones, jnp.bool_(shared or setting != "log"), jnp.array(signs))
    return WarpParameters(shape, ones, jnp.bool_(setting == "auto"))


@dataclasses.dataclass(frozen=True)
class Standardize:
    """Shift and scale the values. An output with `warp="log"` has its logarithm taken first.

    Attributes:
        pooled: All fidelities share one mean and one unit, as in the paper. Otherwise each has its own.
    """

    pooled: bool = False

    def init(self, data: Data, setting: str = "auto", bounds: tuple[float, float] = _UNBOUNDED) -> WarpParameters:
        return _first(data, setting, (False, False), self.pooled)

    def fit(self, params: WarpParameters, data: Data, log_likelihood: Callable[[Data], Array]) -> WarpParameters:
        return params if self.pooled else params._replace(ratio=level_scaling(_along(params, data)[1]).ratio)

    def condition(self, params: WarpParameters, data: Data) -> CurvedScaling:
        curve, curved = _along(params, data)
        return CurvedScaling(curve, pooled_scaling(curved) if self.pooled else level_scaling(curved, params.ratio))


@jax.jit
def _along(params: WarpParameters, data: Data) -> tuple[Curve, Data]:
    curve, _ = _curves.place(params.shape, _curves.extent(data))
    return curve, curve.applied(data)


@dataclasses.dataclass(frozen=True)
class LearnedWarp:
    """Chooses among a straight line, the logarithm, and logarithms counted from either end of the values.

    The choice goes by the model's likelihood times the warp's Jacobian. Values of one sign that span more than two
    decades are never predicted to cross zero, unless the user's bounds ask for values beyond it.

    Attributes:
        widths: Where the candidates bend, in typical distances from the values' end. Small ones bend the most.
        penalty: The log likelihood that a curve must gain over a straight line. Separate curves for the top fidelity
            and the lower ones must gain as much again.
        least_values: Separate curves need this many values at every fidelity that has any.
    """

    widths: tuple[float, ...] = (8.0, 2.0, 0.5, 0.1, 0.01)
    penalty: float = 2.0
    least_values: int = 4

    def __post_init__(self) -> None:
        object.__setattr__(self, "widths", _checks.vector("widths", self.widths))
        if min(self.widths) <= 0:
            raise ValueError(f"widths must be positive, not {self.widths}.")

    def init(self, data: Data, setting: str = "auto", bounds: tuple[float, float] = _UNBOUNDED) -> WarpParameters:
        return _first(data, setting, (bounds[1] > 0, bounds[0] < 0), False)

    def _candidates(self, params: WarpParameters, data: Data) -> tuple[Shape, Float[Array, " candidates"]]:
        """Shapes along a first axis, and their penalties. The first is the present one if that is not to be learned."""
        kinds = [_STRAIGHT, _LOGARITHM, *itertools.product((1.0, -1.0), self.widths)]
        apart = list(itertools.product([_STRAIGHT, _LOGARITHM, (1.0, 1.0), (-1.0, 1.0)], repeat=2))[1:]
        pairs = np.array([(kind, kind) for kind in kinds] + apart * (data.levels > 1), data.y.dtype)
        is_top, shared = (jnp.arange(data.levels) >= data.top)[None], np.arange(len(pairs)) < len(kinds)
        side, width = (jnp.where(is_top, pairs[:, 1, i, None], pairs[:, 0, i, None]) for i in (0, 1))
        shapes = Shape(side, width, jnp.asarray(shared), jnp.broadcast_to(params.shape.signs[None], (len(pairs), 2)))
        shapes = jax.tree.map(lambda each, fixed: jnp.where(params.learned, each, fixed[None]), shapes, params.shape)
        count = data.membership.sum(axis=1)
        enough = jnp.all((count == 0) | (count >= self.least_values))
        if data.rungs is not None:  # the rungs of a range share one curve
            enough &= jnp.logical_not(data.continuous)
        penalty = self.penalty * (np.minimum(np.arange(len(pairs)), 1) + ~shared).astype(data.y.dtype)
        return shapes, jnp.where(shared | enough, penalty, jnp.inf)

    def fit(self, params: WarpParameters, data: Data, log_likelihood: Callable[[Data], Array]) -> WarpParameters:
        where, present = _curves.extent(data), warped(data, self.condition(params, data))
        # Each level's mean is estimated, which uses up one of its values.
        weight = jnp.where(data.mask, 1 - 1 / jnp.maximum(data.membership.sum(axis=1), 1)[data.level], 0)

        def transformed(shape: Shape) -> tuple[Array, Array, Array, Array]:
            curve, possible = _curves.place(shape, where)
            transform = CurvedScaling(curve, level_scaling(curve.applied(data)))
            z, slope = jax.jvp(lambda y: transform.warp(y, data.level), (data.y,), (jnp.ones_like(data.y),))
            # A sharp bend at the very edge would otherwise earn a boundless Jacobian from the values there.
            inside = data.mask & (jnp.abs(data.y - curve.edge[data.level]) * curve.bend[data.level] > 1e-6)
            steepest = jnp.max(jnp.where(inside, slope, 0))
            slope = jnp.where(
                inside | (curve.bend[data.level] == 0) | (steepest == 0), slope, jnp.minimum(slope, steepest)
            )
            jacobian = jnp.sum(weight * jnp.log(jnp.where(data.mask, slope, 1)))
            return jnp.where(data.mask, z, 0), jacobian, transform.scaling.ratio, possible

        shapes, penalty = self._candidates(params, data)
        z, jacobian, ratio, possible = jax.vmap(transformed)(shapes)
        # The covariance is the same for all, so it is factorised once. Its scale is fitted to each in closed form.
        fits = jax.vmap(lambda y: log_likelihood(present.replace(y=y)))(jnp.concatenate([z, 0 * z[:1]]))
        misfit = jnp.maximum(2 * (fits[-1] - fits[:-1]), 1e-3)
        evidence = jacobian - 0.5 * weight.sum() * jnp.log(misfit) - penalty
        best = jnp.argmax(jnp.where(possible & jnp.isfinite(evidence), evidence, -jnp.inf))
        return params._replace(shape=jax.tree.map(lambda leaf: leaf[best], shapes), ratio=ratio[best])

    def condition(self, params: WarpParameters, data: Data) -> CurvedScaling:
        return Standardize().condition(params, data)
