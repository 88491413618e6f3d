"""The compiled functions lower for CUDA and TPU, with no host callback, no float64 and only exact products."""

import re

import jax
import jax.numpy as jnp
import pytest

import mfosemo_jax as mf
from mfosemo_jax._optimizer import predict

KEY = jax.random.key(0)


def check(function, opt):
    leaves, structure = jax.tree.flatten(jax.eval_shape(opt.init, KEY))
    flat = jax.jit(lambda leaves, key: jax.tree.leaves(function(structure.unflatten(leaves), key)))
    text = jax.export.export(flat, platforms=["cuda", "tpu"])(leaves, KEY).mlir_module()
    code = "\n".join(line.partition(" loc(")[0] for line in text.splitlines() if not line.startswith("#loc"))
    products = re.findall(r"stablehlo\.dot_general.*", code)
    assert len(products) > 20 and all("HIGHEST, HIGHEST" in product for product in products)
    assert "callback" not in code and "lapack" not in code and not re.search(r"[<x]f64", code)


@pytest.mark.parametrize("factory", [mf.optimizer, mf.paper_optimizer])
def test_the_presets_step(factory):
    opt = factory(mf.problems.branin_currin(), capacity=64)
    check(opt.step, opt)


def test_the_gradient_of_the_loss_keeps_the_highest_precision():
    model, data = mf.models.GP(), mf.models.Data(jnp.zeros((8, 2)), jnp.arange(8) % 2, jnp.zeros(8), 2)
    for function in (model.loss, model.log_likelihood):
        text = jax.jit(jax.grad(function)).lower(model.init(data), data).as_text()
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert len(products) > 5 and all("HIGHEST, HIGHEST" in product for product in products)


def test_no_loop_of_the_step_has_an_unknown_length():
    opt = mf.optimizer(mf.problems.branin_currin(), capacity=64)
    text = str(jax.make_jaxpr(opt.step)(jax.eval_shape(opt.init, KEY), KEY))
    assert "scan[" in text and "while[" not in text


@pytest.mark.parametrize(("name", "modelled"), [("sobol", False), ("ehvi", True)])
def test_the_sobol_baseline_traces_no_model(name, modelled):
    opt = mf.optimizer(mf.problems.branin_currin(), capacity=64, method=mf.Method.baseline(name))
    assert ("cholesky" in str(jax.make_jaxpr(opt.step)(jax.eval_shape(opt.init, KEY), KEY))) == modelled


def with_every_feature():
    def evaluate(x, fidelity):
        values = jnp.stack([x["rate"], x["share"], x["rest"]])
        return jax.lax.cond(fidelity[0] > 20, lambda: values, lambda: 2 * values)

    space = mf.Space(
        kind=mf.Choice(["a", "b"]),
        depth=mf.Integer(1, 9, when={"kind": "b"}),
        rate=mf.Real(1e-3, 1, log=True),
        share=mf.Real(0, 1),
        rest=mf.Real(0, 1, step=0.1),
    )
    problem = mf.Problem(
        space,
        [mf.Objective("f", mf.FidelityRange(16, 256, costs=(1, 256), log=True)), mf.Objective("g", noise="learn")],
        evaluate,
        constraints=[mf.Constraint("c", [1, 2, 4], upper=0.5)],
        linear=[mf.Linear({"share": 1, "rest": 1}, upper=1)],
        feasible=lambda x: x["rate"] < 0.9,
        decoupled=True,
    )
    policy = (*mf.Method().policy, mf.policy.Confirm(0.2), mf.policy.Stall())
    return mf.optimizer(problem, capacity=1024, method=mf.Method(policy=policy))


def test_a_step_with_the_sparse_model_and_every_feature():
    opt = with_every_feature()
    check(opt.step, opt)


def test_reading_that_model_and_stepping_many_seeds():
    opt = with_every_feature()

    def everything(state, key):
        front = opt.recommend(state, key)
        many = jax.vmap(opt.step, (None, 0))(state, jax.random.split(key))
        return (
            front,
            opt.quantiles(state, front.x, [0.05]),
            opt._setup.jitted(predict.assess)(*opt._updated(state)),
            many,
        )

    check(everything, opt)
