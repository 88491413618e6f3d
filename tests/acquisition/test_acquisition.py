"""Rules on made-up posteriors."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm, truncnorm

import mfosemo_jax as mf
from mfosemo_jax.acquisition import _improvement
from mfosemo_jax.pareto._volume import ray_volumes

RULES = ["blend", "front", "variance", "tg", "ni"]


def made_up(constraints=0, spread=1.0):
    """Two objectives, two fidelities, three designs and four targets."""
    rng, outputs = np.random.default_rng(0), 2 + constraints
    mean, std = spread * rng.normal(size=(outputs, 2, 3)), rng.uniform(0.5, 1, (outputs, 2, 3))
    correlation = np.stack([rng.uniform(-0.9, 0.9, (outputs, 3)), np.ones((outputs, 3))], axis=1)
    fronts = mf.acquisition.SampledFronts(
        rng.normal(size=(2, 4)), rng.uniform(1, 2, (2, 5)), np.array([2.0, 0.5]), rng.normal(size=(constraints, 4))
    )
    covariance, margin = rng.uniform(-0.2, 0.2, (outputs, 2, 3, 4)), spread * rng.normal(size=(constraints, 3))
    return mf.acquisition.Belief(mean, std, mean[:, 1], std[:, 1], std, correlation, covariance, margin, fronts)


def gain(rule, belief):
    return jax.jit(getattr(mf.acquisition, rule))(jax.tree.map(jnp.asarray, belief))


@pytest.mark.parametrize("rule", RULES)
def test_gains_are_finite_and_not_negative_far_into_the_tails(rule, dtype):
    for spread in (1, 40):
        found = gain(rule, made_up(1, spread))
        assert (found.shape, found.dtype) == ((3, 2, 3), dtype)
        assert np.all(np.isfinite(found) & (found >= 0))
        # Forty deviations from feasible, the gain of `front` is too small for float32, and so is that of `blend`.
        assert found.max() > 0 or (spread > 1 and rule in ("front", "blend"))


def test_tg_is_the_entropy_lost_to_truncation():
    belief = made_up()
    gamma = (belief.fronts.maxima.T[:, :, None, None] - belief.mean) / belief.std
    lost = norm.entropy() - truncnorm(-30, gamma).entropy()
    np.testing.assert_allclose(gain("tg", belief), lost.mean(axis=0), rtol=1e-3)
    np.testing.assert_allclose(gain("ni", belief)[:, 1], lost.mean(axis=0)[:, 1], rtol=1e-3)
    assert np.all(gain("ni", belief)[:, 0] < gain("ni", belief)[:, 1])


def test_front_matches_rejection_sampling():
    belief, normal = made_up(), np.random.default_rng(0).standard_normal((400_000, 2))
    expected = np.zeros((2, 2, 3))
    for design, target in itertools.product(range(3), belief.fronts.values.T):
        dominates = np.all(belief.top_mean[:, design] + belief.top_std[:, design] * normal > target, axis=1)
        removed = np.maximum(1 - normal[~dominates].var(axis=0) / normal.var(axis=0), 0)
        expected[:, :, design] -= np.log1p(-(belief.correlation[:, :, design] ** 2) * removed[:, None]) / 2 / 4
    assert expected.max() > 0.02
    np.testing.assert_allclose(gain("front", belief), expected, atol=2e-3)


def test_variance_is_what_conditioning_removes():
    belief, expected = made_up(), np.zeros((2, 2, 3))
    for index in np.ndindex(expected.shape):
        for covariance in belief.target_covariance[index]:
            joint = np.array([[1, covariance], [covariance, belief.observation_std[index] ** 2]])
            expected[index] += (1 - 1 / np.linalg.inv(joint)[0, 0]) / 4 / belief.fronts.extent[index[0]] ** 2
    np.testing.assert_allclose(gain("variance", belief), expected, rtol=1e-4)


def test_blend_needs_both_a_chance_to_beat_the_front_and_a_lesson_about_it():
    belief = made_up()
    hopeless = belief._replace(top_mean=belief.top_mean - [[0, 30, 0]])
    unrelated = belief._replace(target_covariance=belief.target_covariance * np.array([1, 1, 0])[:, None])
    assert (gain("blend", hopeless).max(axis=(0, 1)) > 1e-6).tolist() == [True, False, True]
    assert (gain("blend", unrelated).max(axis=(0, 1)) > 1e-6).tolist() == [True, True, False]
    rescaled = belief._replace(fronts=belief.fronts._replace(extent=3 * belief.fronts.extent))
    np.testing.assert_allclose(3 * gain("blend", rescaled), gain("blend", belief), rtol=1e-4)  # no ranking changes


@pytest.mark.parametrize("objectives", [1, 2, 3])
def test_the_expected_improvement_matches_exact_hypervolumes_of_many_draws(objectives):
    rng = np.random.default_rng(objectives)
    held, means = rng.uniform(0.3, 0.8, (5, objectives)), rng.uniform(0.7, 0.9, (3, objectives))

    def volume(points):
        return mf.pareto.hypervolume(points, [0] * objectives, maximize=True)

    expected = [np.mean([volume([*held, y]) for y in rng.normal(mean, 0.1, (1500, objectives))]) for mean in means]
    covered = ray_volumes(jnp.asarray(held.T)).max(axis=0)
    draws = means.T[:, None] + 0.1 * _improvement.normal_draws(objectives)[0].T[:, :, None]
    assert covered.sum() == pytest.approx(volume(held), rel=0.03)
    added = np.maximum(ray_volumes(jnp.asarray(draws)) - covered[None, None], 0).sum(axis=2)
    found = _improvement.normal_draws(objectives)[1] @ added
    np.testing.assert_allclose(found, np.array(expected) - volume(held), rtol=0.15)


def test_the_maximizer_refines_a_narrow_peak_and_keeps_its_extras():
    def score(points):
        return points, 1 / (1e-3 + jnp.sum((points - 0.37) ** 2, axis=1)), 2 * points

    search = jax.jit(lambda key: mf.acquisition.Maximizer(rounds=6)(score, jnp.zeros((1, 3)), key))
    points, values, extras = search(jax.random.key(0))
    np.testing.assert_allclose(points[0], 0.37, atol=0.01)  # as many uniform points come within 0.05
    assert np.all(np.diff(values) <= 0) and np.all(extras == 2 * points)
