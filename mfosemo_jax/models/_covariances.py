"""How the fidelities of an output are related: the default's way, the paper's, and what one of your own must say."""

import abc
import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from mfosemo_jax._arrays import clip, where
from mfosemo_jax._part import part
from mfosemo_jax.models._data import Data, check_shape
from mfosemo_jax.models._prior import Kernel, Matern, Mixture, Prior, SquaredExponential


class Hyperprior(NamedTuple):
    """Independent priors, normal with one spread below the mode and another above it, within hard bounds.

    `mode` is any pytree of arrays: the parameters before any data. Each other field is like it, or one number for all.
    """

    mode: Any
    spread_below: Any = 1.0
    spread_above: Any = 1.0
    lower: Any = -10.0
    upper: Any = 10.0

    def _vectors(self, dtype: Any) -> list[Any]:
        xp: Any = jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(self)) else np

        def filled(own: Any, modes: Any) -> list[Any]:
            return [xp.full(xp.shape(mode), own, dtype).ravel() for mode in jax.tree.leaves(modes)]

        return [xp.concatenate(jax.tree.leaves(jax.tree.map(filled, field, self.mode))) for field in self]

    def params(self, scores: Float[Array, " p"]) -> Any:
        """The parameters for scores that are standard normal under this prior, which is what a fit moves."""
        mode, below, above, lower, upper = self._vectors(scores.dtype)
        leaves, structure = jax.tree.flatten(self.mode)
        spread = below if self.spread_below is self.spread_above else where(scores < 0, below, above)
        vector = clip(mode + scores * spread, lower, upper)
        pieces = jnp.split(vector, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
        return jax.tree.unflatten(
            structure, (piece.reshape(np.shape(leaf)) for piece, leaf in zip(pieces, leaves, strict=True))
        )

    def scores(self, params: Any) -> Float[Array, " p"]:
        """The inverse of `params`."""
        vector = ravel_pytree(params)[0]
        mode, below, above, _, _ = self._vectors(vector.dtype)
        return (vector - mode) / where(vector < mode, below, above)


class Covariance(abc.ABC):
    """How the fidelities of an output are related, for standardised values. A subclass says so by two methods.

    Fitting, prediction and sample paths then come from `GP` or `SparseGP`.

    Attributes:
        kernel: The correlation of every process.
    """

    kernel: Kernel = Matern()

    @abc.abstractmethod
    def hyperprior(self, data: Data) -> Hyperprior:
        """The parameters, and what is believed about them. Read only the data's sizes, such as `data.levels`."""

    @abc.abstractmethod
    def mixture(self, params: Any, data: Data) -> Mixture:
        """The covariance for parameters that are like `hyperprior(data).mode`."""

    def prior(self, params: Any, data: Data) -> Prior:
        """The `mixture`, checked and with its defaults."""
        found, dtype, levels, inputs = self.mixture(params, data), data.y.dtype, data.levels, data.x.shape[1]
        if not isinstance(found, Mixture):
            raise TypeError(f"A covariance's mixture must return a models.Mixture, not {found!r:.80}.")
        check_shape("log_lengthscale", jnp.asarray(found.log_lengthscale), (None, inputs), f"(processes, {inputs})")
        check_shape("weights", jnp.asarray(found.weights), (levels, None), f"({levels}, processes), a row per level")
        noise = data.learned_noise**2 if found.noise_variance is None else found.noise_variance
        found = found._replace(
            means=np.eye(levels) if found.means is None else found.means,
            noise_variance=jnp.broadcast_to(noise, (levels,)),
        )
        found = Mixture._make(None if field is None else jnp.asarray(field, dtype) for field in found)
        share = 1e-5 * math.sqrt(max(1, len(data.y) / 128)) if dtype == jnp.float32 else 1e-8
        return Prior(self.kernel, share, found, share * jnp.sum(jax.lax.stop_gradient(found.weights) ** 2, axis=1))


def _check_kernel(kernel: Kernel) -> None:
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must have the methods correlation and frequencies, as Matern() does, not {kernel!r}.")


def _hyperprior(record: Any, **fields: tuple[Any, Any]) -> Hyperprior:
    """From each field's mode and spread."""
    mode, spread = (record(**{name: pair[at] for name, pair in fields.items()}) for at in (0, 1))
    return Hyperprior(mode, spread, spread)


def _with_hints(errors: Float[Any, "levels steps"], data: Data) -> Array:
    """The levels' weights on independent errors, and then each hint's on an error of its own."""
    return jax.scipy.linalg.block_diag(errors, jnp.eye(data.hints, dtype=errors.dtype)) if data.hints else errors


def _sheet(knobs: Array, top: Array, share: Float[Array, " knobs"]) -> Float[Array, "levels levels-1"]:
    """Each setting's weights on the errors of a grid: one for each cell, which counts for the settings at or above it.

    The lowest cell is part of g. The squares of the top's weights add up to 1.
    """
    below = jnp.max(where(knobs[None] < knobs[:, None], knobs[None], -1), axis=1)
    cells = jnp.prod(where(below < 0, 1 - share, share * (knobs - below)), axis=1)[1:]
    reached = jnp.all(knobs[:, None] >= knobs[1:], axis=2) & (np.arange(1, len(knobs), dtype=np.int32) <= top)
    return where(reached, jnp.sqrt(cells / (jnp.sum(where(reached[-1], cells, 0)) + 1e-30) + 1e-30), 0)


class AutoregressiveParameters(NamedTuple):
    """Units are standardised. Where a field has several entries, those of any hints come last.

    Attributes:
        log_scale: A factor on all length scales.
        log_stretch: How much longer those of the error are.
        log_amplitude: Of g, and then of the error.
        rho_score: What `rho` is made from.
        log_noise: The learned noise at the cheapest level, and at the top as a multiple of `Data.learned_noise`.
        bend: What `Mixture.bend` is made from.
        knob_score: What `knob_share` is made from. It is `None` without a grid.
    """

    log_lengthscale: Float[Array, " d"]
    log_scale: Float[Array, ""]
    log_stretch: Float[Array, ""]
    log_amplitude: Float[Array, " 2+hints"]
    rho_score: Float[Array, " 1+hints"]
    log_noise: Float[Array, " 2+hints"]
    bend: Float[Array, "2 d"]
    knob_score: Float[Any, " knobs"] = None

    @property
    def knob_share(self) -> Float[Array, " knobs"]:
        """How much each knob of a grid matters, from 0 to 1, in the order of the knobs' names."""
        return jax.nn.sigmoid(self.knob_score)

    @property
    def rho(self) -> Float[Array, " 1+hints"]:
        """How much of g passes to the top (ρ). Most sources have a ρ near 1, but its prior has heavy tails."""
        return 1 + 0.23 * jnp.sinh(self.rho_score)


@part()
class Autoregressive(Covariance):
    """f(x, t) = (1 + (ρ − 1) t) g(x) + e(x, t), for a fidelity t that runs from 0 at the cheapest to 1 at the top.

    The error e builds up with t: its covariance is min(t, t′) kₑ(x, x′), as in the paper. Both g and e have a constant
    term and main effects. A hint is a multiple of g, plus an error of its own. On a grid, min(t, t′) becomes a product
    over the knobs of 1 − s + s min(t, t′), in which the share s of each is learned.

    Attributes:
        lengthscale: The typical length scale, over the root of the number of inputs.
        error: The typical size of the error, as a share of the values' spread.
        cheap_noise: The typical unknown noise of the cheapest level, likewise.
        hint_noise: That of a hint. A fit that starts from little noise would explain nonsense by short length scales.
    """

    kernel: Kernel = dataclasses.field(default_factory=Matern)
    lengthscale: float = 0.27
    error: float = 0.37
    cheap_noise: float = 0.1
    hint_noise: float = 0.5

    def __post_init__(self) -> None:
        _check_kernel(self.kernel)

    def hyperprior(self, data: Data) -> Hyperprior:
        inputs, sources = data.x.shape[1], 1 + data.hints
        return _hyperprior(
            AutoregressiveParameters,
            log_lengthscale=(np.zeros(inputs), 1.0),
            log_scale=(np.zeros(()), 0.5),
            log_stretch=(np.zeros(()), 0.5),
            log_amplitude=(np.zeros(1 + sources), np.array([0.6] + [1.0] * sources)),
            rho_score=(np.zeros(sources), 1.5),
            log_noise=(np.zeros(1 + sources), 1.5),
            bend=(np.zeros((2, inputs)), 0.8),
            **({} if data.knobs is None else {"knob_score": (np.full(data.knobs.shape[1], -1.0), 2.0)}),
        )

    def mixture(self, params: AutoregressiveParameters, data: Data) -> Mixture:
        t, rho, dtype = data.rungs, params.rho, data.y.dtype
        if data.knobs is not None:
            t = jnp.sum((sheet := _sheet(data.knobs, data.top, params.knob_share)) ** 2, axis=1)
        amplitude, noise = jnp.exp(params.log_amplitude), jnp.exp(2 * params.log_noise)
        shared = jnp.concatenate([1 + (rho[0] - 1) * (above := jnp.maximum(t, 0)), rho[1:]])

        # Below the cheapest level in use, t is negative, and the error builds up the other way.
        reached = np.tri(len(t), len(t) - 1, -1, dtype) - (t[:-1] < 0).astype(dtype)
        errors = _with_hints(reached * jnp.sqrt(t[1:] - t[:-1]) if data.knobs is None else sheet, data)
        sizes = self.error * jnp.concatenate([jnp.broadcast_to(amplitude[1], len(t) - 1), amplitude[2:]])

        cheap = where(data.learned_noise > 0, jnp.maximum(self.cheap_noise, data.learned_noise) ** 2, 0) * (1 - t)
        noises = [noise[:2] @ jnp.stack([cheap, data.learned_noise**2 * above]), self.hint_noise**2 * noise[2:]]
        length = jnp.log(self.lengthscale * math.sqrt(data.x.shape[1])) + params.log_scale + params.log_lengthscale
        return Mixture(
            weights=jnp.concatenate([amplitude[0] * shared[:, None], sizes * errors], axis=1),
            log_lengthscale=length[None],
            noise_variance=jnp.concatenate(noises),
            means=jnp.concatenate([shared[:, None], errors], axis=1),
            stretch=jnp.exp(params.log_stretch),
            effects=jnp.stack(
                [shared, amplitude[1] * (self.error * (jnp.pad(t, (0, data.hints)) if data.hints else t))], axis=1
            ),
            bend=jnp.tanh(params.bend) * np.array([[0.5], [0.3]], dtype),
        )


class AdditiveParameters(NamedTuple):
    """Row 0 belongs to k₁ and row 1 to kₑ. Units are standardised, and noise is a multiple of `Data.learned_noise`."""

    log_lengthscale: Float[Array, "2 d"]
    log_amplitude: Float[Array, " 2"]
    log_noise: Float[Array, ""]


@part()
class Additive(Covariance):
    """The paper's covariance k₁ + (min(m, m′) − 1) kₑ, with m from 1: each fidelity is the one below plus an error."""

    kernel: Kernel = dataclasses.field(default_factory=SquaredExponential)

    def __post_init__(self) -> None:
        _check_kernel(self.kernel)

    def hyperprior(self, data: Data) -> Hyperprior:
        inputs = data.x.shape[1]
        return _hyperprior(
            AdditiveParameters,
            log_lengthscale=(np.full((2, inputs), math.log(0.3 * math.sqrt(inputs))), 1.0),
            log_amplitude=(np.log([1, 0.3]), 1.0),
            log_noise=(np.zeros(()), 2.0),
        )

    def mixture(self, params: AdditiveParameters, data: Data) -> Mixture:
        count, dtype, amplitude = len(data.rungs), data.y.dtype, jnp.exp(params.log_amplitude)
        errors = _with_hints(np.tri(count, count - 1, -1, dtype), data)
        weights = jnp.concatenate([jnp.broadcast_to(amplitude[0], (data.levels, 1)), amplitude[1] * errors], axis=1)
        noise = (data.learned_noise * jnp.exp(params.log_noise)) ** 2
        return Mixture(weights, params.log_lengthscale, noise, means=weights[:, :0])
