"""LCBench, as the surrogate network of YAHPO Gym, run in JAX from its ONNX file. docs/problems.md credits both."""

import functools
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import moocore
import numpy as np
from jaxtyping import Array

from mfosemo_jax import _checks
from mfosemo_jax._arrays import precise
from mfosemo_jax._checks import require
from mfosemo_jax._problem import FidelityRange, Objective, Problem
from mfosemo_jax._space import Integer, Real, Space
from mfosemo_jax._space.encoding import encoding_of
from mfosemo_jax.pareto._archive import REFERENCE_MARGIN, even_steps

_EPOCHS, _SURVEYED = 52, 4096
# In the order in which the network takes them, after the epoch. The two sizes are searched on a log scale, and rounded.
_INPUTS: dict[str, Any] = {
    "batch_size": Real(16, 512, log=True),
    "learning_rate": Real(1e-4, 0.1, log=True),
    "momentum": Real(0.1, 0.99),
    "weight_decay": Real(1e-5, 0.1),
    "num_layers": Integer(1, 5),
    "max_units": Real(64, 1024, log=True),
    "max_dropout": Real(0, 1),
}


def _sliced(xp: Any, table: Any, start: Any, end: Any, axis: Any) -> Any:
    return xp.take(table, np.arange(start.item(), end.item()), axis.item())


def _normalized(xp: Any, x: Any, *tables: Any, epsilon: float, momentum: float) -> Any:
    scale, shift, mean, variance = (table[None] for table in tables)
    return (x - mean) * (scale / np.sqrt(variance + epsilon)) + shift


# The ONNX operators that this network has, as functions of NumPy or `jax.numpy`, their inputs and their attributes.
_OPERATORS: dict[str, Callable[..., Any]] = {
    "Constant": lambda xp, value: value,
    "Cast": lambda xp, x, to: x,  # always to the precision that x has
    "Shape": lambda xp, x: np.array(x.shape),
    "Gather": lambda xp, table, index, axis=0: xp.take(table, index, axis),
    "Slice": _sliced,
    "Unsqueeze": lambda xp, x, axes: xp.expand_dims(x, axes.tolist()),
    "Concat": lambda xp, *tables, axis: xp.concatenate(tables, axis),
    "Add": lambda xp, a, b: a + b,
    "Sub": lambda xp, a, b: a - b,
    "Mul": lambda xp, a, b: a * b,
    "Div": lambda xp, a, b: a // b if a.dtype.kind == "i" else a / b,
    "Log": lambda xp, x: xp.log(x),
    "Exp": lambda xp, x: xp.exp(x),
    "Relu": lambda xp, x: xp.maximum(x, 0),
    "Sigmoid": lambda xp, x: jax.nn.sigmoid(x),
    "Gemm": lambda xp, x, w, b, alpha, beta, transB: alpha * x @ (w.T if transB else w) + beta * b[None],
    "BatchNormalization": _normalized,
}


@functools.lru_cache(maxsize=2)
def _network(content: bytes) -> Callable[[Array, Array], Array]:
    """A function from tasks' codes `[n, 1]` and numbers `[n, 8]` to the six outputs."""
    onnx = require("onnx", "lcbench")
    try:
        graph = onnx.load_model_from_string(content).graph
    except Exception as error:  # protobuf's own class
        raise ValueError(f"model.onnx is damaged, or is not an ONNX file: {error}") from None
    if [given.name for given in graph.input] != ["x_cat", "x_cont"] or any(
        node.op_type not in _OPERATORS for node in graph.node
    ):
        raise ValueError("model.onnx is not YAHPO Gym's surrogate of LCBench: it has other inputs or operators.")
    weights = {table.name: onnx.numpy_helper.to_array(table) for table in graph.initializer}

    def setting(attribute: Any) -> Any:
        value = onnx.helper.get_attribute_value(attribute)
        return onnx.numpy_helper.to_array(value) if isinstance(value, onnx.TensorProto) else value

    @precise
    def network(codes: Array, numbers: Array) -> Array:
        known = weights | {"x_cat": codes, "x_cont": numbers}
        for node in graph.node:
            given = [known[name] for name in node.input]
            xp = jnp if any(isinstance(each, jax.Array) for each in given) else np  # shapes must stay static
            known[node.output[0]] = _OPERATORS[node.op_type](xp, *given, **{a.name: setting(a) for a in node.attribute})
        return known[graph.output[0].name]

    return jax.jit(network)


def _codes(path: Path) -> dict[str, int]:
    try:
        codes = json.loads(path.read_bytes())["OpenML_task_id"]
        return {task: int(code) for task, code in codes.items() if task.isdigit()}
    except (ValueError, KeyError, TypeError, AttributeError):
        raise ValueError(
            f"{path} is not LCBench's encoding.json, which gives a code for each OpenML_task_id."
        ) from None


def lcbench(path: str | os.PathLike[str], task: int | str) -> Problem:
    """Train a neural network: validation error against training time, with the epochs, from 1 to 52, as the fidelity.

    It needs the `lcbench` extra. The reference lies a tenth beyond the worst values of the front of 4,096 designs.

    Args:
        path: The folder of YAHPO Gym's LCBench, with `model.onnx` and `encoding.json`.
        task: An OpenML task's id, such as 168330. `evaluate` takes another one as `args=`, which may be traced, so
            that `vmap` sweeps tasks. One that LCBench lacks gives NaN.
    """
    codes = _codes(Path(path) / "encoding.json")
    code, network = codes[_checks.option("task", str(task), codes)], _network((Path(path) / "model.onnx").read_bytes())
    tasks, task_codes = np.array([[int(name), number] for name, number in codes.items()], np.int32).T

    def evaluate(x: dict[str, Any], fidelity: Any, *, args: Any = None) -> Array:
        chosen = task_codes == code if args is None else jnp.asarray(args) == tasks
        numbers = jnp.stack([jnp.asarray(each, float) for each in (fidelity[0], *(x[name] for name in _INPUTS))])
        numbers = jnp.where(np.isin(["epoch", *_INPUTS], ["batch_size", "max_units"]), jnp.round(numbers), numbers)
        time, accuracy = network(jnp.full((1, 1), jnp.sum(chosen * task_codes)), numbers[None])[0, :2]
        return jnp.where(chosen.any(), jnp.stack([100 - accuracy, time]), jnp.nan)

    space = Space(**_INPUTS)
    designs = encoding_of(space).decode((0.5 + np.outer(np.arange(_SURVEYED), even_steps(len(_INPUTS)))) % 1, np)
    front = moocore.filter_dominated(np.asarray(jax.vmap(lambda x: evaluate(x, [_EPOCHS]))(designs), float))
    # Rounded, so that a study has the same reference on another machine.
    reference = [float(f"{value:.3g}") for value in front.max(axis=0) + REFERENCE_MARGIN * np.ptp(front, axis=0)]
    epochs: Any = FidelityRange(1, _EPOCHS, costs=(1, _EPOCHS), log=True, integer=True)
    objectives = [Objective("error", epochs), Objective("time", epochs)]
    return Problem(space, objectives, evaluate, reference, coupled=True, name=f"lcbench-{task}")
