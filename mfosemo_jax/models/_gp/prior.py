"""A prior in the form that the algebra uses: each level is a mixture of independent processes, plus an offset."""

import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Float

from mfosemo_jax.models import _kernels
from mfosemo_jax.models._data import Data
from mfosemo_jax.models._gp import effects
from mfosemo_jax.models._kernels import Kernel


class Prior(struct.PyTreeNode):
    """f^(m) = Σ_i mixing[m, i] g_i + c_m, in standardised units.

    The first processes g_i have `kernel`, with a row of `lengthscale` each. Any others are main effects.
    `noise_variance` is what is learned; the known noise is added to it.
    """

    kernel: Kernel = struct.field(pytree_node=False)
    lengthscale: Float[Array, "stationary d"]
    effect_lengthscale: Float[Array, " d"] | None
    mixing: Float[Array, "levels processes"]
    offset_variance: Float[Array, " levels"]
    noise_variance: Float[Array, " levels"]

    @property
    def level_covariance(self) -> Float[Array, "levels levels"]:
        """The covariance between levels at one point."""
        return jnp.sum(self.mixing[:, None] * self.mixing[None], axis=2) + jnp.diag(self.offset_variance)

    def correlations(self, left: Float[Array, "a d"], right: Float[Array, "b d"]) -> list[Float[Array, "a b"]]:
        """Each process's correlation between two sets of points."""
        each = list(_kernels.correlations(self.kernel, self.lengthscale, left, right))
        if self.effect_lengthscale is not None:
            each += [effects.correlation(self.effect_lengthscale, left, right)] * (self.mixing.shape[1] - len(each))
        return each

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

    def gram(self, data: Data) -> Float[Array, "n n"]:
        """K + σ²I. Unused rows are rows of the identity, so that they change nothing."""
        member = data.membership
        loading = self.mixing.T @ member
        diagonal = jnp.where(data.mask, self.row_noise_variance(data), 1.0)
        offsets = (member.T * self.offset_variance[None]) @ member
        each = self.correlations(data.x, data.x)
        terms = [loading[i, :, None] * loading[i, None, :] * correlation for i, correlation in enumerate(each)]
        return sum(terms, offsets + jnp.diag(diagonal))
