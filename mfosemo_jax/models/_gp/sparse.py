"""The Gaussian process for many rows, whose cost is linear in them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mfosemo_jax import _checks
from mfosemo_jax._arrays import diagonal, where
from mfosemo_jax._part import part
from mfosemo_jax._precision import precise
from mfosemo_jax.models import _rows
from mfosemo_jax.models._data import Data, as_points
from mfosemo_jax.models._gp import inducing, paths
from mfosemo_jax.models._gp.linalg import whiten
from mfosemo_jax.models._gp.model import GP
from mfosemo_jax.models._gp.posterior import GPPosterior
from mfosemo_jax.models._gp.prior import Prior
from mfosemo_jax.models._protocols import Moments

_LEAST_KEPT = 0.05  # rounding can make a row seem to be the whole of its own fit


@part()
class SparseGP(GP):
    """A `GP` whose time and memory are linear in the number of rows. It has the same fields and parameters.

    A buffer of up to `inducing` rows gets the exact GP. From a longer one, that many rows are chosen and treated
    exactly: the top level's, if they are no more than half, and of the others most where they are dense or recent.
    Every other row counts through what it says about those. The parameters are fitted to the chosen rows.

    Attributes:
        inducing: The number of chosen rows. Time grows with its square, and a fit's with its cube.
    """

    inducing: int = 512

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.integer("inducing", self.inducing, 1)

    @property
    def _exact_rows(self) -> int:
        return self.inducing

    @precise
    def fit(self, params: Any, data: Data, effort: ArrayLike = 1.0) -> Any:
        """Lower `loss`, starting from `params`. `effort` is the share of `steps`; below a half, there is one start."""
        return super().fit(params, self._chosen(params, data), effort)

    @precise
    def loss(self, params: Any, data: Data) -> Float[Array, ""]:
        """What `fit` minimises: the exact GP's loss on the chosen rows."""
        return super().loss(params, self._chosen(params, data))

    @precise
    def condition(self, params: Any, data: Data) -> GPPosterior:
        """The posterior at every level."""
        if self._is_exact(data):
            return super().condition(params, data)
        rows, scaling = self._standardized(params, data)
        return SparsePosterior(
            data=data,
            _scaling=scaling,
            _widening=jnp.ones((), rows.y.dtype),
            _features=self.features,
            _fitted_counts=self.covariance._fitted_counts(data.x.shape[1]),
            **_conditioned(self.covariance._prior(params, rows), rows, inducing.choose(rows, self.inducing)),
        )

    def _is_exact(self, data: Data) -> bool:
        return not isinstance(data, Data) or len(data.x) <= self.inducing

    def _chosen(self, params: Any, data: Data) -> Data:
        if self._is_exact(data):
            return data
        rows = self._standardized(params, data)[0].replace(pending=None)
        return inducing.take(rows, inducing.choose(rows, self.inducing))


@jax.jit
def _conditioned(prior: Prior, data: Data, chosen: _rows.Representatives) -> dict[str, Any]:
    """The exact algebra on the pseudo-observations. The noise floor counts as part of the inducing values."""
    rows = inducing.take(data, chosen)
    known, rows = rows.mask, rows.replace(mask=chosen.filled)
    own_floor = where(rows.mask, prior.floor @ prior.weights(rows), 1)
    noise = jnp.maximum(prior.row_noise_variance(rows) - own_floor, 1e-2 * own_floor)
    quiet, rows = prior.replace(noise_variance=prior.floor), rows.replace(row_noise=jnp.zeros_like(noise))
    gram, placed = quiet.gram(rows)
    summary = inducing.summarize(prior, data, chosen, gram, noise)
    root = summary.whitener * summary.deviation[None]
    whitener = whiten(gram + root.T @ root)
    return {
        "_rows": rows,
        "_placed": placed,
        "_turn": None,
        "_prior": quiet,
        "_whitener": whitener,
        "_white": where(known, whitener @ (rows.y + summary.deviation * summary.shift), 0),
        "_log_determinant": -2 * jnp.sum(where(known, jnp.log(diagonal(whitener)), 0)),
        "_chosen": chosen._replace(filled=known),
        "_summary": summary,
        "_learned_noise": prior.noise_variance,
    }


class SparsePosterior(GPPosterior):
    """A conditioned `SparseGP`. It has the methods of the exact one, whose rows are here the pseudo-observations."""

    _chosen: _rows.Representatives
    _summary: inducing.Summary
    _learned_noise: Float[Array, " levels"]

    def moments(self, xs: Float[Array, "c d"], targets: Float[Array, "targets d"]) -> Moments:
        exact = super().moments
        return _rows.in_blocks(lambda block: exact(block, targets), as_points("xs", xs, self.data), axis=1)

    def _predict(self, points: Array, weights: Array, level: ArrayLike) -> tuple[Array, Array]:
        exact = super()._predict
        return _rows.in_blocks(lambda block: exact(block, weights, level), points)

    @precise
    def sample_paths(self, key: Array, count: int) -> paths.Paths:
        key, noise_key = jax.random.split(key)
        drawn, summary = super().sample_paths(key, count), self._summary
        normal = jax.random.normal(noise_key, drawn.update.shape, drawn.update.dtype)
        noise = normal @ summary.whitener * summary.deviation[None]
        spread = self._unit(self.data.top)
        return drawn.replace(update=drawn.update - spread * (noise @ self._whitener.T @ self._whitener))

    def noise_variance(self) -> Float[Array, " levels"]:
        return self._unit(np.arange(self.data.levels)) ** 2 * (self._learned_noise + self._rows.noise**2)

    def log_likelihood(self) -> Float[Array, ""]:
        return super().log_likelihood() - 0.5 * self._summary.misfit

    @precise
    def leave_one_out(self) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """The inducing values stay when a row is left out, so each prediction has a closed form."""
        data, summary, deviation = self.data, self._summary, self._summary.deviation

        def at_rows(block: dict[str, Array]) -> tuple[Array, Array]:
            projection, left = inducing.project(self._prior, data.replace(**block), self._placed, self._whitener)
            return projection @ self._white, left

        mean, left = _rows.in_blocks(at_rows, inducing.columns(data))
        # The variance that the doubt about u adds at a row, over its own error's, is its share in its own fit.
        kept = jnp.clip(1 - (left - summary.unexplained) / summary.error_variance, _LEAST_KEPT, 1)
        z = data.y if self._scaling is None else self._scaling.warp(data.y, data.level)
        error, variance = (z - mean) / kept, summary.error_variance / kept

        inverse = summary.whitener.T @ summary.whitener
        carried = self._whitener @ (deviation[:, None] * inverse / deviation[None])
        precision = jnp.sum(carried**2, axis=0) + jnp.sum(inverse * summary.information, axis=1) / deviation**2
        slope = self._white @ carried - summary.shift / deviation
        index = where(self._chosen.filled, self._chosen.row, len(data.x))
        error, variance = (
            column.at[index].set(new / precision, mode="drop") for column, new in ((error, slope), (variance, 1))
        )
        unit = self._unit(data.level)
        return data.y - unit / self._widening * error, unit * jnp.sqrt(variance)
