"""The expected hypervolume improvement against exact hypervolumes of many draws, and the search for its peak."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from evosax.algorithms import DifferentialEvolution
from scipy.stats import norm

import mfosemo_jax as mf
from mfosemo_jax._arrays import precise
from mfosemo_jax._optimizer.scoring import _rays
from mfosemo_jax.acquisition._belief import Fronts
from mfosemo_jax.models._posterior import Forecast


@precise
def expected_gain(function, fronts, measuring, forecast, bounds=None):
    """The model's unit is the logarithm of 1 + the value, in which hypervolume is taken."""
    count, jitter = fronts[0].shape[1], jnp.asarray(np.random.default_rng(0).random(1024))
    found = Fronts(jnp.zeros(count), jnp.ones(count), _rays(count, jitter), *[None] * 4, jitter)
    measured, predicted = (found.reach(jnp.asarray(front.T)).max(axis=0) for front in fronts)
    found = found._replace(measured=measured, predicted=predicted)
    posterior = SimpleNamespace(warp=jnp.log1p, targets=None)
    context = SimpleNamespace(fronts=found, x=jitter, measuring=jnp.array(measuring), posterior=posterior)
    return function(
        SimpleNamespace(forecast=Forecast(*map(jnp.asarray, forecast)), objectives=count, bounds=bounds), context
    )


def sampled_gain(front, mean, std):
    draws = np.expm1(mean[None] + std[None] * np.random.default_rng(0).normal(size=(3000, len(mean))))
    volumes = [moocore.hypervolume(-np.vstack([front, y]), ref=np.zeros(len(mean))) for y in [front[0], *draws]]
    return np.mean(volumes[1:]) - volumes[0]


@pytest.mark.parametrize("objectives", [2, 3, 4])
def test_it_matches_exact_hypervolumes_of_draws_for_a_measurement_and_for_a_cheap_query(objectives):
    rng = np.random.default_rng(objectives)
    predicted = (
        0.9 * (predicted := rng.random((8, objectives)) + 0.3) / np.linalg.norm(predicted, axis=1, keepdims=True)
    )
    measured, mean = 0.8 * predicted[:4], np.log1p(predicted[-1])
    std, moved = np.full(objectives, 0.1), np.full(objectives, 0.06)
    forecast = [
        np.column_stack(pair) for pair in [(mean, mean), (std**2,) * 2, (std**2, moved**2), (mean, mean), (std**2,) * 2]
    ]
    found = expected_gain(mf.acquisition.ExpectedHypervolume(0.0, 0.0), (measured, predicted), [True, False], forecast)
    np.testing.assert_allclose(
        found, [sampled_gain(measured, mean, std), sampled_gain(predicted, mean, moved)], rtol=0.12
    )


def test_a_constraint_is_one_more_factor_and_the_doubt_mixes_in_the_model_of_the_top_values():
    front, bounds = np.array([[0.5, 0.5]]), jnp.array([[-1e6, -1e6, -1.0], [1e6, 1e6, 0.5]])
    mean, variance = np.array([[0.5, -1], [0.5, -1], [0, 0]]), np.array([[0.01] * 2, [0.01] * 2, [1, 1]])
    forecast = [mean, variance, variance, mean[:, ::-1], 2 * variance]

    def gain(doubt, outputs):
        function = mf.acquisition.ExpectedHypervolume(doubt, 0.0)
        return expected_gain(function, (front, front), [True] * 2, [each[:outputs] for each in forecast], bounds)

    good, hopeless = gain(0.0, 2)
    assert (
        gain(0.0, 3)[0] == pytest.approx(float(good) * (norm.cdf(0.5) - norm.cdf(-1)), rel=0.04)
        and hopeless < 1e-6 * good
    )
    np.testing.assert_allclose(gain(0.2, 2), [0.8**2 * good, 0.2**2 * good], rtol=1e-2)


@pytest.mark.parametrize(
    "search",
    [mf.acquisition.Search(), mf.acquisition.StrategySearch(), mf.acquisition.StrategySearch(DifferentialEvolution)],
    ids=["default", "CMA-ES", "differential evolution"],
)
def test_a_search_refines_a_peak_on_a_face_far_better_than_as_many_uniform_points(search):
    def score(members):
        squares = jnp.sum((members - jnp.array([[0.3, 0.8, 0.55, 1]])) ** 2, axis=1)
        return members, squares, squares.min()

    start, keys = jnp.full((2, 4), 0.1), jax.random.split(jax.random.key(0), 8)
    found = jax.jit(jax.vmap(precise(lambda key: search(score, start, start, key).min())))(keys)
    uniform = [score(jax.random.uniform(key, (512, 4)))[2] for key in keys]
    assert np.median(found) < 0.3 * np.median(uniform)
