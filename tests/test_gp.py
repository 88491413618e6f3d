"""The Gaussian process against dense NumPy algebra, written from the model's definition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal, norm

import mfosemo_jax as mf
from mfosemo_jax._gp import effects, fit, paths, posterior
from mfosemo_jax._gp.hyperprior import hyperprior
from mfosemo_jax._gp.kernels import KERNELS
from mfosemo_jax._gp.model import Data, Model, noise_floor, prior

LEVELS, NOISE = 3, 0.05
MODELS = {
    "paper": Model(KERNELS["squared_exponential"], LEVELS, paper=True),
    "default": Model(KERNELS["matern52"], LEVELS, paper=False),
}


def random_parameters(rng, inputs):
    """Rows of log length scales, log amplitude, ρ, κ and log noise."""
    rows = LEVELS + 2
    amplitudes = np.log([[1.0], [0.4], [0.3], [0.2], [0.6]])
    scales = np.log(rng.uniform(0.3, 0.8, (rows, inputs)) * np.sqrt(inputs))
    scales[-1] /= np.sqrt(inputs)
    rho = [[1], [0.93], [-1.2], [1], [1]]
    return np.hstack([scales, amplitudes, rho, rng.uniform(0, 1, (rows, 1)), np.zeros((rows, 1))])


def dense_kernel(name, parameters, left, right):
    """The prior covariance between lists of (point, level)."""

    (a, m), (b, n) = (map(np.array, zip(*side, strict=True)) for side in (left, right))
    lower = np.minimum.outer(m, n)

    def process(row):
        r = cdist(a / np.exp(parameters[row, :-4]), b / np.exp(parameters[row, :-4]))
        shape = np.exp(-r * r / 2) if name == "paper" else (1 + 5**0.5 * r + 5 * r * r / 3) * np.exp(-(5**0.5) * r)
        return np.exp(2 * parameters[row, -4]) * shape

    def main_effects():
        frequency = 2 * np.pi / 3 * np.arange(-4, 5)
        density = norm.pdf(np.outer(np.exp(parameters[-1, :-4]), frequency))
        each = np.sum(density * np.cos((a[:, None] - b)[..., None] * frequency), axis=3) / density.sum(axis=1)
        return np.exp(2 * parameters[-1, -4]) * each.mean(axis=2)

    def passed_up(column, start):
        return np.outer(*([parameters[start + 1 : level + 1, column].prod() for level in side] for side in (m, n)))

    if name == "paper":
        return process(0) + lower * process(1)
    smooth = sum((lower >= row) * passed_up(-3, row) * process(row) for row in range(LEVELS))
    return smooth + passed_up(-3, 0) * main_effects() + passed_up(-2, 0) * process(LEVELS) + np.equal.outer(m, n)


def dense_gram(name, parameters, known, dtype):
    matrix = dense_kernel(name, parameters, known, known)
    return matrix + np.diag(NOISE**2 + noise_floor(np.dtype("float32" if name == "paper" else dtype)) * np.diag(matrix))


def dense_posterior(name, parameters, known, y, asked, dtype):
    cross = dense_kernel(name, parameters, asked, known)
    weights = np.linalg.solve(dense_gram(name, parameters, known, dtype), cross.T).T
    return weights @ y, dense_kernel(name, parameters, asked, asked) - weights @ cross.T


def buffered(x, level, y, capacity):
    """The rows scattered over a buffer whose other rows hold junk."""
    rng = np.random.default_rng(1)
    slots, mask = np.sort(rng.permutation(capacity)[: len(y)]), np.zeros(capacity, bool)
    points, levels, values = 9 * rng.random((capacity, x.shape[1])), rng.integers(LEVELS, size=capacity), 0.0 * mask
    points[slots], levels[slots], values[slots], mask[slots] = x, level, y, True
    fields = (points, levels, values, mask, LEVELS - 1, np.full(LEVELS, NOISE), np.zeros(LEVELS))
    return Data(*map(jnp.asarray, fields))


def scene(inputs=2, count=14, highest=LEVELS):
    rng = np.random.default_rng(0)
    x, level = rng.random((count, inputs)), np.arange(count) % highest
    return random_parameters(rng, inputs), x, level, np.sin(4 * x[:, 0]) + 0.2 * level, rng.random((5, inputs))


def conditioned(model, parameters, data, assumed=None):
    return posterior.condition(model, prior(model, jnp.asarray(parameters), data), data, assumed)


@pytest.mark.parametrize(("inputs", "capacity"), [(2, 14), (2, 40), (10, 20)])
@pytest.mark.parametrize("name", MODELS)
def test_posterior_matches_a_dense_gp_whatever_the_padding(name, inputs, capacity, dtype):
    model, (parameters, x, level, y, probes) = MODELS[name], scene(inputs)

    @jax.jit
    def ours(data, probes):
        fitted = conditioned(model, parameters, data)
        found = posterior.moments(model, fitted, probes)
        across = posterior.target_covariance(model, fitted, (probes, found), (probes, found))
        return found, across, posterior.top_mean(model, fitted, probes)

    found, across, top_mean = ours(buffered(x, level, y, capacity), probes)
    asked = [(point, m) for m in range(LEVELS) for point in probes]
    mean, covariance = dense_posterior(name, parameters, list(zip(x, level, strict=True)), y, asked, dtype)
    with_top = covariance[:, -len(probes) :].reshape(across.shape)
    close = {"atol": 5e-4 if dtype == "float32" else 1e-10, "rtol": 0}
    assert found.mean.dtype == dtype
    np.testing.assert_allclose(found.mean.ravel(), mean, **close)
    np.testing.assert_allclose(top_mean, mean[-len(probes) :], **close)
    np.testing.assert_allclose(found.variance.ravel(), np.diag(covariance), **close)
    np.testing.assert_allclose(found.top_covariance, np.diagonal(with_top, axis1=1, axis2=2), **close)
    np.testing.assert_allclose(across, with_top, **close)


def test_main_effects_are_close_to_a_mean_of_squared_exponentials():
    left, right = np.random.default_rng(0).random((2, 30, 3))
    lengthscale = np.array([0.35, 0.5, 0.6])
    expected = np.exp(-0.5 * ((left[:, None] - right) / lengthscale) ** 2).mean(axis=2)
    found = effects.correlation(*map(jnp.asarray, (lengthscale, left, right)))
    np.testing.assert_allclose(found, expected, atol=3e-3)


def test_assumed_rows_shrink_the_variance_and_leave_the_mean():
    model, (parameters, x, level, y, probes) = MODELS["default"], scene()
    assumed, known = np.arange(len(y)) % 4 == 1, list(zip(x, level, strict=True))
    data = buffered(x, level, y * ~assumed, len(y))._replace(mask=jnp.asarray(~assumed))
    found = jax.jit(lambda: posterior.moments(model, conditioned(model, parameters, data, assumed), probes))()
    asked, told = [(point, LEVELS - 1) for point in probes], [known[i] for i in np.flatnonzero(~assumed)]
    mean, _ = dense_posterior("default", parameters, told, y[~assumed], asked, "float32")
    _, covariance = dense_posterior("default", parameters, known, y, asked, "float32")
    np.testing.assert_allclose(found.mean[-1], mean, atol=5e-4)
    np.testing.assert_allclose(found.variance[-1], np.diag(covariance), atol=5e-4)


@pytest.mark.parametrize("highest", [LEVELS, 1], ids=["all levels", "cheap data alone"])
@pytest.mark.parametrize("name", MODELS)
def test_sample_paths_have_the_posterior_moments(name, highest):
    model, (parameters, x, level, y, probes) = MODELS[name], scene(highest=highest)

    @jax.jit
    def samples(keys, probes):
        fitted = conditioned(model, parameters, buffered(x, level, y, 16))
        return jax.lax.map(lambda key: paths.evaluate(model, fitted, paths.draw(model, fitted, key, 16), probes), keys)

    drawn = np.hstack(samples(jax.random.split(jax.random.key(0), 500), probes))
    asked = [(point, LEVELS - 1) for point in probes]
    mean, covariance = dense_posterior(name, parameters, list(zip(x, level, strict=True)), y, asked, "float32")
    std = np.sqrt(np.diag(covariance))
    assert np.all(np.diag(covariance) < 0.8 * np.diag(dense_kernel(name, parameters, asked, asked)))
    np.testing.assert_allclose(drawn.mean(axis=1) / std, mean / std, atol=0.05)
    np.testing.assert_allclose(np.cov(drawn) / np.outer(std, std), covariance / np.outer(std, std), atol=0.08)


@pytest.mark.parametrize("name", MODELS)
def test_the_loss_is_the_marginal_likelihood_times_the_priors(name):
    parameters, x, level, y, _ = scene()
    belief, known = hyperprior(LEVELS, 2), list(zip(x, level, strict=True))

    def dense(values):
        spread = np.where(values < belief.mode, belief.spread_below, belief.spread_above)
        likelihood = multivariate_normal(cov=dense_gram(name, values, known, "float64")).logpdf(y)
        if name == "default":
            likelihood += np.log(1 + 15 * np.exp(-200 * (values[1:LEVELS, -3] - 1) ** 2)).sum()
        return 0.5 * np.sum(((values - belief.mode) / spread) ** 2) - likelihood - len(y) / 2 * np.log(2 * np.pi)

    with jax.enable_x64(True):
        ours = jax.jit(fit.loss_and_gradient, static_argnums=0)
        loss, gradient = jax.device_get(ours(MODELS[name], parameters, buffered(x, level, y, 20)))
    assert loss == pytest.approx(dense(parameters), rel=1e-9)
    for step in 1e-6 * np.random.default_rng(0).standard_normal((3, *parameters.shape)):
        assert np.sum(gradient * step) == pytest.approx((dense(parameters + step) - dense(parameters - step)) / 2, 1e-4)


@pytest.mark.parametrize("counts", [(30, 8, 6), (24, 12, 12)], ids=str)
def test_intervals_cover_data_drawn_from_the_model(counts):
    """Hyperparameters come from their priors, and the optimiser has to fit them."""
    opt = mf.optimizer(mf.Problem(mf.Box([0, 0], [1, 1]), [mf.Objective("f", [1, 2, 3], noise=NOISE)]), capacity=48)
    belief, rng, level, probes = hyperprior(LEVELS, 2), np.random.default_rng(0), np.repeat([0, 1, 2], counts), 8
    inside = []
    for _ in range(100):
        normal = rng.standard_normal(belief.mode.shape)
        parameters = belief.mode + normal * np.where(normal < 0, belief.spread_below, belief.spread_above)
        parameters[:, -3] = np.where(rng.random(len(normal)) < 0.5, 1 + 0.05 * normal[:, -3], parameters[:, -3])
        parameters, x = np.clip(parameters, belief.lower, belief.upper), rng.random((len(level) + probes, 2))
        everywhere = list(zip(x, np.append(level, [LEVELS - 1] * probes), strict=True))
        f = rng.multivariate_normal(np.zeros(len(x)), dense_kernel("default", parameters, everywhere, everywhere))
        y = f[:-probes] + NOISE * rng.standard_normal(len(level))
        state = opt.observe(opt.init(jax.random.key(0)), x[:-probes], level[:, None], y[:, None])
        mean, std = jax.device_get(opt.predict(state, x[-probes:]))
        inside.append(np.abs(f[-probes:, None] - mean) < norm.ppf(0.95) * std)
    print(f"With {counts} points, 90% intervals cover {np.mean(inside):.1%}")
    assert 0.85 <= np.mean(inside) <= 0.95


def test_jitter_grows_until_the_matrix_factorises():
    matrix = jnp.ones((6, 6)) - 1e-4 * jnp.eye(6)
    factor = posterior._jittered_cholesky(matrix)
    assert np.isnan(posterior.cholesky(matrix)).any()
    np.testing.assert_allclose(factor @ factor.T, matrix, atol=1e-3)
