"""Models of the outputs at several fidelities, and the warp and the screen that prepare their values."""

from mfosemo_jax.models._covariances import Additive, Autoregressive, Covariance, Hyperprior
from mfosemo_jax.models._data import Data
from mfosemo_jax.models._gp import GP, SparseGP
from mfosemo_jax.models._posterior import Model, Moments, Posterior, Surrogate
from mfosemo_jax.models._prior import Kernel, Matern, Mixture, SquaredExponential
from mfosemo_jax.models._transforms import BoxCox, OutlierScreen

__all__ = [
    "GP",
    "Additive",
    "Autoregressive",
    "BoxCox",
    "Covariance",
    "Data",
    "Hyperprior",
    "Kernel",
    "Matern",
    "Mixture",
    "Model",
    "Moments",
    "OutlierScreen",
    "Posterior",
    "SparseGP",
    "SquaredExponential",
    "Surrogate",
]
