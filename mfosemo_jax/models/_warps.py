"""Warps: increasing maps that bring an output's values to the model, and its predictions back."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from mfosemo_jax.models._data import Data
from mfosemo_jax.models._scaling import Scaling, level_scaling, pooled_scaling


@dataclasses.dataclass(frozen=True)
class Standardize:
    """Shift and scale the values, and nothing more.

    Attributes:
        pooled: All fidelities share one mean and one unit, as in the paper. Otherwise each has its own.
    """

    pooled: bool = False

    def init(self, data: Data, setting: str = "auto", bounds: tuple[float, float] = (-jnp.inf, jnp.inf)) -> Array:
        return jnp.ones_like(data.noise)

    def fit(self, params: Array, data: Data, log_likelihood: Callable[[Data], Array]) -> Array:
        return params if self.pooled else level_scaling(data).ratio

    def condition(self, params: Array, data: Data) -> Scaling:
        return pooled_scaling(data) if self.pooled else level_scaling(data, params)
