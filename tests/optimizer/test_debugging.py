"""The step under JAX's debugging modes, and with its checkpoints."""

import gc
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mfosemo_jax as mf

PROBLEM = mf.problems.branin_currin()


def run(opt, count):
    state = opt.init(jax.random.key(0), 20)
    for number in range(count):
        state, info = opt.step(state, jax.random.key(number + 1))
    return state, info


@pytest.mark.parametrize("make", [mf.optimizer, mf.paper_optimizer])
def test_the_step_promotes_nothing_leaks_nothing_and_uses_no_key_twice(make, dtype):
    from jax.experimental.key_reuse._core import check_key_reuse_jaxpr

    gc.freeze()  # the check for leaks collects garbage after every trace
    with jax.numpy_dtype_promotion("strict"), jax.checking_leaks(), jax.debug_key_reuse(True):
        opt = make(PROBLEM, capacity=24)
        traced = jax.make_jaxpr(opt.step)(jax.eval_shape(opt.init, jax.random.key(0)), jax.random.key(1))
        check_key_reuse_jaxpr(traced.jaxpr)
    assert {value.dtype for value in traced.out_avals if jnp.issubdtype(value.dtype, jnp.floating)} == {np.dtype(dtype)}


def test_a_sound_run_has_no_nan():
    with jax.debug_nans(True):
        assert run(mf.optimizer(PROBLEM, capacity=64), 10)[1].status == mf.Status.OK


def test_a_nan_in_a_users_rule_is_found_at_its_line():
    def careless(belief):
        return jnp.log(-belief.std)

    # JAX finds the line by running the step again one operation at a time, so its loops are kept short here.
    model, search = mf.models.GP(steps_per_query=1), mf.acquisition.Search(generations=1)
    method = mf.Method(acquisition=careless, model=model, screen=None, search=search)
    with jax.debug_nans(True), pytest.raises(FloatingPointError) as caught:
        run(mf.optimizer(PROBLEM, capacity=8, method=method), 7)
    assert "careless" in [frame.name for frame in traceback.extract_tb(caught.tb)]


@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::DeprecationWarning:orbax")
def test_a_state_restored_by_orbax_does_not_compile_again(tmp_path):
    orbax = pytest.importorskip("orbax.checkpoint")
    opt = mf.optimizer(PROBLEM, capacity=64)
    state, _ = run(opt, 8)
    with orbax.StandardCheckpointer() as checkpoints:
        checkpoints.save(tmp_path / "state", state)
        checkpoints.wait_until_finished()
        restored = checkpoints.restore(tmp_path / "state", state)
    key = jax.random.key(9)
    expected, events = opt.step(state, key)[1], []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
    found = opt.step(restored, key)[1]
    assert not [event for event in events if "compile" in event]
    np.testing.assert_array_equal(found.x, expected.x)
