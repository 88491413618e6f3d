"""Models of one output at several fidelities, the warps that prepare its values, and models of cost."""

from mfosemo_jax.models._costs import CostData, CostModel, DeclaredCosts, LearnedCosts
from mfosemo_jax.models._data import Data
from mfosemo_jax.models._gp.covariances import Additive, Autoregressive
from mfosemo_jax.models._gp.hyperprior import Hyperprior
from mfosemo_jax.models._gp.model import GP
from mfosemo_jax.models._gp.protocol import Covariance, Mixture
from mfosemo_jax.models._gp.sparse import SparseGP
from mfosemo_jax.models._kernels import Kernel, Matern, SquaredExponential
from mfosemo_jax.models._outliers import OutlierScreen
from mfosemo_jax.models._protocols import Model, Moments, Posterior, Transform, Warp
from mfosemo_jax.models._warps import LearnedWarp, Standardize

__all__ = [
    "GP",
    "Additive",
    "Autoregressive",
    "CostData",
    "CostModel",
    "Covariance",
    "Data",
    "DeclaredCosts",
    "Hyperprior",
    "Kernel",
    "LearnedCosts",
    "LearnedWarp",
    "Matern",
    "Mixture",
    "Model",
    "Moments",
    "OutlierScreen",
    "Posterior",
    "SparseGP",
    "SquaredExponential",
    "Standardize",
    "Transform",
    "Warp",
]
