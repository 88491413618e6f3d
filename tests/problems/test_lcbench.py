"""LCBench in JAX, against ONNX Runtime."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import mfosemo_jax as mf

FOLDER = Path(__file__).resolve().parents[3] / "shared" / "data" / "lcbench"
needs_data = pytest.mark.skipif(not FOLDER.is_dir(), reason="LCBench is not in ../shared/data")


@needs_data
def test_the_values_are_those_of_the_onnx_graph(dtype):
    onnxruntime = pytest.importorskip("onnxruntime")
    task = {"float32": "168330", "float64": "3945"}[dtype]
    problem, rng = mf.problems.lcbench(FOLDER, int(task)), np.random.default_rng(0)
    low, high = np.array([[1, 16, 1e-4, 0.1, 1e-5, 1, 64, 0], [52, 512, 0.1, 0.99, 0.1, 5, 1024, 1]])
    numbers = rng.uniform(low, high, (200, 8))
    numbers[:, [0, 1, 5, 6]] = numbers[:, [0, 1, 5, 6]].round()
    code = json.loads((FOLDER / "encoding.json").read_text())["OpenML_task_id"][task]
    session = onnxruntime.InferenceSession(FOLDER / "model.onnx", providers=["CPUExecutionProvider"])
    codes = np.full((200, 1), code, session.get_inputs()[0].type.removeprefix("tensor(")[:-1])
    time, accuracy = session.run(None, {"x_cat": codes, "x_cont": numbers.astype(np.float32)})[0].T[:2]
    names = ["batch_size", "learning_rate", "momentum", "weight_decay", "num_layers", "max_units", "max_dropout"]
    y = jax.jit(jax.vmap(problem.evaluate))(dict(zip(names, numbers.T[1:], strict=True)), numbers[:, [0, 0]])
    assert y.dtype == dtype and problem.cost([13, 13]) == pytest.approx(problem.full_cost / 4)
    np.testing.assert_allclose(y, np.column_stack([100 - accuracy, time]), rtol=1e-3, atol=1e-2)


@needs_data
def test_a_wrong_task_and_damaged_files_are_named(tmp_path):
    with pytest.raises(ValueError, match="168330"):
        mf.problems.lcbench(FOLDER, 1)
    shutil.copyfile(FOLDER / "encoding.json", tmp_path / "encoding.json")
    for content, said in (((FOLDER / "model.onnx").read_bytes()[:5000], "damaged"), (b"", "not YAHPO")):
        (tmp_path / "model.onnx").write_bytes(content)
        with pytest.raises(ValueError, match=said):
            mf.problems.lcbench(tmp_path, 3945)
    (tmp_path / "encoding.json").write_text("[]")
    with pytest.raises(ValueError, match=r"not LCBench's encoding\.json"):
        mf.problems.lcbench(tmp_path, 3945)
