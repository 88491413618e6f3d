"""Sweep settings, problems and seeds in one compiled program: how much of a budget should go on cheap queries?

    python examples/sweep_settings.py --seeds 8 --budget 16 --plot sweep.png

The setting caps the share of the budget that goes on cheap queries, though the initial design is always evaluated. The
problems are Branin-Currin with cheap fidelities of several costs. Both are floats, so `vmap` can sweep them.
"""

import argparse
import dataclasses
import math

import jax
import numpy as np
from matplotlib import pyplot, ticker

import mfosemo_jax as mf

SHARES = np.array([0.0, 0.2, 0.4, 0.6])
CHEAP_COSTS = np.array([0.5, 0.25, 0.125])  # where the top fidelity costs 1

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--seeds", type=int, default=8, help="how many runs of each setting on each problem")
parser.add_argument("--budget", type=float, default=16, help="for each run; one full evaluation costs 2")
parser.add_argument("--plot", default="sweep.png", help="where to save the picture")
arguments = parser.parse_args()

branin_currin = mf.problems.branin_currin()
best = mf.pareto.hypervolume(mf.problems.true_front("branin-currin"), branin_currin.reference)
# Sizes must be static, so allow for a run of nothing but the cheapest queries. One that has ended evaluates no more.
steps = math.ceil(arguments.budget / (2 * CHEAP_COSTS.min()))


def regret(cheap_cost, share, seed):
    """The share of the true front's hypervolume that one run's measured designs miss."""
    objectives = [mf.Objective(each.name, costs=[cheap_cost, 1.0]) for each in branin_currin.objectives]
    problem = dataclasses.replace(branin_currin, objectives=objectives)
    opt = mf.optimizer(problem, capacity=steps, method=mf.Method(policy=(mf.policy.Measure(share=share),)))
    first, rest = jax.random.split(jax.random.key(seed))
    state, _ = jax.lax.scan(opt.step, opt.init(first, arguments.budget), jax.random.split(rest, steps))
    return 1 - opt.hypervolume(state) / best


grid = np.meshgrid(CHEAP_COSTS, SHARES, np.arange(arguments.seeds), indexing="ij")
regrets = np.reshape(jax.jit(jax.vmap(regret))(*map(np.ravel, grid)), grid[0].shape)

print(f"{regrets.size} runs. Median regret at the shares {', '.join(map(str, SHARES))}:")
figure, ax = pyplot.subplots(layout="constrained")
for cheap_cost, own in zip(CHEAP_COSTS, regrets, strict=True):
    low, median, high = np.percentile(own, [25, 50, 75], axis=1)
    print(f"  cheap cost {cheap_cost:<5}", *(f"{value:7.1%}" for value in median))
    ax.plot(SHARES, median, "o-", label=f"{cheap_cost:g} of the top's")
    ax.fill_between(SHARES, low, high, alpha=0.15)
ax.set(xlabel="Largest share of the budget for cheap queries", ylabel="Regret: median and middle half of the seeds")
ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
ax.legend(title="The cheap fidelity's cost")
figure.savefig(arguments.plot)
