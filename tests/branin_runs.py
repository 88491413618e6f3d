"""Runs of the pure functions on Branin-Currin, and their scores, for the tests and the benchmark's checks."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import mfosemo_jax as mf

PROBLEM = mf.problems.branin_currin()
TRUE_HYPERVOLUME = 59.406  # of a dense search on the true functions
KEYS = jax.random.split(jax.random.key(0), 100)


def default(**options):
    return mf.optimizer(PROBLEM, capacity=64, **options)


def steps(opt, state, keys=KEYS):
    infos = []
    for key in keys:
        state, info = opt.step(state, key)
        infos.append(info)
        if len(infos) > 1 and infos[-2].status >= mf.Status.FULL:
            break
    return state, jax.tree.map(lambda *leaves: np.stack(leaves), *infos)


def missed(x):
    values = jax.vmap(PROBLEM.evaluate, (0, None))(x, jnp.ones(2, int))
    return 1 - mf.pareto.hypervolume(values, PROBLEM.reference) / TRUE_HYPERVOLUME


def missed_on_a_grid(opt, state):
    """Cheaper to compile than `recommend`. The grid itself misses 0.7%."""
    grid = np.stack(np.meshgrid(np.linspace(0, 1, 800), np.linspace(0, 1, 40)), axis=-1).reshape(-1, 2)
    mean = np.asarray(opt.predict(state, grid).mean)
    order = np.lexsort(mean.T[::-1])
    return missed(grid[order[mean[order, 1] == np.minimum.accumulate(mean[order, 1])]])


def run(opt, budget=np.inf, count=40, state=None):
    """Through ask and tell, whose compiled code problems share if they differ in `evaluate` alone."""
    state, statuses = opt.init(KEYS[0], budget) if state is None else state, []
    for key in KEYS[:count]:
        state, query = opt.ask(state, key)
        state = opt.tell(state, query, opt.problem.evaluate(query.x, query.fidelity))
        statuses.append(int(query.status))
    history = jax.device_get(opt.history(state))
    return state, jax.tree.map(lambda leaf: leaf[history.valid], history), statuses


def like_branin_currin(evaluate):
    return mf.optimizer(dataclasses.replace(PROBLEM, evaluate=evaluate), capacity=64)
