"""The paper's initial design."""

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax import _checks
from mfosemo_jax._part import part
from mfosemo_jax.policy._designs import Schedule, _aligned, _SobolPoints


@part()
class Sobol(_SobolPoints):
    """Sobol points, as in the paper: each output gets `lower` at each lower fidelity and `top` at the top one.

    Every query buys every output. So while one output works through more fidelities than another has, the queries
    return to the same points, and the other sees no new ones. An output without a cheap fidelity sees them all.
    """

    lower: int = 5
    top: int = 1

    def __post_init__(self) -> None:
        _checks.integer("lower", self.lower, 0)
        _checks.integer("top", self.top, 1)

    def schedule(self, top: NDArray[np.int32], inputs: int) -> Schedule:
        fidelity = _aligned([[*np.repeat(np.arange(level), self.lower), *[level] * self.top] for level in top])
        returns = self.lower * (top.max() - min(top[top > 0], default=0))
        number = [query % self.lower if query < returns else query - returns for query in range(len(fidelity))]
        return np.array(number, np.int32), fidelity
