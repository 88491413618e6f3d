"""Misuse raises before anything is compiled, with a message that names the cause."""

import dataclasses

import jax
import numpy as np
import pytest

import mfosemo_jax as mf

PROBLEM, KEY = mf.problems.branin_currin(), jax.random.key(0)
OPT = mf.optimizer(PROBLEM, capacity=64)


def changed(**fields):
    return mf.optimizer(dataclasses.replace(PROBLEM, **fields), capacity=64)


def objectives(count):
    return [mf.Objective(f"f{index}", [1, 2, 3]) for index in range(count)]


MISTAKES = {
    "reversed": lambda _: mf.Box([0, 1], [1, 0]),
    "finite": lambda _: mf.Box([0, 0], [1, np.inf]),
    "differ in length": lambda _: mf.Box([0, 0], [1]),
    "log": lambda _: mf.Real(0, 1, log=True),
    "costs of 'f' must be positive": lambda _: mf.Objective("f", [0, 1]),
    "cheapest fidelity up": lambda _: mf.Objective("f", [10, 1]),
    "needs a bound": lambda _: mf.Constraint("g"),
    "reference needs one value": lambda _: changed(reference=[1]),
    "costs must be the same": lambda _: changed(coupled=True, objectives=[mf.Objective("a"), *objectives(1)]),
    "acquisition.*'ehvi'": lambda _: mf.optimizer(PROBLEM, "ehvi"),
    "paper_optimizer.*'front'": lambda _: mf.paper_optimizer(PROBLEM, "front"),
    "kernel.*'rbf'": lambda _: mf.optimizer(PROBLEM, kernel="rbf"),
    "aim.*'observed'": lambda _: mf.optimizer(PROBLEM, aim="observed"),
    "cannot be combined with kernel=.*model=": lambda _: mf.optimizer(PROBLEM, kernel="matern52", method=mf.Method()),
    "cannot be combined with acquisition=": lambda _: mf.run(PROBLEM, 10, acquisition="tg", method=mf.Method()),
    "cannot be combined with paper=True": lambda _: mf.sweep(PROBLEM, 10, 2, paper=True, method=mf.Method()),
    "method must be a Method": lambda _: mf.optimizer(PROBLEM, method="paper"),
    r"not the class itself: write GP\(\)": lambda _: mf.Method(model=mf.models.GP),
    "model must have the method condition": lambda _: mf.Method(model=mf.models.Matern()),
    "Each policy must be a function": lambda _: mf.Method(policy=["measure"]),
    "stop must be a policy": lambda _: mf.run(PROBLEM, 10, stop=0.01),
    "callback must be a function": lambda _: mf.run(PROBLEM, 10, callback=True),
    "probabilities must lie between": lambda state: OPT.quantiles(state, [[0, 0]], [5, 95]),
    "noise holds standard errors": lambda state: OPT.observe(state, [0, 0], [0, 0], [1, 2], noise=[-1, 1]),
    "sampels": lambda _: mf.run(PROBLEM, 10, sampels=3),
    "confirm is a share": lambda _: mf.optimizer(PROBLEM, confirm=2),
    "capacity must hold the initial design": lambda _: mf.optimizer(PROBLEM, capacity=3),
    "a full evaluation, which costs 2": lambda _: mf.run(PROBLEM, 1.9),
    "pay for a full evaluation": lambda _: OPT.init(KEY, budget=1),
    "one random key": lambda state: OPT.step(state, 0),
    "batch of states": lambda state: OPT.step(jax.tree.map(lambda leaf: leaf[None], state), KEY),
    r"xs must have shape \(n, 2\)": lambda state: OPT.predict(state, np.zeros((4, 3))),
    r"y must have shape \(2,\)": lambda state: OPT.observe(state, [0, 0], [0, 0], [1, 2, 3]),
    "fidelity of 'currin' must be from 0 to 1": lambda state: OPT.observe(state, [0, 0], [0, 2], [1, 2]),
    "x must be finite": lambda state: OPT.observe(state, [0, np.nan], [0, 0], [1, 2]),
    "cost must be finite": lambda state: OPT.observe(state, [0, 0], [0, 0], [1, 2], cost=-1),
    "query must come from ask": lambda state: OPT.tell(state, [0, 0], [1, 2]),
    "step needs Problem": lambda state: changed(evaluate=None).step(state, KEY),
    "result of evaluate must have shape": lambda state: changed(evaluate=lambda x, _: x[0]).step(state, KEY),
    "written with jax.numpy": lambda state: changed(evaluate=lambda x, _: np.sin(x)).step(state, KEY),
    "feasible must return one boolean": lambda _: changed(feasible=lambda x: x > 0),
    "acquisition must return shape": lambda state: mf.optimizer(PROBLEM, lambda b: b.top_std).ask(state, KEY),
    "Too many inputs": lambda _: mf.Box([0] * 257, [1] * 257),
    "Too many objectives": lambda _: mf.Problem(PROBLEM.space, objectives(33)),
    "Too many fidelities": lambda _: mf.Objective("f", range(1, 18)),
    "Too many evaluations": lambda state: OPT.grow(state, 10**9),
    "Too many kernel entries": lambda _: mf.paper_optimizer(mf.Problem(PROBLEM.space, objectives(30)), capacity=8000),
}


@pytest.mark.parametrize("cause", MISTAKES)
def test_the_message_names_the_cause(cause):
    state = OPT.init(KEY)
    with pytest.raises((ValueError, TypeError), match=cause):
        MISTAKES[cause](state)
