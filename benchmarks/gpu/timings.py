"""The rate of the compiled step on JAX's default device, beside the CPU's and qLogNEHVI's."""

import collections
import gzip
import importlib.util
import itertools
import json
import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

import mfosemo_jax as mf

_SEEDS, _CPU_SEEDS, _STEPS = (1, 64, 1024, 4096), (1, 16), 8
_MOST_ROWS = 2**18  # of all seeds together, which keeps a sweep within a card's memory


class _Case(NamedTuple):
    platform: str | None
    inputs: int
    capacity: int
    seeds: int


def _bowls(x: jax.Array, fidelity: jax.Array) -> jax.Array:
    return jnp.stack([jnp.mean((x - 0.2) ** 2), jnp.mean((x - 0.8) ** 2)]) + 0.1 * jnp.sin(4 * x[0]) * (fidelity == 0)


def _prepared(case: _Case) -> tuple[Any, Any, float]:
    """A program of some steps, its arguments, and the seconds that it took to compile. A step's work is fixed."""
    objectives = [mf.Objective(name, (1, 10)) for name in "ab"]
    wide = mf.Problem(mf.Box([0] * case.inputs, [1] * case.inputs), objectives, _bowls, (0.5, 0.5))
    opt = mf.optimizer(mf.problems.branin_currin() if case.inputs == 2 else wide, capacity=case.capacity)

    def advance(state: Any, key: jax.Array) -> Any:
        return jax.lax.scan(opt.step, state, jax.random.split(key, _STEPS))[0]

    device = jax.devices(case.platform)[0]
    with jax.default_device(jax.devices("cpu")[0]):
        keys = jax.random.split(jax.random.key(0), case.seeds)
        arguments = jax.device_put((jax.jit(jax.vmap(opt.init))(keys), keys), device)
    lowered, began = jax.jit(jax.vmap(advance)).lower(*arguments), time.perf_counter()
    return lowered.compile(), arguments, time.perf_counter() - began


def steps(quick: bool) -> None:
    """The programs compile side by side, which lengthens each compilation, and then run one at a time."""
    sizes = list(itertools.product((2, 20), (64, 256)))
    cases = [_Case(None, *size, seeds) for size in sizes for seeds in _SEEDS if seeds * size[1] <= _MOST_ROWS]
    cases += [_Case("cpu", *size, seeds) for size in sizes for seeds in _CPU_SEEDS]
    cases = [_Case(None, 2, 32, 2)] if quick else cases
    with ThreadPoolExecutor(8) as pool:
        programs = list(pool.map(_prepared, cases))
    for case, (program, (state, keys), compiling) in zip(cases, programs, strict=True):
        times = []
        for _ in range(4):
            began, state = time.perf_counter(), jax.block_until_ready(program(state, keys))
            times.append(time.perf_counter() - began)
        memory = program.memory_analysis()
        found = {"card": jax.devices(case.platform)[0].device_kind, **case._asdict(), "compile": round(compiling, 1)}
        found["megabytes"] = round((memory.temp_size_in_bytes + 2 * memory.argument_size_in_bytes) / 2**20)
        print(json.dumps(found | {"rate": round(case.seeds * _STEPS / statistics.median(times[1:]), 1)}), flush=True)


def rival(quick: bool) -> None:
    """qLogNEHVI's steps a second on Branin-Currin with 60 values, on the card and on the CPU, if BoTorch is there."""
    if quick or importlib.util.find_spec("botorch") is None:
        return
    import torch

    from benchmarks.speed import rivals

    for name in ("cuda", "cpu")[not torch.cuda.is_available() :]:
        with torch.device(name):
            rate = 1e3 / rivals.qlognehvi("branin-currin")["ms"]
        card = torch.cuda.get_device_name() if name == "cuda" else name
        print(json.dumps({"card": card, "rival": "qlognehvi", "rate": round(rate, 3)}), flush=True)


def profile(quick: bool) -> None:
    """The kernels on which the largest sweep of Branin-Currin at capacity 64 spends the most time."""
    program, arguments, _ = _prepared(_Case(None, 2, *((32, 2) if quick else (64, _SEEDS[-1]))))
    state = jax.block_until_ready(program(*arguments))
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, create_perfetto_trace=True):
            jax.block_until_ready(program(state, arguments[1]))
        events = json.loads(gzip.decompress(next(Path(folder).rglob("perfetto_trace.json.gz")).read_bytes()))
    spent = collections.Counter[str]()
    for event in events["traceEvents"]:
        if "hlo_op" in (details := event.get("args", {})):
            spent[f"{event['name'][:60]} {details.get('name', '')[-60:]}".strip()] += event.get("dur", 0)
    shares = {name: round(own / spent.total(), 3) for name, own in spent.most_common(25)}
    print(json.dumps({"card": jax.devices()[0].device_kind, "kernels": len(spent), "profile": shares}), flush=True)
