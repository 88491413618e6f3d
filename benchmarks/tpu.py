"""Compile the steps for a TPU v5e, and count their kernels. Start it with `.ci/tpu`, which takes its network away."""

import functools
import socket
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec, SingleDeviceSharding

import mfosemo_jax as mf
from mfosemo_jax._sweep import api

MOST_KERNELS = 1000
_KEY, _SEEDS = jax.random.key(0), 8


def _placed(tree: Any, sharding: Any, *batch: int) -> Any:
    shapes = jax.eval_shape(lambda: tree)
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((*batch, *leaf.shape), leaf.dtype, sharding=sharding), shapes)


def _step(opt: mf.Optimizer, chips: list[Any], *batch: int) -> Any:
    given = _placed((opt.init(_KEY), _KEY), SingleDeviceSharding(chips[0]), *batch)
    return jax.jit(jax.vmap(opt.step) if batch else opt.step).lower(*given)


def _sweep(opt: mf.Optimizer, chips: list[Any]) -> Any:
    mesh, setup = Mesh(np.array(chips), ("seeds",)), opt._setup
    run = api._Run(np.uint32(0), opt.init(_KEY), np.int32(0), np.False_)
    common = _placed((setup.numbers(), None), NamedSharding(mesh, PartitionSpec()))
    rounds = api.program_for(setup.structure.bound(api._advance, opt._simulator(_KEY, None)), mesh)
    return rounds.lower(common, _placed(run, NamedSharding(mesh, PartitionSpec("seeds")), _SEEDS))


def main() -> None:
    """Print each program's size. Fail if one does not compile, or if the default step has too many kernels."""
    if any(name != "lo" for _, name in socket.if_nameindex()):
        sys.exit("This must run without a network. Start it with .ci/tpu.")
    chips, problem = topologies.get_topology_desc("v5e:2x2", platform="tpu").devices, mf.problems.branin_currin()
    default, paper = mf.optimizer(problem, capacity=64), mf.paper_optimizer(problem, capacity=64)
    programs: dict[str, Callable[[], Any]] = {
        "default": functools.partial(_step, default, chips),
        "paper": functools.partial(_step, paper, chips),
        "default-vmap": functools.partial(_step, default, chips, _SEEDS),
        "paper-vmap": functools.partial(_step, paper, chips, _SEEDS),
        "sweep": functools.partial(_sweep, default, chips),
    }
    for name in sys.argv[1:] or programs:
        began, compiled = time.perf_counter(), programs[name]().compile()
        kernels, loops = (compiled.as_text().count(f" {kind}(") for kind in ("fusion", "while"))
        megabytes, seconds = compiled.memory_analysis().temp_size_in_bytes / 2**20, time.perf_counter() - began
        print(f"{name}: {kernels} fused kernels, {loops} loops, {megabytes:.0f} MB of temporaries ({seconds:.0f} s)")
        if name == "default" and kernels > MOST_KERNELS:
            sys.exit(f"The default step may have at most {MOST_KERNELS} fused kernels.")


if __name__ == "__main__":
    main()
