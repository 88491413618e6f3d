"""The choice of a fidelity vector, against brute force."""

import itertools

import jax
import numpy as np
import pytest

import mfosemo_jax as mf


def buying_of(problem):
    return mf.optimizer(problem)._setup.spec.buying


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("levels", [(2, 2), (1, 3, 2), (3,) * 6, (4, 1, 3, 2, 4, 3, 2)], ids=str)
def test_the_chosen_vector_equals_brute_force(levels, normalize, dtype):
    rng = np.random.default_rng(0)
    costs = [np.sort(rng.uniform(0.1, 10, count)) for count in levels]
    objectives = [mf.Objective(f"f{index}", list(each)) for index, each in enumerate(costs)]
    fidelities = buying_of(mf.Problem(mf.Box([0], [1]), objectives, normalize_costs=normalize))
    gains = rng.exponential(size=(*fidelities.costs.shape, 40)) ** 2
    ratio, chosen = jax.jit(fidelities.best)(gains, fidelities.exists, np.inf, fidelities.costs[:, :, None])

    vectors = list(itertools.product(*map(range, levels)))
    price = [sum(c[m] / (c[-1] if normalize else 1) for c, m in zip(costs, v, strict=True)) for v in vectors]
    table = np.array([gains[np.arange(len(levels)), v].sum(axis=0) / p for v, p in zip(vectors, price, strict=True)])
    np.testing.assert_array_equal(chosen, np.array(vectors)[table.argmax(axis=0)])
    np.testing.assert_allclose(ratio, table.max(axis=0), rtol=1e-5)

    limit = np.quantile(price, 0.2) + 1e-3
    ratio, chosen = jax.jit(fidelities.best)(gains, fidelities.exists, limit, fidelities.costs[:, :, None])
    affordable = np.where(np.array(price)[:, None] <= limit, table, 0)
    np.testing.assert_array_equal(chosen, np.array(vectors)[affordable.argmax(axis=0)])
    np.testing.assert_allclose(ratio, affordable.max(axis=0), rtol=1e-5)

    prices = rng.uniform(0.1, 10, gains.shape)
    table = np.array(
        [gains[np.arange(len(levels)), v].sum(0) / prices[np.arange(len(levels)), v].sum(0) for v in vectors]
    )
    ratio, _ = jax.jit(fidelities.best)(gains, fidelities.exists, np.inf, prices)
    np.testing.assert_allclose(ratio, table.max(axis=0), rtol=1e-5)


@pytest.mark.parametrize("limit", [np.inf, 2.5, 0.5])
def test_with_skipping_the_best_vector_and_every_ratio_equal_brute_force(limit):
    costs = [[1, 4], [2], [1.5, 3, 9]]
    objectives = [mf.Objective(f"f{index}", each) for index, each in enumerate(costs)]
    fidelities = buying_of(mf.Problem(mf.Box([0], [1]), objectives, normalize_costs=False, decoupled=True))
    gains = np.random.default_rng(0).exponential(size=(3, 3, 40)).astype(np.float32) ** 2
    vectors = list(itertools.product(*([mf.SKIP, *range(len(each))] for each in costs)))[1:]
    bought = [[(output, level) for output, level in enumerate(vector) if level != mf.SKIP] for vector in vectors]
    price = np.array([sum(costs[output][level] for output, level in cells) for cells in bought])
    table = np.array([sum(gains[cell] for cell in cells) for cells in bought]) / price[:, None]

    np.testing.assert_array_equal(fidelities.vectors, vectors)
    np.testing.assert_allclose(fidelities.declared(fidelities.vectors), price)
    np.testing.assert_allclose(fidelities.ratios(gains, fidelities.costs[:, :, None]), table, rtol=1e-5)
    ratio, chosen = jax.jit(fidelities.best)(gains, fidelities.exists, limit, fidelities.costs[:, :, None])
    affordable = np.where(price[:, None] <= limit, table, 0)
    np.testing.assert_allclose(ratio, affordable.max(axis=0), rtol=1e-5)
    assert limit < 1 or np.array_equal(chosen, np.array(vectors)[affordable.argmax(axis=0)])
