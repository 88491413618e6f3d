"""What measured designs are taken to give. With noise, the best raw values are the luckiest, so the model's stand."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax._problem import levels
from mfosemo_jax._results.findings import Findings, Floats
from mfosemo_jax._results.limits import limits_of
from mfosemo_jax._space import layout_of

if TYPE_CHECKING:
    from mfosemo_jax._host.measured import Estimates

# Repeats that differ by less than this share of an output's range may only have been rounded differently.
_ROUNDING = 1e-3


def noisy_outputs(result: Findings) -> NDArray[np.bool_]:
    """The outputs with noise at the top fidelity: declared, stated with a result, or seen in repeats."""
    problem, measured = result.problem, result._measurements.values()
    declared = [
        output.noise == "learn" or bool(np.ravel(np.array(output.noise or 0))[-1]) for output in problem.outputs
    ]
    at_top = levels.at_top(problem, [trial.fidelity for trial in result.trials])
    stated = [top & (each.noise > 0) for each, top in zip(result.trials, at_top, strict=True) if each.noise is not None]
    means = np.reshape([each.y for each in measured], (-1, len(declared)))
    span = np.fmax.reduce(means, initial=-np.inf) - np.fmin.reduce(means, initial=np.inf)
    unstated = np.array([output.noise is None for output in problem.outputs])
    return np.any([declared, *stated, *(unstated & (each.spread > _ROUNDING * span) for each in measured)], axis=0)


def estimates(result: Findings, numbers: Floats, y: Floats) -> "Estimates":
    """Of designs whose repeats have the means `y`, or NaN. The model is asked only about the noisy outputs."""
    from scipy.special import ndtr  # slow to import

    from mfosemo_jax._host.measured import Estimates, as_measured  # loads JAX

    if not (noisy := result._noisy[None] & np.isfinite(y)).any():
        return as_measured(numbers, y)
    limits, found = (
        limits_of(result.problem),
        result._model.predict(layout_of(result.problem.space).from_matrix(numbers), None),
    )
    y, std = np.where(noisy, found.mean, y), np.where(noisy, found.std, 0)
    unit = np.where(std > 0, std, np.nan)
    chances = np.where(std > 0, ndtr((limits.upper - y) / unit) - ndtr((limits.lower - y) / unit), 1)
    return Estimates(y, std, chances.prod(axis=1))
