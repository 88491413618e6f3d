"""Warps: increasing maps that bring an output's values to the model, and its predictions back."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from mfosemo_jax import _checks
from mfosemo_jax._arrays import reduced, take, where
from mfosemo_jax._part import part, tally
from mfosemo_jax.models import _curves
from mfosemo_jax.models._curves import Curve, Shape
from mfosemo_jax.models._data import Data, by_level
from mfosemo_jax.models._scaling import Scaling, in_model_units, level_scaling, pooled_scaling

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


@part()
class Standardize:
    """Shift and scale the values. An output with `warp="log"` has its logarithm taken first.

    Attributes:
        pooled: All fidelities share one mean and one unit, as in the paper. Otherwise each has its own.
    """

    pooled: bool = False

    _reuses_posterior = True  # it asks for no likelihood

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
    return curve, curve.applied(data)[0]


@part()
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
    least_values: int = tally(4)

    _reuses_posterior = True  # its trials differ from the present data in their values alone

    def __post_init__(self) -> None:
        object.__setattr__(self, "widths", _checks.vector("widths", self.widths, _checks.traceable))
        if not _checks.is_traced(self.widths) and min(self.widths) <= 0:
            raise ValueError(f"widths must be positive, not {self.widths}.")

    def init(self, data: Data, setting: str = "auto", bounds: tuple[float, float] = _UNBOUNDED) -> WarpParameters:
        return _first(data, setting, (bounds[1] > 0, bounds[0] < 0), False)

    def _candidates(self, params: WarpParameters, data: Data) -> tuple[Shape, Float[Array, " candidates"]]:
        """Shapes along a first axis, and their penalties. The present one comes last, and is the only one if fixed."""
        dtype, bent = data.y.dtype, len(self.widths)
        kinds = [_STRAIGHT, _LOGARITHM, *[(1.0, 0.0)] * bent, *[(-1.0, 0.0)] * bent]
        apart = list(itertools.product([_STRAIGHT, _LOGARITHM, (1.0, 1.0), (-1.0, 1.0)], repeat=2))[1:]
        pairs = np.array([(kind, kind) for kind in kinds] + apart * (data.levels > 1) + [(_STRAIGHT,) * 2], dtype)
        number, is_top = np.arange(len(pairs)), (np.arange(data.levels, dtype=np.int32) >= data.top)[None]
        side, width = (where(is_top, pairs[:, 1, i, None], pairs[:, 0, i, None]) for i in (0, 1))
        width += jnp.pad(jnp.array(2 * self.widths, dtype), (2, len(pairs) - len(kinds)))[:, None]
        shared, is_new = number < len(kinds), params.learned & (number < len(pairs) - 1)
        shapes = Shape(
            where(is_new[:, None], side, params.shape.side[None]),
            where(is_new[:, None], width, params.shape.width[None]),
            where(is_new, shared, params.shape.shared),
            jnp.broadcast_to(params.shape.signs[None], (len(pairs), 2)),
        )
        enough = jnp.all((data.counts == 0) | (data.counts >= self.least_values))
        if data.rungs is not None:  # the rungs of a range share one curve
            enough &= jnp.logical_not(data.continuous)
        penalty = self.penalty * (np.minimum(number, 1) + ~shared).astype(dtype)
        return shapes, where(is_new & (shared | enough), penalty, jnp.inf)

    def fit(self, params: WarpParameters, data: Data, log_likelihood: Callable[[Data], Array]) -> WarpParameters:
        values = _curves.extent(data)
        # Each level's mean is estimated, which uses up one of its values.
        weight = where(data.mask, by_level(1 - 1 / jnp.maximum(data.counts, 1), data.level), 0)

        def transformed(shape: Shape) -> tuple[Array, ...]:
            curve, possible = _curves.place(shape, values)
            curved, slope = curve.applied(data)
            scaling = level_scaling(curved)
            edge, bend, centre, scale = by_level(
                jnp.stack([curve.edge, curve.bend, scaling.centre, scaling.scale]), data.level
            )
            slope = where(data.mask, slope / scale, 1)
            # A sharp bend at the very edge would otherwise earn a boundless Jacobian from the values there.
            inside = data.mask & (jnp.abs(data.y - edge) * bend > 1e-6)
            steepest, some = reduced(0, maxima=[where(inside, slope, 0), inside])
            jacobian = weight @ jnp.log(where(inside | (bend == 0) | ~some, slope, jnp.minimum(slope, steepest)))
            return where(data.mask, (curved.y - centre) / scale, 0), slope, jacobian, scaling.ratio, possible

        shapes, penalty = self._candidates(params, data)
        z, slope, jacobian, ratio, possible = jax.vmap(transformed)(shapes)
        # The covariance is the same for all, so it is factorised once. Its scale is fitted to each in closed form,
        # against values of 0 in the place of the present shape's.
        present, z = (
            in_model_units(data, z[-1], slope[-1]),
            z * (np.arange(len(z)) < len(z) - 1).astype(z.dtype)[:, None],
        )
        fits = jax.vmap(lambda y: log_likelihood(present.replace(y=y)))(z)
        evidence = (
            jacobian
            - 0.5 * jnp.maximum(data.counts - 1, 0).sum() * jnp.log(jnp.maximum(2 * (fits[-1] - fits), 1e-3))
            - penalty
        )
        best = jnp.argmax(where(possible & jnp.isfinite(evidence), evidence, -jnp.inf))
        shape, ratio = jax.tree.map(lambda leaf: take(leaf, best), (shapes, ratio))
        return params._replace(shape=shape, ratio=ratio)

    def condition(self, params: WarpParameters, data: Data) -> CurvedScaling:
        return Standardize().condition(params, data)
