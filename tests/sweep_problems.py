"""Random search in place of the optimiser's choice. It compiles at once, and its designs reveal their keys."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import mfosemo_jax as mf
from mfosemo_jax._optimizer import step
from mfosemo_jax._optimizer.state import Choice

STUCK = 7  # this seed finds nothing feasible after two evaluations


CALLS = []  # the width and the capacity of each step


def _note(used):
    CALLS.append(used.shape)
    return np.zeros(used.shape[:-1], np.int32)


def _random_choice(method, spec, state, fitted, key, held):
    number, seed = jax.random.key_data(key)
    point = jax.random.uniform(key, (spec.domain.encoding.dimension,), jnp.float32).astype(state.budget.dtype)
    fidelity = jnp.where(point[0] > 0.9, spec.scheme.top, 0)
    cost = spec.scheme.cost(fidelity)
    status = jnp.select(
        [cost > state.remaining, state.rows.used.all(), (seed == STUCK) & (number > 2)],
        [mf.Status.BUDGET_SPENT.value, mf.Status.FULL.value, mf.Status.INFEASIBLE.value],
        jnp.where((seed == STUCK) & (number == 1), mf.Status.FALLBACK.value, mf.Status.OK.value),
    )
    status += jax.pure_callback(_note, np.int32(0), state.rows.used, vmap_method="expand_dims")
    return state, Choice(point, fidelity, status.astype(jnp.int32), np.int32(mf.policy.Reason.EXPLORE))


def random_search():
    return mock.patch.multiple(step, update=lambda method, spec, state: (state, None), propose=_random_choice)


def random_sweep(*arguments, **options):
    with random_search():
        return mf.sweep(*arguments, **options)


def _plane(x, fidelity):
    return x + fidelity


# Never given to the real step, whose compiled programs would otherwise be confused with those of random search.
PLANE = mf.Problem(mf.Box([0, 0], [1, 1]), [mf.Objective("a", [1, 10]), mf.Objective("b", [1, 10])], _plane, name="p")


@jax.jit
def _draw(words):
    return jax.random.uniform(jax.random.wrap_key_data(words, impl="threefry2x32"), (2,), jnp.float32)


def expected_designs(seed, budget):
    """What random search on `PLANE` buys, with costs counted exactly, in tenths."""
    designs, tenths = [], 0
    while True:
        x = np.asarray(_draw(np.array([len(designs) + 1, seed], np.uint32)))
        tenths += 20 if x[0] > 0.9 else 2
        if tenths / 10 > budget:
            return designs
        designs.append(x.tolist())


def designs(result):
    return [trial.x.tolist() for trial in result.trials]
