"""Seeds on a mesh of virtual devices, in JAX's usual ways. Run as a script, this file is a process with two."""

import json
import subprocess
import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import mfosemo_jax as mf


def outcomes(run):
    """Each way is traced, which is where JAX checks how values are spread. One is also `run`."""
    opt, seeds = mf.optimizer(mf.problems.branin_currin(), capacity=8), PartitionSpec("seeds")
    mesh, keys = jax.make_mesh((2,), ("seeds",)), jax.random.split(jax.random.key(0), 2)

    @jax.vmap
    def work(state, key):
        state, infos = jax.lax.scan(opt.step, state, jax.random.split(key, 6))
        state, query = opt.ask(state, key)
        state = opt.tell(state, query, opt.problem.evaluate(query.x, query.fidelity))
        front = opt.recommend(state, key, size=4)
        return infos.x, infos.status, opt.history(state).valid.sum(), front.valid.sum()

    states = jax.vmap(opt.init)(keys)
    spread = jax.device_put((states, keys), NamedSharding(mesh, seeds))
    ways = [
        jax.jit(each).trace(*spread) for each in (jax.shard_map(work, mesh=mesh, in_specs=seeds, out_specs=seeds), work)
    ]
    with jax.set_mesh(mesh):
        ways.append(jax.jit(work).trace(jax.vmap(opt.init)(spread[1]), spread[1]))
    if not run:
        return [way.out_info[0].shape for way in ways]
    found = ways[1].lower().compile()(*spread)
    return states.design, [len(shard.data) for shard in found[0].addressable_shards], *found


def test_each_way_traces_and_each_device_steps_asks_tells_and_recommends_for_its_own_seed():
    design, shards, x, status, told, front = json.loads(subprocess.check_output([sys.executable, __file__, "run"]))
    assert shards == [1, 1] and told == [7, 7] and min(front) > 0 and not np.any(status)
    np.testing.assert_allclose(np.array(x)[:, :5], design, atol=1e-6)
    assert np.abs(np.subtract(x[0][5], x[1][5])).max() > 0


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)
    print(json.dumps(outcomes("run" in sys.argv), default=lambda array: np.asarray(array).tolist()))
