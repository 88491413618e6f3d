"""Stationary kernels, and a prior in which each fidelity is a weighted sum of their processes and of some features."""

import functools
import math
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from mfosemo_jax import _checks
from mfosemo_jax._arrays import clip, precise
from mfosemo_jax._part import part, static

_WRITTEN_OUT = 32  # up to so many inputs a sum is written out, which XLA fuses with the kernel


@runtime_checkable
class Kernel(Protocol):
    """A correlation that depends on distance alone, and its spectrum."""

    def correlation(self, squared_distance: Array) -> Array:
        """The correlation at squared distances that are counted in length scales."""

    def frequencies(self, key: Array, count: int, inputs: int, dtype: DTypeLike) -> Float[Array, "count inputs"]:
        """Draws ω from the spectrum, so that the correlation at a difference r is the mean of cos(ω · r)."""


@part()
class SquaredExponential:
    """exp(−r²/2), for functions that are smooth to every order."""

    def correlation(self, squared_distance: Array) -> Array:
        return jnp.exp(-0.5 * squared_distance)

    def frequencies(self, key: Array, count: int, inputs: int, dtype: DTypeLike) -> Float[Array, "count inputs"]:
        return jax.random.normal(key, (inputs, count), dtype).T


@part()
class Matern:
    """The Matérn kernel.

    Attributes:
        nu: The smoothness ν: 0.5, 1.5 or 2.5, for functions with no, one or two derivatives.
    """

    nu: float = static(2.5)

    def __post_init__(self) -> None:
        _checks.check_static("nu", self.nu)
        if self.nu not in (0.5, 1.5, 2.5):
            raise ValueError(f"nu must be 0.5, 1.5 or 2.5, not {self.nu!r}.")

    def correlation(self, squared_distance: Array) -> Array:
        return _matern(self.nu, squared_distance)

    def frequencies(self, key: Array, count: int, inputs: int, dtype: DTypeLike) -> Float[Array, "count inputs"]:
        """Student's t with 2ν degrees of freedom."""
        normal, extra = jnp.split(jax.random.normal(key, (inputs + int(2 * self.nu), count), dtype), [inputs])
        return (normal * jax.lax.rsqrt(jnp.mean(extra**2, axis=0, keepdims=True))).T


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _matern(nu: float, square: Array) -> Array:
    root = jnp.sqrt(2 * nu * square + 1e-30)  # the offset keeps the slope finite at zero
    return (1 + root + (5 / 3) * square if nu == 2.5 else 1 + (nu - 0.5) * root) * jnp.exp(-root)


@_matern.defjvp
def _matern_jvp(nu: float, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The closed form has no division, and a fit spends much of its time here.
    root = jnp.sqrt(2 * nu * primals[0] + 1e-30)
    slope = -(5 / 6) * (1 + root) if nu == 2.5 else -1.5 if nu == 1.5 else -0.5 / root
    return _matern(nu, *primals), slope * jnp.exp(-root) * tangents[0]


@jax.custom_jvp
def squared_distances(left: Float[Array, "a d"], right: Float[Array, "b d"]) -> Float[Array, "a b"]:
    """By differences: in float32, |a|² + |b|² − 2ab cancels enough to make a kernel's matrix indefinite."""
    if left.shape[1] > _WRITTEN_OUT:
        return jnp.sum((left[:, None] - right[None]) ** 2, axis=2)
    pairs = zip(jnp.split(left, left.shape[1], axis=1), jnp.split(right.T, left.shape[1]), strict=True)
    return functools.reduce(jnp.add, ((column - row) ** 2 for column, row in pairs))


@squared_distances.defjvp
@precise  # a derivative's rule may be traced outside the context of its function
def _squared_distances_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # The derivative can afford products, which are quicker.
    (a, b), (da, db) = primals, tangents
    return squared_distances(a, b), 2 * ((a * da).sum(1)[:, None] + (b * db).sum(1) - da @ b.T - a @ db.T)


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
