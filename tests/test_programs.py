"""The lowered programs that `mfosemo ask` keeps on disk."""

import dataclasses
import os

import jax
import pytest
from campaign_problems import BOWLS

import mfosemo_jax as mf
from mfosemo_jax._campaign import programs
from mfosemo_jax._optimizer import ask

KEY = jax.random.key(0)


class Traced(Exception):
    pass


def forbid_tracing(monkeypatch):
    def refuse(*_):
        raise Traced

    monkeypatch.setattr(ask, "choose", refuse)


@pytest.fixture
def cache(tmp_path):
    jax.block_until_ready(jax.jit(abs)(1))  # JAX settles on the shared directory for its own files at first use
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path / "mfosemo"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])


def test_a_program_is_reused_until_anything_that_it_depends_on_changes(cache, monkeypatch):
    opt = mf.optimizer(BOWLS, capacity=64)
    plan, state = opt._plan, opt.init(KEY)
    expected = ask.choose(plan, state, KEY)[0].unit
    assert (programs.choose(plan, state, KEY)[0].unit == expected).all()
    forbid_tracing(monkeypatch)
    assert (programs.choose(plan, state, KEY)[0].unit == expected).all()

    dearer = [mf.Objective("near", [1, 20]), BOWLS.objectives[1]]
    others = [
        mf.optimizer(BOWLS, "front"),
        mf.optimizer(BOWLS, samples=9),
        mf.optimizer(BOWLS, lambda belief: belief.std),
        mf.optimizer(dataclasses.replace(BOWLS, objectives=dearer)),
        mf.optimizer(dataclasses.replace(BOWLS, feasible=lambda x: x[0] < 1)),
    ]
    for other, given in [*((other._plan, state) for other in others), (plan, opt.grow(state, 128))]:
        with pytest.raises(Traced):
            programs.choose(other, given, KEY)
    with jax.threefry_partitionable(False), pytest.raises(Traced):
        programs.choose(plan, state, KEY)

    (path,) = cache.iterdir()
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(Traced):
        programs.choose(plan, state, KEY)


def test_a_cache_that_cannot_be_written_only_costs_time(cache):
    cache.write_text("a file in the way")
    opt = mf.optimizer(BOWLS, capacity=64)
    assert programs.choose(opt._plan, opt.init(KEY), KEY)[0].status == mf.Status.OK
