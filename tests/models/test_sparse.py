"""The sparse model, with the exact GP as its oracle."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mfosemo_jax import models

ROWS, EXACT, SPARSE = 600, models.GP(), models.SparseGP(inducing=64)
RNG = np.random.default_rng(0)
ALONG = np.linspace(0.05, 0.95, 24)
FRONT = np.column_stack([ALONG, 0.3 + 0.2 * ALONG])


def truth(x):
    return np.sin(5 * x[:, 0]) * np.cos(3 * x[:, 1]) + x[:, 1]


def data_at(x, level, noise=0.0, **options):
    y = truth(x) + (level == 0) * 0.3 * np.sin(2 * x[:, 0]) + noise * np.random.default_rng(1).normal(size=len(x))
    options = {"pending": np.zeros(len(x), bool)} | options
    return models.Data(x, level, 40 + 7 * y, 2, noise=7 * noise, **options)


@functools.partial(jax.jit, static_argnums=0)
def analyse(model, data):
    posterior, probes = model.condition(model.init(data), data), jnp.asarray(FRONT)
    return {
        "moments": posterior.moments(probes, probes[:3]),
        "left out": [jnp.where(data.mask, column, 0) for column in posterior.leave_one_out()],
        "likelihood": posterior.log_likelihood(),
        "noise": posterior.noise_variance(),
        "paths": posterior.sample_paths(jax.random.key(0), 400)(data.x[:8]),
        "at rows": posterior.predict(data.x),
    }


def assert_equivalent(data, tolerance):
    found, expected = jax.device_get([analyse(model, data) for model in (SPARSE, EXACT)])
    drawn, _ = found.pop("paths"), expected.pop("paths")
    for new, old in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(new, old, atol=tolerance * (np.ptp(old) or abs(old)))
    return drawn, expected


def test_it_is_exact_while_the_rows_in_use_fit_and_pending_ones_only_shrink_the_variance():
    x, level, row = RNG.random((ROWS, 2)), (np.arange(ROWS) % 50 == 0) * 1, np.arange(ROWS)
    x[1:13] = FRONT[::2]
    told = data_at(x, level, 0.02, mask=(row % 25 == 0))
    waiting = told.replace(pending=jnp.asarray((row > 0) & (row < 13)))
    assert_equivalent(waiting, 3e-3)
    before, after = (analyse(SPARSE, data)["moments"] for data in (told, waiting))
    np.testing.assert_allclose(after.mean, before.mean, atol=1e-2)
    assert np.median(after.variance[0] / before.variance[0]) < 0.3


def test_it_is_exact_on_any_number_of_noisy_repeats_of_a_few_designs():
    design = np.arange(ROWS) % 40
    data = data_at(RNG.random((40, 2))[design], (design < 8) * 1, 0.2)
    drawn, expected = assert_equivalent(data, 1e-2)
    mean, std = (column[:8] for column in expected["at rows"])
    assert np.all(std < 0.3 * 7 * 0.2)  # only all fifteen repeats together give this
    np.testing.assert_allclose(drawn.std(axis=0), std, rtol=0.15)
    assert np.all(np.abs(drawn.mean(axis=0) - mean) < 0.2 * std)


def test_it_is_exact_on_repeats_between_the_rungs_of_a_range():
    design, x = np.arange(ROWS) % 40, RNG.random((40, 2))
    position = np.minimum(np.linspace(0, 1.2, 40), 1)[design]
    y = truth(x[design]) + 0.5 * (1 - position) + 0.2 * RNG.normal(size=ROWS)
    level = np.where(position == 1, 2, position > 0.25)
    assert_equivalent(models.Data(x[design], level, y, 3, noise=0.2, rungs=[0, 0.5, 1], position=position), 1e-2)


def piled_up(rows):
    """A tenth of the designs fill the square, and the others crowd around a curve. Every 30th is costly."""
    x = np.random.default_rng(2).random((rows, 2))
    near = np.arange(rows) >= rows // 10
    x[near, 1] = 0.3 + 0.2 * x[near, 0] + 0.01 * (x[near, 1] - 0.5)
    return x, ((np.arange(rows) % 30 == 0) & (np.arange(rows) < 900)) * 1


def test_it_keeps_costly_values_and_is_precise_where_cheap_ones_pile_up():
    x, level = piled_up(ROWS)
    data = data_at(x, level)
    found, expected = jax.device_get([analyse(model, data) for model in (SPARSE, EXACT)])
    np.testing.assert_allclose(found["at rows"][0][level == 1], data.y[level == 1], atol=0.02)
    np.testing.assert_allclose(found["moments"].mean, expected["moments"].mean, atol=0.01 * np.ptp(data.y))
    error, std = np.abs(found["left out"][0] - data.y), found["left out"][1]
    assert np.median(error) < 0.002 * np.ptp(data.y) and np.mean(error < 2 * std) > 0.9


@pytest.mark.parametrize("levels", [1, 2])
def test_a_fit_to_20000_crowded_rows_is_precise_and_honest(dtype, levels):
    x, level = piled_up(20_000)
    data = models.Data(x, level * (levels - 1), truth(x) + (levels - 1) * (level == 0) * 0.3 * x[:, 0], levels)
    model = models.SparseGP(inducing=192)

    @jax.jit
    def predict(data):
        posterior = model.condition(model.fit(model.init(data), data), data)
        return *posterior.predict(FRONT), posterior.noise_variance()[-1]

    mean, std, noise = predict(data)
    error = np.abs(mean - truth(FRONT))
    assert mean.dtype == dtype and error.max() < 2e-3 and std.max() < 0.02
    rounding = np.sqrt(noise) if dtype == "float32" else 0  # averaging does not remove it from so long a sum
    assert np.all(error < 3 * std + rounding)


def test_a_short_buffer_gets_the_exact_program_and_parameters_are_shared():
    def program(model, rows):
        data = data_at(*piled_up(rows))
        return str(jax.make_jaxpr(lambda params: model.condition(params, data).predict(FRONT))(EXACT.init(data)))

    assert program(SPARSE, 64) == program(EXACT, 64)
    assert program(SPARSE, 65) != program(EXACT, 65)
    with pytest.raises(ValueError, match="inducing must be at least 1"):
        models.SparseGP(inducing=0)
