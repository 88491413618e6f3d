"""NI against the entropies of the paper's Algorithm 1, on a posterior with noisy observations."""

from types import SimpleNamespace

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
    fields = {"mean": mean, "std": std, "top_mean": mean[1], "top_std": std[1], "observation_std": observed}
    fields |= {"correlation": covariance / (observed * std[1])}
    return mean, std, covariance[0], {name: jnp.asarray(field[None]) for name, field in fields.items()}


@jax.jit
def ni(fields):
    fronts = SimpleNamespace(maxima=jnp.array([[MAXIMUM]]))
    return mf.acquisition.ni(SimpleNamespace(**fields, objectives=1, margin=(), fronts=fronts))


@pytest.mark.parametrize("rounding", [1, 0.999])
def test_ni_is_the_closed_form_at_the_top_fidelity(rounding, dtype):
    mean, std, _, belief = noisy_posterior()
    belief["correlation"] *= rounding
    lost = norm.entropy() - truncnorm(-30, (MAXIMUM - mean[1]) / std[1]).entropy()
    found = ni(belief)[0, 1]
    np.testing.assert_allclose(found, lost, rtol=3e-5, atol=1e-9)


def test_ni_is_the_papers_integral_below_the_top_fidelity():
    mean, std, covariance, belief = noisy_posterior()
    found = ni(belief)[0, 0]
    for index in range(3):
        low, top, slope = norm(mean[0, index], std[0, index]), norm(mean[1, index], std[1, index]), covariance[index]
        y = np.linspace(*low.interval(1 - 1e-14), 2001)
        given = norm(top.mean() + slope / low.var() * (y - low.mean()), np.sqrt(top.var() - slope**2 / low.var()))
        density = given.cdf(MAXIMUM) * low.pdf(y) / top.cdf(MAXIMUM)
        np.testing.assert_allclose(found[index], low.entropy() - trapezoid(entr(density), y), rtol=2e-3, atol=1e-6)
