"""The paper's initial design."""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax import _checks
from mfosemo_jax.policy._designs import Schedule, _aligned, _SobolPoints


@dataclasses.dataclass(frozen=True)
class Sobol(_SobolPoints):
    """Distinct Sobol points, as in the paper: `lower` at each lower fidelity and `top` at the top one."""

    lower: int = 5
    top: int = 1

    def __post_init__(self) -> None:
        _checks.integer("lower", self.lower, 0)
        _checks.integer("top", self.top, 1)

    def schedule(self, top: NDArray[np.int32], inputs: int) -> Schedule:
        fidelity = _aligned([[*np.repeat(np.arange(level), self.lower), *[level] * self.top] for level in top])
        return np.arange(len(fidelity), dtype=np.int32), fidelity
