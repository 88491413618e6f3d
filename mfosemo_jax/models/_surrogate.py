"""The warps and the posteriors of all outputs together."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mfosemo_jax import _checks
from mfosemo_jax._arrays import in_blocks, take, where
from mfosemo_jax.models._posterior import Posterior
from mfosemo_jax.models._warps import Warp


class Surrogate(NamedTuple):
    """The posterior of all outputs at fixed parameters, as a pytree whose leaves have a first axis of outputs.

    Designs lie in the unit cube, with each choice one-hot. A `fidelity` is one level, a level for each output, or one
    for each output and design, and by default the top. Values are in the model's unit, in which larger is better for
    every objective without a target. Or they are *plain*: not warped, but counted from their level's origin.

    Attributes:
        targets: Each objective's target as a plain value, or infinity. It is `None` if no objective has one.
    """

    warps: Warp
    posteriors: Posterior
    targets: Float[Array, " objectives"] | None = None

    def predict(self, xs: ArrayLike, fidelity: ArrayLike | None = None, *, noisy: bool = False) -> tuple[Array, Array]:
        """The mean and the deviation, each [outputs, designs]. That of a `noisy` one is an observation's."""
        level = self._at(fidelity)

        def moments(xs: Array) -> tuple[Array, Array]:
            return self.each(lambda own, at: own.predict(xs, at), level)

        mean, std = in_blocks(moments, jnp.asarray(xs), axis=1) if level.ndim == 1 else moments(jnp.asarray(xs))
        if not noisy:
            return mean, std
        noise = self.each(lambda own, at: own.data.at(at) @ own.noise_variance(), level)
        return mean, jnp.sqrt(std**2 + noise.reshape(len(std), -1))

    def covariance(self, xs: ArrayLike, others: ArrayLike, fidelity: ArrayLike | None = None) -> Array:
        """That of `fidelity` at `xs` with the top fidelity at `others`: [outputs, designs, others]."""
        return self.each(lambda own, at: own.covariance(xs, others, at, own.data.top), self._at(fidelity))

    def fantasize(self, x: ArrayLike, fidelity: ArrayLike | None, y: ArrayLike) -> "Surrogate":
        """The posterior with one more evaluation, at the same parameters. It has derivatives in `x` and in `y`.

        An output whose fidelity is `SKIP` learns nothing.
        """
        x, y, level = jnp.asarray(x), jnp.asarray(y), self._at(fidelity)
        if x.ndim != 1 or y.shape != level.shape or level.ndim != 1:
            raise ValueError(
                f"fantasize takes one design and a value for each of {len(level)} outputs, not the shapes {x.shape} "
                f"and {y.shape}. Use jax.vmap for several fantasies."
            )
        return self._replace(posteriors=self.each(lambda own, at, value: own.fantasize(x, at, value), level, y))

    def each(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(one output's posterior, its entries of the arguments)`, stacked over the outputs."""
        return jax.vmap(function)(self.posteriors, *arguments)

    def origin(self, level: ArrayLike | None = None) -> Float[Array, " outputs"]:
        """What plain values are counted from."""
        return jax.vmap(take)(self.warps.frame.origin, self._at(level))

    def warp(self, y: Float[Array, "k *batch"]) -> Float[Array, "k *batch"]:
        """Plain top values of the first k outputs, in the model's unit."""
        return jax.vmap(lambda warp, level, own: warp.warp(own, level))(*self._first(len(y), None), y)

    def unwarp(self, z: Float[Array, "k *batch"], level: ArrayLike | None = None, *, floored: bool = False) -> Array:
        """The inverse of `warp`, at any levels."""
        return jax.vmap(lambda warp, at, own: warp.unwarp(own, at, floored=floored))(*self._first(len(z), level), z)

    def mirrored(self, y: Float[Array, "k *batch"]) -> Float[Array, "k *batch"]:
        """The plain values that lie as far from the targets on their other side, or infinity where there is none."""
        targets = jnp.full(len(y), jnp.inf, y.dtype).at[: len(self.targets)].set(self.targets)  # type: ignore[arg-type]
        return 2 * targets.reshape(-1, *[1] * (y.ndim - 1)) - y

    def folded(self, y: Float[Array, "k *batch"]) -> Float[Array, "k *batch"]:
        """Plain values, of which those above a target are `mirrored`. So larger is better for every objective."""
        return y if self.targets is None else jnp.minimum(y, self.mirrored(y))

    def merit(self, z: Float[Array, "k *batch"]) -> Float[Array, "k *batch"]:
        """`folded`, for values in the model's unit."""
        if self.targets is None:
            return z
        return where((folded := self.folded(y := self.unwarp(z))) < y, self.warp(folded), z)

    def _at(self, level: Any) -> Array:
        if level is None:
            return self.posteriors.data.top
        outputs, levels = len(self.posteriors.data.top), self.posteriors.data.levels
        if np.shape(level)[:1] not in ((), (outputs,)) or not (_checks.is_traced(level) or np.max(level) < levels):
            raise ValueError(f"fidelity must be a level below {levels}, or one for each of {outputs} outputs: {level}.")
        return jnp.asarray(level) if np.ndim(level) else jnp.full(outputs, level)

    def _first(self, count: int, level: ArrayLike | None) -> tuple[Warp, Array]:
        return jax.tree.map(lambda leaf: leaf if len(leaf) == count else leaf[:count], (self.warps, self._at(level)))
