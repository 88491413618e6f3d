"""ZDT3, DTLZ1 and DTLZ2, with cheap fidelities made by a resolution error (after Wang, Jin and Doherty)."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from mfosemo_jax import _checks, _limits
from mfosemo_jax._problem import Objective, Problem
from mfosemo_jax._space import Box
from mfosemo_jax.problems._arguments import as_arrays

_ERROR_SHARE = 0.1
_Truth = Callable[[Array, int], Array]


@dataclasses.dataclass(frozen=True)
class _WithResolutionError:
    """Adds a ripple that shrinks and slows as the fidelity rises. `ranges` are the objectives' spans over the box."""

    truth: _Truth
    inputs: int
    ranges: tuple[float, ...]
    fidelities: int

    def __call__(self, x: ArrayLike, fidelity: ArrayLike) -> Float[Array, " objectives"]:
        return self._values(*as_arrays(x, fidelity, inputs=self.inputs, outputs=len(self.ranges)))

    @functools.partial(jax.jit, static_argnums=0, inline=True)
    def _values(self, x: Array, fidelity: Array) -> Float[Array, " objectives"]:
        top = self.fidelities - 1
        t = (top - fidelity[:, None]).astype(x.dtype) / max(top, 1)
        ripple = jnp.mean(t * jnp.cos(10 * math.pi * t * x[None] + math.pi * t / 2 + math.pi), axis=1)
        return self.truth(x, len(self.ranges)) + _ERROR_SHARE * jnp.asarray(self.ranges, x.dtype) * ripple


def _zdt3(x: Array, objectives: int) -> Array:
    del objectives
    distance = 1 + 9 * jnp.mean(x[1:])
    return jnp.stack([x[0], distance - jnp.sqrt(x[0] * distance) - x[0] * jnp.sin(10 * math.pi * x[0])])


def _dtlz_shape(kept: Array, turned: Array) -> Array:
    """Objective j multiplies the leading `kept` factors by the next `turned` one."""
    one = jnp.ones(1, kept.dtype)
    return (jnp.concatenate([one, jnp.cumprod(kept)]) * jnp.concatenate([turned, one]))[::-1]


def _dtlz1(x: Array, objectives: int) -> Array:
    del objectives  # one more than the inputs: there is no distance variable
    return 0.5 * _dtlz_shape(x, 1 - x)


def _dtlz2(x: Array, objectives: int) -> Array:
    angles = math.pi / 2 * x[: objectives - 1]
    return (1 + jnp.sum((x[objectives - 1 :] - 0.5) ** 2)) * _dtlz_shape(jnp.cos(angles), jnp.sin(angles))


@functools.cache
def _problem(
    name: str, truth: _Truth, inputs: int, ranges: tuple[float, ...], fidelities: int, reference: float
) -> Problem:
    costs = [10.0 ** (level + 2 - fidelities) for level in range(fidelities)]
    return Problem(
        Box([0] * inputs, [1] * inputs),
        [Objective(f"f{index + 1}", costs) for index in range(len(ranges))],
        _WithResolutionError(truth, inputs, ranges, fidelities),
        reference=[reference] * len(ranges),
        name=name,
    )


def zdt3() -> Problem:
    """Two minimised objectives of six inputs, with a front in five pieces."""
    return _problem("zdt3", _zdt3, inputs=6, ranges=(1.0, 10.77), fidelities=2, reference=1.1)


def dtlz1() -> Problem:
    """Six minimised objectives of five inputs, with 729 fidelity vectors. Every design is Pareto optimal."""
    return _problem("dtlz1", _dtlz1, inputs=5, ranges=(0.5,) * 6, fidelities=3, reference=0.55)


def dtlz2(objectives: int = 3, inputs: int | None = None, fidelities: int = 2) -> Problem:
    """Minimised objectives whose front is part of the unit sphere.

    Args:
        inputs: At least `objectives - 1`. The default, `objectives + 3`, leaves four distance variables.
        fidelities: Per objective. The top one costs 10, and each one below it a tenth of the next.
    """
    objectives = _checks.integer("objectives", objectives, 2)
    inputs = objectives + 3 if inputs is None else _checks.integer("inputs", inputs, objectives - 1)
    fidelities = _checks.integer("fidelities", fidelities, 1)
    _limits.check("objectives", objectives, _limits.OUTPUTS)
    _limits.check("inputs", inputs, _limits.INPUTS)
    _limits.check("fidelities", fidelities, _limits.FIDELITIES)
    name = "dtlz2" if objectives == 3 else f"dtlz2-{objectives}"
    largest = 1 + (inputs - objectives + 1) / 4
    return _problem(name, _dtlz2, inputs, (largest,) * objectives, fidelities, reference=1.1)
