"""A covariance of one's own against dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from mfosemo_jax import models

RNG = np.random.default_rng(0)
X, PROBES, LEVEL = RNG.random((30, 2)), RNG.random((5, 2)), np.repeat([0, 1], [22, 8])
Y = np.where(LEVEL == 0, 1, -0.7) * np.sin(4 * X[:, 0])


class OneProcess(models.Covariance):
    """Every level is a multiple of one function."""

    kernel = models.SquaredExponential()

    def hyperprior(self, data):
        modes = {"weights": jnp.ones((data.levels, 1)), "log_length": np.full((1, data.x.shape[1]), -0.5)}
        return models.Hyperprior(modes, lower={"weights": -5, "log_length": -3})

    def mixture(self, params, data):
        return models.Mixture(params["weights"], params["log_length"], noise_variance=jnp.full(data.levels, 1e-2))


def test_it_is_fitted_and_predicts_as_dense_algebra_does(dtype):
    model, data = models.GP(OneProcess()), models.Data(X, LEVEL, Y, 2, standardized=True)

    @jax.jit
    def analyse(data):
        params = model.fit(model.init(data), data)
        return params, model.condition(params, data).predict(PROBES)

    params, (mean, std) = jax.device_get(analyse(data))
    weights, points, levels = params["weights"][:, 0], np.vstack([X, PROBES]), np.append(LEVEL, [1] * 5)
    assert mean.dtype == dtype and weights[1] / weights[0] == pytest.approx(-0.7, abs=0.1)
    scaled = points / np.exp(params["log_length"])
    prior = np.outer(weights[levels], weights[levels]) * np.exp(-cdist(scaled, scaled, "sqeuclidean") / 2)
    prior += levels[:, None] == levels[None]
    gain = np.linalg.solve(prior[:30, :30] + 1e-2 * np.eye(30), prior[:30, 30:]).T
    np.testing.assert_allclose(mean, gain @ Y, atol=1e-3)
    np.testing.assert_allclose(std**2, np.diag(prior[30:, 30:] - gain @ prior[:30, 30:]), rtol=0.02)


@pytest.mark.parametrize(
    ("mixture", "error"),
    [
        (lambda params: params, "must return a models.Mixture"),
        (lambda params: models.Mixture(jnp.ones((1, 2)), params["log_length"]), "weights must have shape"),
        (lambda params: models.Mixture(params["weights"], jnp.zeros(2)), "log_lengthscale must have shape"),
    ],
)
def test_a_mistake_in_a_mixture_is_named(mixture, error):
    model = models.GP(type("Wrong", (OneProcess,), {"mixture": lambda self, params, data: mixture(params)})())
    with pytest.raises((TypeError, ValueError), match=error):
        jax.eval_shape(lambda data: model.loss(model.init(data), data), models.Data(X, LEVEL, Y, 2))


class Bare(models.Posterior):
    """A posterior with only the two methods that it must have."""

    inner: models.Posterior

    def moments(self, xs, targets):
        return self.inner.moments(xs, targets)

    def sample_paths(self, key, count):
        return self.inner.sample_paths(key, count)
