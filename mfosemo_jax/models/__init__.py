"""Models of the outputs at several fidelities, and the warp and the screen that prepare their values."""

from mfosemo_jax.models._covariances import Additive, Autoregressive, Covariance, Hyperprior
from mfosemo_jax.models._data import Data
from mfosemo_jax.models._gp import GP, SparseGP
from mfosemo_jax.models._kernels import Kernel, Matern, SquaredExponential
from mfosemo_jax.models._outliers import OutlierScreen
from mfosemo_jax.models._posterior import Model, Moments, Posterior
from mfosemo_jax.models._prior import Mixture
from mfosemo_jax.models._surrogate import Surrogate
from mfosemo_jax.models._warps import BoxCox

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
