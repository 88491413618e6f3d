"""The acquisition functions of sampled fronts, on made-up posteriors."""

import itertools
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy.stats import norm, truncnorm

import mfosemo_jax as mf

RULES = ["front", "variance", "tg", "ni"]


def made_up(constraints=0, spread=1.0):
    """Two objectives, two fidelities, three designs and four targets."""
    rng, outputs = np.random.default_rng(0), 2 + constraints
    mean, std = spread * rng.normal(size=(outputs, 2, 3)), rng.uniform(0.5, 1, (outputs, 2, 3))
    correlation = np.stack([rng.uniform(-0.9, 0.9, (outputs, 3)), np.ones((outputs, 3))], axis=1)
    fronts = mf.acquisition.SampledFronts(
        rng.normal(size=(2, 4)),
        rng.uniform(1, 2, (2, 5)),
        np.array([2.0, 0.5]),
        rng.normal(size=(constraints, 4)),
        None,
    )
    covariance, margin = rng.uniform(-0.2, 0.2, (outputs, 2, 3, 4)), spread * rng.normal(size=(constraints, 3))
    fields = {"mean": mean, "std": std, "top_mean": mean[:, 1], "top_std": std[:, 1], "observation_std": std}
    fields |= {"correlation": correlation, "target_covariance": covariance, "margin": margin, "fronts": fronts}
    return SimpleNamespace(**fields, log_feasibility=norm.logcdf(margin).sum(axis=0))


def gain(rule, belief):
    return jax.jit(lambda fields: getattr(mf.acquisition, rule)(SimpleNamespace(**fields, objectives=2)))(vars(belief))


@pytest.mark.parametrize("rule", RULES)
def test_gains_are_finite_and_not_negative_far_into_the_tails(rule, dtype):
    for spread in (1, 40):
        found = gain(rule, made_up(1, spread))
        assert (found.shape, found.dtype) == ((3, 2, 3), dtype)
        assert np.all(np.isfinite(found) & (found >= 0))
        # Forty deviations from feasible, the gain of `front` is too small for float32.
        assert found.max() > 0 or (spread > 1 and rule == "front")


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
