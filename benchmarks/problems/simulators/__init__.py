"""Simulators from PyPI and Debian that run live, and whose cheap fidelity is a coarser run of the same program.

Each module has its `INPUTS` with their ranges, its `OUTPUTS`, and `run(level, *inputs)`. A noisy one takes a `seed=`
too, and has `expected(*inputs)`.
"""

import importlib
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

import mfosemo_jax as mf
from benchmarks.problems.case import Case


def case(name: str, reference: Sequence[float] | None) -> Case:
    """A simulator as a problem on the unit cube, which compiled code reaches through a callback."""
    module = importlib.import_module(f"{__name__}.{name.replace('-', '_')}")
    noisy, outputs, (lower, upper) = (
        hasattr(module, "expected"),
        module.OUTPUTS,
        np.transpose([*module.INPUTS.values()]),
    )

    def simulate(x: np.ndarray, level: int, seed: int | None) -> np.ndarray:
        inputs = (lower + np.asarray(x, float) * (upper - lower)).tolist()
        if noisy:
            return np.array(
                module.expected(*inputs) if seed is None else module.run(int(level), *inputs, seed=int(seed))
            )
        return np.array(module.run(int(level), *inputs))

    def evaluate(x: Array, fidelity: Array, *, key: Array | None = None) -> Array:
        shape, seed = jax.ShapeDtypeStruct((len(outputs),), x.dtype), 0 if key is None else jax.random.bits(key)
        return jax.pure_callback(lambda *given: simulate(*given).astype(shape.dtype), shape, x, fidelity[0], seed)

    problem = mf.Problem(
        mf.Box([0] * len(lower), [1] * len(lower), list(module.INPUTS)),
        [output for output in outputs if isinstance(output, mf.Objective)],
        evaluate,
        reference,
        constraints=[output for output in outputs if isinstance(output, mf.Constraint)],
        coupled=True,
        stochastic=noisy,
        name=name,
    )
    return Case(problem, exact=not noisy, simulate=simulate)
