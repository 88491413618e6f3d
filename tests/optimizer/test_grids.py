"""Fidelities with several knobs."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mfosemo_jax as mf

KEYS = jax.random.split(jax.random.key(0), 12)


def price(mesh, steps):
    return mesh**2 * steps


GRID = mf.FidelityGrid(price, mesh=[4, 8, 16], steps=[10, 40, 160])


def values(x, mesh, steps):
    """The mesh makes a large error, and the steps hardly any."""
    truth = jnp.stack([jnp.sum((x - 0.2) ** 2), jnp.sum((x - 0.8) ** 2)])
    return truth + jnp.log(16 / mesh) * jnp.sin(5 * x) / 3 + jnp.log(160 / steps) * x[::-1] / 500


def simulate(x, fidelity):
    return values(x, GRID.values("mesh")[fidelity[0]], GRID.values("steps")[fidelity[0]])


PROBLEM = mf.Problem(
    mf.Box([0, 0], [1, 1]), [mf.Objective(name, GRID) for name in "ab"], simulate, [1, 1], coupled=True
)


@functools.cache
def optimizer():
    return mf.optimizer(PROBLEM, capacity=64)


def test_settings_rise_in_cost_whatever_the_order_of_the_knobs_and_of_their_cheap_values():
    assert mf.FidelityGrid(price, steps=np.array([40, 10, 160]), mesh=(8, 4, 16)) == GRID
    assert GRID.settings[-1] == {"mesh": 16, "steps": 160} and len(GRID.settings) == 9
    assert list(GRID.costs) == sorted(GRID.costs) == [price(**setting) for setting in GRID.settings]
    assert PROBLEM.cost({"steps": 40, "mesh": 8}) == pytest.approx(1 / 16)


@pytest.mark.parametrize(
    ("knobs", "said"),
    [
        ({"mesh": [16, 4], "steps": [1]}, "End each knob's list with the truth"),
        ({"mesh": [4, 4], "steps": [1]}, "distinct"),
        ({"mesh": range(1, 10), "steps": range(1, 10)}, "81, and the limit is 64"),
        ({"mesh": 4, "steps": [1]}, "must be a list"),
        ({"mesh": [0, 4], "steps": [1]}, "mesh=0, steps=1 must be positive"),
    ],
)
def test_a_wrong_grid_says_what_to_change(knobs, said):
    with pytest.raises((TypeError, ValueError), match=said):
        mf.FidelityGrid(price, **knobs)


def test_the_errors_covariance_is_a_product_over_the_knobs_in_any_order():
    covariance, share, t = mf.models.Autoregressive(), np.array([0.7, 0.2]), GRID.places
    product = np.prod(1 - share + share * np.minimum(t[:, None], t[None]), axis=2)
    for order in ([0, 1], [1, 0]):
        data = mf.models.Data(np.zeros((1, 2)), [0], [0.0], 9, knobs=t[:, order])
        params = mf.models.GP().init(data)._replace(knob_score=jnp.log(share / (1 - share))[np.array(order)])
        with jax.numpy_rank_promotion("allow"):
            errors = covariance.mixture(params, data).weights[:, 1:] / covariance.error
        np.testing.assert_allclose(errors @ errors.T, (product - product[0, 0]) / (1 - product[0, 0]), atol=1e-5)
    np.testing.assert_allclose(np.unique(t), [0, 0.5, 1], atol=1e-9)


def test_the_model_learns_which_knob_matters_from_a_start_at_the_best_cheap_settings():
    opt = optimizer()
    for seed in KEYS[:3]:
        state, chosen = opt.init(seed, 12), []
        for key in jax.random.split(seed, 64):
            state, info = opt.step(state, key)
            chosen.append(GRID.settings[info.fidelity[0]])
        mesh, steps = opt.diagnostics(opt.fit(state)).params.knob_share.T
        assert mesh.min() > 0.3 and steps.max() < 0.05 and opt.hypervolume(state) > 0.85  # all would give 0.91
        assert {(own["mesh"], own["steps"]) for own in chosen[:5]} == {(4, 40), (8, 10)}


def test_one_output_may_have_a_grid_and_another_levels(dtype):
    objectives = [mf.Objective("a", GRID), mf.Objective("b", [1, 5])]
    opt = mf.optimizer(dataclasses.replace(PROBLEM, objectives=objectives, coupled=False), capacity=12)
    _, infos = jax.jit(lambda key: jax.lax.scan(opt.step, opt.init(key), KEYS))(KEYS[0])
    assert not infos.status.any() and infos.fidelity.max(axis=0).tolist() == [8, 1]


def test_a_study_shows_settings_as_dicts_and_opens_again(tmp_path):
    seen = []

    def solver(x, fidelity):
        seen.append(fidelity[0])
        return values(x, **fidelity[0])

    result = mf.run(dataclasses.replace(PROBLEM, evaluate=solver), 4, study=tmp_path / "study.db")
    assert GRID.settings[-1] in seen and all(setting in GRID.settings for setting in seen)
    study = mf.Study(tmp_path / "study.db")
    assert [trial.fidelity[1] for trial in study.trials] == seen and study.problem.objectives == PROBLEM.objectives
    study.observe([0.5, 0.5], {"mesh": 8, "steps": 10}, [0.2, 0.2])
    with pytest.raises(ValueError, match="mesh=4, steps=10"):
        study.observe([0.5, 0.5], {"mesh": 5, "steps": 10}, [0.2, 0.2])
    assert "mesh=16, steps=160" in str(result)
