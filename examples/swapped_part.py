"""The paper's method with two parts swapped: the default's solver and search, for NSGA-II and the fixed points."""

import argparse
import dataclasses

import jax

import mfosemo_jax as mf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=40)
parser.add_argument("--seed", type=int, default=0)
options = parser.parse_args()

problem = mf.problems.branin_currin()
method = dataclasses.replace(mf.Method.paper("ni"), solver=mf.Method().solver, search=mf.Method().search)
opt = mf.optimizer(problem, capacity=max(64, options.steps), method=method)

first, *keys = jax.random.split(jax.random.key(options.seed), 1 + options.steps)
state = opt.init(first)
for key in keys:
    state, _ = opt.step(state, key)

history, learned = opt.history(state), opt.diagnostics(state)
print(opt.method.solver)
print(f"Lowest values: {history.y[history.valid].min(axis=0)}, for a cost of {history.cost.sum():.1f}")
print(f"Last gain per cost: {learned.gain:.3g}")
