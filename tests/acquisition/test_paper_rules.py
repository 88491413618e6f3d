"""NI against the entropies of the paper's Algorithm 1, on a posterior with noisy observations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import trapezoid
from scipy.special import entr
from scipy.stats import norm, truncnorm

import mfosemo_jax as mf

MAXIMUM, DESIGNS = 1.2, 64


def noisy_posterior():
    """One objective at two fidelities: its moments, and the belief that they give with a noise variance of 0.3."""
    rng = np.random.default_rng(0)
    mean, std = rng.normal(size=(2, DESIGNS)), rng.uniform(0.5, 1.5, (2, DESIGNS))
    covariance = std * std[1] * [rng.uniform(-0.95, 0.95, DESIGNS), np.ones(DESIGNS)]
    observed = np.sqrt(std**2 + 0.3)
    fronts = mf.acquisition.SampledFronts(np.zeros((1, 1)), np.array([[MAXIMUM]]), np.ones(1), np.zeros((0, 1)))
    fields = (mean, std, mean[1], std[1], observed, covariance / (observed * std[1]), np.zeros((2, DESIGNS, 1)))
    belief = mf.acquisition.Belief(*(field[None] for field in fields), np.zeros((0, DESIGNS)), fronts)
    return mean, std, covariance[0], jax.tree.map(jnp.asarray, belief)


@pytest.mark.parametrize("rounding", [1, 0.999])
def test_ni_is_the_closed_form_at_the_top_fidelity(rounding, dtype):
    mean, std, _, belief = noisy_posterior()
    belief = belief._replace(correlation=rounding * belief.correlation)
    lost = norm.entropy() - truncnorm(-30, (MAXIMUM - mean[1]) / std[1]).entropy()
    found = jax.jit(mf.acquisition.ni)(belief)[0, 1]
    np.testing.assert_allclose(found, lost, rtol=3e-5, atol=1e-9)


def test_ni_is_the_papers_integral_below_the_top_fidelity():
    mean, std, covariance, belief = noisy_posterior()
    found = jax.jit(mf.acquisition.ni)(belief)[0, 0]
    for index in range(3):
        low, top, slope = norm(mean[0, index], std[0, index]), norm(mean[1, index], std[1, index]), covariance[index]
        y = np.linspace(*low.interval(1 - 1e-14), 2001)
        given = norm(top.mean() + slope / low.var() * (y - low.mean()), np.sqrt(top.var() - slope**2 / low.var()))
        density = given.cdf(MAXIMUM) * low.pdf(y) / top.cdf(MAXIMUM)
        np.testing.assert_allclose(found[index], low.entropy() - trapezoid(entr(density), y), rtol=2e-3, atol=1e-6)
