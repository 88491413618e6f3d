"""A prior over designs and fidelities: each level is a weighted sum of independent processes and of some features."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float

from mfosemo_jax._arrays import clip
from mfosemo_jax.models._kernels import Kernel, squared_distances


class Mixture(NamedTuple):
    """Each level as a weighted sum of independent processes of unit variance: f^(m) = Σ_i weights[m, i] g_i + a mean.

    Attributes:
        weights: A column for each process.
        log_lengthscale: A row for each process, for inputs in the unit cube. Further processes have the last row's.
        noise_variance: Of the noise that is learned. By default `Data.learned_noise` squared.
        means: Each level's weights on some standard normal constants. By default each level has one of its own.
        stretch: The factor by which the length scales of those further processes are longer.
        effects: Each level's weights on some sets of main effects: a random slope and a random curvature in each input.
        bend: Warps each input before all of that, by a term that is even and one that is odd. Within ±0.5 and ±0.3
            it rises throughout.
    """

    weights: Float[Array, "levels processes"]
    log_lengthscale: Float[Array, "rows d"]
    noise_variance: Float[Any, " levels"] = None
    means: Float[Any, "levels constants"] = None
    stretch: Float[Array, ""] | None = None
    effects: Float[Array, "levels sets"] | None = None
    bend: Float[Array, "2 d"] | None = None


class Placed(NamedTuple):
    """Warped points, each at one or several fidelities, with their weights on the processes and their features."""

    x: Float[Array, "c d"]
    weights: Float[Array, "*fidelities c processes"]
    features: Float[Array, "*fidelities c features"]

    def dot(self, other: "Placed") -> Float[Array, "*fidelities c"]:
        """The prior covariance with the same points at other fidelities."""
        return jnp.sum(self.weights * other.weights, axis=-1) + jnp.sum(self.features * other.features, axis=-1)


class Prior(struct.PyTreeNode):
    """A `Mixture` with its defaults filled in, and the kernel of its processes.

    Attributes:
        rounding: A row's least noise variance, as a share of its prior variance. Under a fixed floor, long runs would
            collapse without a word.
        floor: Each level's part of that from the processes. The rest, from the features, depends on the design.
    """

    kernel: Kernel = struct.field(pytree_node=False)
    rounding: float = struct.field(pytree_node=False)
    mixture: Mixture
    floor: Float[Array, " levels"]

    def place(self, x: Float[Array, "c d"], levels: Float[Array, "*fidelities #c levels"]) -> Placed:
        """Points at some fidelities, which are given as by `Data.at`."""
        mixture, centred = self.mixture, 2 * x - 1
        levels = jnp.broadcast_to(levels, (*levels.shape[:-2], len(x), levels.shape[-1]))
        if mixture.bend is not None:  # it leaves alone the faces and what lies beyond them
            even = jnp.maximum(1 - centred**2, 0)
            centred += jnp.sum(mixture.bend[:, None] * jnp.stack([even, even * centred]), axis=0)
        features = levels @ mixture.means
        if mixture.effects is not None:
            near = clip(centred, -2, 2)  # old data may lie far outside the cube
            # Curvatures are alike, or an input whose few values look like a slope would hold the search on a face.
            alike = 0.8 * np.eye(inputs := x.shape[1], dtype=x.dtype) + 1.5 / inputs
            effects = jnp.concatenate([near, (near * near - 1 / 3) @ alike], axis=1) * (0.7 / math.sqrt(inputs))
            effects = (levels @ mixture.effects)[..., None] * effects[:, None]
            features = jnp.concatenate(
                [features, effects.reshape(*features.shape[:-1], 2 * x.shape[1] * effects.shape[-2])], axis=-1
            )
        return Placed(centred / 2, levels @ mixture.weights, features)

    def cross(self, left: Placed, right: Placed) -> Float[Array, "*fidelities a b"]:
        """The covariance of points at any fidelities with points at one fidelity each."""
        mixture, count = self.mixture, left.weights.shape[-1]
        squares = [squared_distances(left.x * each, right.x * each) for each in jnp.exp(-mixture.log_lengthscale)]
        if mixture.stretch is not None:
            squares.append(squares[-1] / mixture.stretch**2)
        cuts = list(range(1, len(squares := squares[:count])))
        each = zip(squares, jnp.split(left.weights, cuts, -1), jnp.split(right.weights, cuts, -1), strict=True)
        terms = (self.kernel.correlation(square) * _outer(own, other) for square, own, other in each)
        return functools.reduce(jnp.add, terms, left.features @ right.features.T)

    def draw(self, key: Array, count: int, features: int, normals: int) -> tuple["Draws", Float[Array, "count k"]]:
        """`count` functions from the prior by Fourier features, and for each, so many more standard normal numbers."""
        mixture, (first, second) = self.mixture, jax.random.split(key)
        (processes, inputs), dtype = (mixture.weights.shape[1], mixture.log_lengthscale.shape[1]), mixture.weights.dtype
        further = mixture.log_lengthscale[-1] + (0 if mixture.stretch is None else jnp.log(mixture.stretch))
        lengths = jnp.exp(jnp.stack([*mixture.log_lengthscale, *[further] * processes][:processes]))
        spectrum = self.kernel.frequencies(first, processes * features, inputs, dtype).reshape(processes, -1, inputs)
        finite_count = jnp.shape(mixture.means)[1] + (
            0 if mixture.effects is None else 2 * inputs * mixture.effects.shape[1]
        )
        cuts = [processes * features, processes * features + finite_count]
        waves, finite, others = jnp.split(jax.random.normal(second, (count, cuts[1] + normals), dtype), cuts, axis=1)
        waves = math.sqrt(2 / features) * waves.reshape(count, processes, features)
        return Draws(spectrum / (2 * math.pi * lengths[:, None]), waves, finite), others


def _outer(left: Float[Array, "*batch a k"], right: Float[Array, "b k"]) -> Float[Array, "*batch a b"]:
    """`left @ right.T`. For one column it is written out, so that it fuses with the kernel."""
    return left * right.T if right.shape[1] == 1 else left @ right.T


class Draws(NamedTuple):
    """Functions from a prior. They share their frequencies, so the features of a point are computed once for all."""

    frequency: Float[Array, "processes f d"]
    waves: Float[Array, "s processes f"]
    finite: Float[Array, "s features"]

    def __call__(self, at: Placed) -> Float[Array, "s c"]:
        # Evenly spaced phases are as unbiased as random ones, and keep the variance at the origin exact.
        phase = jnp.arange(self.frequency.shape[1], dtype=at.x.dtype) / self.frequency.shape[1]
        waves = _cosine(self.frequency @ at.x.T + phase[:, None]) * at.weights.T[:, None]
        return jnp.tensordot(self.waves, waves) + self.finite @ at.features.T


def _cosine(turns: Array) -> Array:
    """cos(2π turns) to 1e-6, as 1 − 2 sin²(π turns) by a series. XLA's own cosine is 40 times slower on a CPU."""
    angle = math.pi * (turns - jnp.floor(turns + 0.5))
    square = angle * angle
    series = square * (-1 / math.factorial(11)) + 1 / math.factorial(9)
    for power in range(3, -1, -1):
        series = series * square + (-1) ** power / math.factorial(2 * power + 1)
    return 1 - 2 * square * series * series
