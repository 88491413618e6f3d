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
    any, then planes with random slopes, and last a number of `constants`.
    `noise_variance` is what is learned; the known noise is added to it. Between two rungs of a range, a function
    passes from one to the other as an error that decays at `rate` does.
    """

    kernel: Kernel = struct.field(pytree_node=False)
    lengthscale: Float[Array, "stationary d"]
    effect_lengthscale: Float[Array, " d"] | None
    mixing: Float[Array, "levels processes"]
    offset_variance: Float[Array, " levels"]
    noise_variance: Float[Array, " levels"]
    rate: Float[Array, ""] | None = None
    constants: int = struct.field(pytree_node=False, default=0)

    @property
    def varying(self) -> Float[Array, "levels varying"]:
        """`mixing` without the constants."""
        return self.mixing[:, : -self.constants] if self.constants else self.mixing

    def between(self, rungs: Float[Array, " levels"], position: Float[Array, " n"]) -> Float[Array, "levels n"]:
        """The weights on the levels that give the function at each position of a range."""
        rungs, rate = jnp.nan_to_num(rungs), 1e-3 if self.rate is None else self.rate
        width = jnp.diff(rungs)[:, None]
        covered = jnp.clip(jnp.nan_to_num(position)[None] - rungs[:-1, None], 0, width)
        passed = jnp.expm1(-rate * covered) / jnp.expm1(-rate * jnp.where(width > 0, width, 1))
        return jnp.pad(passed, [(1, 0), (0, 0)], constant_values=1) - jnp.pad(passed, [(0, 1), (0, 0)])

    def weights(self, data: Data) -> Float[Array, "levels n"]:
        """Each row in use as a mixture of the levels: `data.membership`, but for rows between two rungs."""
        if data.rungs is None or data.position is None:
            return data.membership
        return jnp.where(data.continuous & data.mask[None], self.between(data.rungs, data.position), data.membership)

    @jax.jit
    def level_covariance(self, points: Float[Array, "c d"]) -> Float[Array, "levels levels c"]:
        """The covariance between levels at each point."""
        steady = len(self.lengthscale) + (self.effect_lengthscale is not None)
        products = self.varying[:, None] * self.varying[None]
        everywhere = products[:, :, :steady].sum(axis=2) + jnp.diag(self.offset_variance)
        if self.constants:
            everywhere += self.mixing[:, -self.constants :] @ self.mixing[:, -self.constants :].T
        return (
            everywhere[:, :, None]
            + products[:, :, steady:].sum(axis=2)[:, :, None] * jnp.sum(plane(points) ** 2, 1)[None, None]
        )

    def correlations(self, left: Float[Array, "a d"], right: Float[Array, "b d"]) -> list[Float[Array, "a b"]]:
        """Each process's correlation between two sets of points."""
        each = list(_kernels.correlations(self.kernel, self.lengthscale, left, right))
        if self.effect_lengthscale is not None:
            each.append(effects.correlation(self.effect_lengthscale, left, right))
        each += [plane(left) @ plane(right).T] * (self.varying.shape[1] - len(each))
        return each + [jnp.ones_like(each[0]) for _ in range(self.constants)]

    @jax.jit
    def covariance(
        self, left: Float[Array, "a d"], levels: Float[Array, "m levels"], right: Float[Array, "b d"], member: Array
    ) -> Float[Array, "m a b"]:
        """Of mixtures of levels at `left`, a row each, with points whose `weights` are the columns of `member`."""
        weight = (levels @ self.mixing)[:, :, None] * (self.mixing.T @ member)[None]
        offsets = (levels @ (self.offset_variance[:, None] * member))[:, None]
        return sum((weight[:, i, None] * each[None] for i, each in enumerate(self.correlations(left, right))), offsets)

    def row_noise_variance(self, data: Data) -> Float[Array, " n"]:
        """The noise variance of each row."""
        return self.noise_variance @ self.weights(data) + jnp.where(data.mask, data.known_noise, 0) ** 2

    @jax.jit
    def gram(self, data: Data) -> Float[Array, "n n"]:
        """K + σ²I. Unused rows are rows of the identity, so that they change nothing."""
        member = self.weights(data)
        loading = self.mixing.T @ member
        diagonal = jnp.where(data.mask, self.row_noise_variance(data), 1.0)
        offsets = (member.T * self.offset_variance[None]) @ member
        each = self.correlations(data.x, data.x)
        terms = [loading[i, :, None] * loading[i, None, :] * correlation for i, correlation in enumerate(each)]
        return sum(terms, offsets + jnp.diag(diagonal))
