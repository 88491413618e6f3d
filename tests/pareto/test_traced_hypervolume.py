"""Hypervolume under jit and vmap, against moocore."""

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

from mfosemo_jax import pareto


def awkward_sets(objectives, sets=100, rows=70):
    """Sets with ties, repeats, rows of NaN and infinity, and points on and beyond the reference, which is 1."""
    rng = np.random.default_rng(objectives)
    y = rng.uniform(0, 1.2, (sets, rows, objectives))
    y[::2] = np.round(4 * y[::2]) / 4
    y[rng.random((sets, rows)) < rng.random((sets, 1))] = np.nan
    y[rng.random(y.shape) < 0.02], y[rng.random(y.shape) < 0.02], y[0] = np.nan, -np.inf, np.nan
    return y.astype(np.float32).astype(float)


def exact(y):
    inside = y[np.all((y < 1) & np.isfinite(y), axis=1)]
    return moocore.hypervolume(inside, ref=np.ones(y.shape[1])) if len(inside) else 0.0


@pytest.mark.parametrize("objectives", [1, 2, 3])
def test_it_is_exact_in_up_to_three_objectives(objectives, dtype):
    y, maximize = awkward_sets(objectives), [True, False, True][:objectives]
    unit = np.where(maximize, -8.0, 0.5)
    found = jax.jit(jax.vmap(lambda y, corner: pareto.hypervolume(y, corner, maximize), (0, None)))(unit * y, unit)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, abs(unit.prod()) * np.array([*map(exact, y)]), 20 * np.finfo(dtype).eps)


@pytest.mark.parametrize(("objectives", "error"), [(4, 0.005), (6, 0.02), (8, 0.05)])
def test_the_estimate_in_more_objectives_is_within_its_stated_error(objectives, error):
    y, unit = awkward_sets(objectives, sets=12, rows=40), 10.0 ** np.arange(objectives) / 100
    sphere = np.abs(np.random.default_rng(0).normal(size=y[:4].shape))
    y[1:5] = sphere / np.linalg.norm(sphere, axis=2, keepdims=True) / 1.1
    found = jax.jit(lambda sets: jax.lax.map(lambda y: pareto.hypervolume(y, unit), sets))(unit * y)
    np.testing.assert_allclose(found, unit.prod() * np.array([*map(exact, y)]), error)


def test_no_rows_have_no_volume_and_a_wrong_shape_is_named():
    assert jax.jit(pareto.hypervolume)(jnp.zeros((0, 3)), jnp.ones(3)) == 0
    with pytest.raises(ValueError, match=r"shape \(points, 3\)"):
        jax.jit(pareto.hypervolume)(jnp.zeros((5, 2)), jnp.ones(3))
