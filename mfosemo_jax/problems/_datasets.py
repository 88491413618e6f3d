"""Problems from published files: LCBench's surrogate network, run in JAX, and three tables of measurements.

docs/problems.md credits them and lists what is assumed.
"""

import functools
import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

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
from mfosemo_jax.pareto._archive import REFERENCE_MARGIN, lattice
from mfosemo_jax.problems._table import from_table

if TYPE_CHECKING:
    from pandas import DataFrame

_Path = str | os.PathLike[str]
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


def lcbench(path: _Path, task: int | str) -> Problem:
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
    designs = encoding_of(space).decode(lattice(_SURVEYED, len(_INPUTS), 0.5), np)
    front = moocore.filter_dominated(np.asarray(jax.vmap(lambda x: evaluate(x, [_EPOCHS]))(designs), float))
    # Rounded, so that a study has the same reference on another machine.
    reference = [float(f"{value:.3g}") for value in front.max(axis=0) + REFERENCE_MARGIN * np.ptp(front, axis=0)]
    epochs: Any = FidelityRange(1, _EPOCHS, costs=(1, _EPOCHS), log=True, integer=True)
    objectives = [Objective("error", epochs), Objective("time", epochs)]
    return Problem(space, objectives, evaluate, reference, coupled=True, name=f"lcbench-{task}")


def _read(path: _Path, kind: str, numeric: Sequence[str]) -> "DataFrame":
    import pandas as pd

    where = repr(os.fspath(path))
    with open(path, "rb") as file:  # pandas would also fetch a URL
        try:
            table = pd.read_csv(file)
        except ValueError as error:
            raise ValueError(f"{where} is not a readable CSV table: {error}") from None
    if missing := [column for column in numeric if column not in table.columns]:
        raise ValueError(f"{where} is not a table of the {kind} kind: it lacks the columns {missing}.")
    if table.empty:
        raise ValueError(f"{where} has no rows.")
    for column in numeric:
        if not pd.api.types.is_numeric_dtype(table[column]):
            raise ValueError(f"Column {column!r} of {where} must hold numbers only.")
    return table


def nmt(path: _Path, quality: str = "perplexity") -> Problem:
    """Translation models: quality against decoding time. Costs count training checkpoints.

    Args:
        path: A table of Zhang and Duh's final results joined to their learning curves.
        quality: `"perplexity"`, with three earlier checkpoints as cheap sources, or the harder `"bleu"`, whose only
            cheap source is minus the first checkpoint's perplexity.
    """
    _checks.option("quality", quality, ["perplexity", "bleu"])
    inputs = ["bpe", "layers", "embed", "ff_hidden", "heads", "lr"]
    curve = ["ppl_ckpt1", "ppl_ckpt2", "ppl_ckpt4", "ppl_final"]
    table = _read(path, "nmt", [*inputs, *curve, "bleu", "decode_time"])
    if quality == "perplexity":
        objective, values = Objective("perplexity", (1, 2, 4, 20)), table[curve].to_numpy()
    else:
        objective = Objective("bleu", (1, 20), maximize=True)
        values = np.column_stack([-table["ppl_ckpt1"], table["bleu"]])
    logged = ("bpe", "lr")
    return from_table(
        np.column_stack([np.log10(table[column]) if column in logged else table[column] for column in inputs]),
        [objective, Objective("decode_time")],
        [values, table["decode_time"]],
        input_names=[f"log10_{column}" if column in logged else column for column in inputs],
        normalize_costs=False,
        name=f"nmt-{Path(path).stem}{'-bleu' if quality == 'bleu' else ''}",
    )


def hls(path: _Path) -> Problem:
    """FPGA designs: the logs of area and run time, at three stages of one tool run.

    Args:
        path: A flattened HGBO-DSE table. Each `x.*` directive becomes indicator inputs; blank is a value of its own.
    """
    stages = ("HLS", "SYN", "IMPL")
    area, period = ([f"{stage}.{measure}" for stage in stages] for measure in ("LUT", "CP"))
    table = _read(path, "hls", ["LATENCY.Latency", *area, *period])
    indicators = {}
    for column in table.columns[table.columns.str.startswith("x.")]:
        settings = table[column].astype("string").fillna("inactive")
        levels = sorted(settings.unique())
        for level in levels if len(levels) > 2 else levels[1:]:  # one indicator tells two values apart
            indicators[f"{column.removeprefix('x.')}={level}"] = (settings == level).to_numpy(float)
    if not indicators:
        raise ValueError(f"{os.fspath(path)!r} has no 'x.*' column that varies.")
    measured = [table[area].to_numpy(float), table[period].to_numpy(float) * table[["LATENCY.Latency"]].to_numpy(float)]
    return from_table(
        np.column_stack(list(indicators.values())),
        [Objective("log10_lut", (1, 8, 23)), Objective("log10_run_time", (1, 8, 23))],
        [np.log10(np.where(values > 0, values, np.nan)) for values in measured],
        input_names=list(indicators),
        coupled=True,
        name=f"hls-{Path(path).stem}",
    )


def noc(path: _Path) -> Problem:
    """Network-on-chip designs: energy against inverse run time, at one fidelity.

    Args:
        path: Zuluaga et al.'s table, as `SS-H.csv` of the MOOT collection has it.
    """
    inputs = ["Width", "Complexity", "Fifo", "Multiplier"]
    table = _read(path, "noc", [*inputs, "Energy-", "Inv_runtime-"])
    return from_table(
        table[inputs],
        [Objective("energy"), Objective("inverse_run_time", maximize=True)],
        [table["Energy-"], table["Inv_runtime-"]],
        input_names=[column.lower() for column in inputs],
        name="noc",
    )
