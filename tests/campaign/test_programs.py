"""The lowered programs that `mfosemo ask` keeps on disk."""

import dataclasses
import os

import jax
import numpy as np
import optax
import pytest
from campaign_problems import BOWLS

import mfosemo_jax as mf
from mfosemo_jax._campaign import programs
from mfosemo_jax._optimizer import ask

KEY = jax.random.key(0)


@pytest.fixture
def cache(tmp_path):
    jax.block_until_ready(jax.jit(abs)(1))  # JAX settles on the shared directory for its own files at first use
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path / "mfosemo"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])


def test_a_program_is_reused_unless_it_is_damaged(cache):
    opt = mf.optimizer(BOWLS, capacity=64)
    state = opt.init(KEY)
    expected = ask.propose(opt._setup, state, KEY)[0].point

    def file_after_asking():
        assert (programs.choose(opt._setup, state, KEY)[0].point == expected).all()
        (path,) = cache.iterdir()
        return path, path.stat().st_ino

    path, first = file_after_asking()
    assert file_after_asking() == (path, first)
    path.write_bytes(path.read_bytes()[:-1])
    assert file_after_asking() != (path, first)


def test_a_programs_name_changes_with_anything_that_it_depends_on():
    def name(problem=BOWLS, capacity=64, **options):
        return programs._name(mf.optimizer(problem, **options)._setup, [np.zeros(capacity)])

    dearer = dataclasses.replace(BOWLS, objectives=[mf.Objective("near", [1, 20]), BOWLS.objectives[1]])
    tuned = mf.Method(policy=(mf.policy.Measure(share=0.3), *mf.Method().policy[1:]))
    names = [name(), name(acquisition="front"), name(samples=9), name(dearer), name(capacity=128), name(method=tuned)]
    with jax.threefry_partitionable(False):
        names.append(name())
    assert len(set(names)) == len(names) and name(method=mf.Method()) == names[0]


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (dataclasses.replace(BOWLS, feasible=lambda x: x[0] < 1), {}),
        (BOWLS, {"acquisition": lambda belief: belief.std}),
        (BOWLS, {"method": mf.Method(policy=lambda situation, decision: decision)}),
        (BOWLS, {"method": mf.Method(model=mf.models.GP(optimizer=optax.adam(0.1)))}),
    ],
)
def test_users_code_is_never_kept(problem, options):
    assert programs.can_keep(mf.optimizer(BOWLS)._setup) and not programs.can_keep(
        mf.optimizer(problem, **options)._setup
    )


@pytest.mark.thorough
def test_a_cache_that_cannot_be_written_only_costs_time(cache):
    cache.write_text("a file in the way")
    opt = mf.optimizer(BOWLS, capacity=64)
    assert programs.choose(opt._setup, opt.init(KEY), KEY)[0].status == mf.Status.OK
