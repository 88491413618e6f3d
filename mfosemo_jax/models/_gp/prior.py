"""A prior in the form that the algebra uses: each level is a mixture of independent processes, plus an offset."""

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Float

from mfosemo_jax.models import _kernels
from mfosemo_jax.models._data import Data
from mfosemo_jax.models._gp import effects
from mfosemo_jax.models._kernels import Kernel


def plane(points: Float[Array, "c d"]) -> Float[Array, "c d"]:
    """Features whose sum, with standard normal weights, has a variance of 1 over the cube. Far outside it is level."""
    return (jnp.clip(points, -0.5, 1.5) - 0.5) * (12 / points.shape[1]) ** 0.5


class Prior(struct.PyTreeNode):
    """f^(m) = Σ_i mixing[m, i] g_i + c_m, in standardised units.

    The first processes g_i have `kernel`, with a row of `lengthscale` each. Main effects come next, if there are
    any, and then planes with random slopes.
    `noise_variance` is what is learned; the known noise is added to it.
    """

    kernel: Kernel = struct.field(pytree_node=False)
    lengthscale: Float[Array, "stationary d"]
    effect_lengthscale: Float[Array, " d"] | None
    mixing: Float[Array, "levels processes"]
    offset_variance: Float[Array, " levels"]
    noise_variance: Float[Array, " levels"]

    @jax.jit
    def level_covariance(self, points: Float[Array, "c d"]) -> Float[Array, "levels levels c"]:
        """The covariance between levels at each point."""
        steady = len(self.lengthscale) + (self.effect_lengthscale is not None)
        products = self.mixing[:, None] * self.mixing[None]
        everywhere = products[:, :, :steady].sum(axis=2) + jnp.diag(self.offset_variance)
        return (
            everywhere[:, :, None]
            + products[:, :, steady:].sum(axis=2)[:, :, None] * jnp.sum(plane(points) ** 2, 1)[None, None]
        )

    def correlations(self, left: Float[Array, "a d"], right: Float[Array, "b d"]) -> list[Float[Array, "a b"]]:
        """Each process's correlation between two sets of points."""
        each = list(_kernels.correlations(self.kernel, self.lengthscale, left, right))
        if self.effect_lengthscale is not None:
            each.append(effects.correlation(self.effect_lengthscale, left, right))
        return each + [plane(left) @ plane(right).T] * (self.mixing.shape[1] - len(each))

    @jax.jit
    def covariance(
        self, left: Float[Array, "a d"], levels: Float[Array, "m levels"], right: Float[Array, "b d"], member: Array
    ) -> Float[Array, "m a b"]:
        """Of some levels at `left`, each a one-hot row, with points whose levels are the one-hot columns `member`."""
        weight = (levels @ self.mixing)[:, :, None] * (self.mixing.T @ member)[None]
        offsets = (levels @ (self.offset_variance[:, None] * member))[:, None]
        return sum((weight[:, i, None] * each[None] for i, each in enumerate(self.correlations(left, right))), offsets)

    def row_noise_variance(self, data: Data) -> Float[Array, " n"]:
        """The noise variance of each row."""
        return self.noise_variance @ data.membership + jnp.where(data.mask, data.known_noise, 0) ** 2

    @jax.jit
    def gram(self, data: Data) -> Float[Array, "n n"]:
        """K + σ²I. Unused rows are rows of the identity, so that they change nothing."""
        member = data.membership
        loading = self.mixing.T @ member
        diagonal = jnp.where(data.mask, self.row_noise_variance(data), 1.0)
        offsets = (member.T * self.offset_variance[None]) @ member
        each = self.correlations(data.x, data.x)
        terms = [loading[i, :, None] * loading[i, None, :] * correlation for i, correlation in enumerate(each)]
        return sum(terms, offsets + jnp.diag(diagonal))
