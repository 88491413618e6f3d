"""Seeds on a mesh of virtual devices, in JAX's usual ways. Run as a script, this file is a process with two."""

import json
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import mfosemo_jax as mf

WAYS = ("shard_map", "default axes", "set_mesh")


def outcomes():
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
    found = {"shard_map": jax.jit(jax.shard_map(work, mesh=mesh, in_specs=seeds, out_specs=seeds))(*spread)}
    found["default axes"] = jax.jit(work)(*spread)
    with jax.set_mesh(mesh):
        found["set_mesh"] = jax.jit(work)(jax.vmap(opt.init)(spread[1]), spread[1])
    shards = {way: [len(shard.data) for shard in own[0].addressable_shards] for way, own in found.items()}
    return {"design": states.design, "shards": shards} | found


@pytest.fixture(scope="module")
def found():
    return json.loads(subprocess.run([sys.executable, __file__], check=True, stdout=subprocess.PIPE).stdout)


def test_each_device_steps_asks_tells_and_recommends_for_its_own_seed(found):
    for way in WAYS:
        x, status, told, front = found[way]
        assert found["shards"][way] == [1, 1] and told == [7, 7] and min(front) > 0 and not np.any(status), way
        np.testing.assert_allclose(np.array(x)[:, :5], found["design"], atol=1e-6)
        assert np.abs(np.subtract(x[0][5], x[1][5])).max() > 0


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)
    print(json.dumps(outcomes(), default=lambda array: np.asarray(array).tolist()))
