"""The Gaussian process against dense NumPy algebra, written from the model's definition."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal
from sklearn.gaussian_process import kernels as sklearn_kernels

import mfosemo_jax as mf
from mfosemo_jax.models import GP, Additive, Autoregressive, Data, Matern, Posterior

LEVELS, NOISE, KEY, RUNGS = 3, 0.05, jax.random.key(0), np.array([0, 0.3, 1])
MODELS = {"paper": GP(Additive()), "default": GP(Autoregressive(Matern(2.5)))}


def made_up(name, inputs=2, count=14, capacity=14, **fields):
    """Data in a buffer whose unused rows hold rubbish, and parameters away from their modes."""
    rng = np.random.default_rng(0)
    x, level, y = rng.random((capacity, inputs)), np.arange(capacity) % LEVELS, rng.normal(size=capacity)
    settings = {"noise": NOISE, "learned_noise": 0, "standardized": True, "rungs": RUNGS}
    data = Data(x, level, y, LEVELS, mask=np.arange(capacity) < count, **settings | fields)
    return data, jax.tree.map(lambda leaf: leaf + rng.uniform(-0.4, 0.4, leaf.shape), MODELS[name].init(data))


def dense_kernel(name, params, left, right):
    """The prior covariance between designs at levels."""
    (a, m), (b, n), params = left, right, jax.tree.map(lambda leaf: np.asarray(leaf, float), params)
    if name == "paper":
        each = zip(np.exp(params.log_lengthscale), np.exp(2 * params.log_amplitude), strict=True)
        first, error = (size * np.exp(-cdist(a / length, b / length, "sqeuclidean") / 2) for length, size in each)
        return first + np.minimum.outer(m, n) * error
    even, odd = np.tanh(params.bend)[:, None]
    a, b = (c + (0.5 * even + 0.3 * odd * c) * (1 - c * c) for c in (2 * np.asarray(x, float) - 1 for x in (a, b)))
    length = 2 * Autoregressive.lengthscale * a.shape[1] ** 0.5 * np.exp(params.log_scale + params.log_lengthscale)
    smooth, rough = (
        sklearn_kernels.Matern(length * stretch, nu=2.5)(a, b) for stretch in (1, np.exp(params.log_stretch))
    )
    alike = 0.64 * np.eye(a.shape[1]) + (2.4 + 2.25) / a.shape[1]
    effects = 0.49 * (a @ b.T + (a * a - 1 / 3) @ alike @ (b * b - 1 / 3).T) / a.shape[1]
    size, rho, (t, u) = np.exp(2 * params.log_amplitude), 1 + 0.23 * np.sinh(params.rho_score[0]), (RUNGS[m], RUNGS[n])
    shared = np.outer(1 + (rho - 1) * t, 1 + (rho - 1) * u) * (size[0] * smooth + effects + 1)
    error = Autoregressive.error**2 * size[1] * (np.minimum.outer(t, u) * rough + np.outer(t, u) * effects)
    return shared + error + np.minimum.outer(t, u)


def dense_posterior(name, params, data, points, used=None):
    """The mean and the covariance at designs with levels, and the log likelihood."""
    used = np.asarray(data.mask if used is None else used)
    rows, y = (np.asarray(data.x)[used], np.asarray(data.level)[used]), np.asarray(data.y, float)[used]
    gram = dense_kernel(name, params, rows, rows) + NOISE**2 * np.eye(len(y))
    gain = np.linalg.solve(gram, cross := dense_kernel(name, params, rows, points)).T
    return gain @ y, dense_kernel(name, params, points, points) - gain @ cross, multivariate_normal(cov=gram).logpdf(y)


@pytest.mark.parametrize(("name", "inputs", "capacity"), [("default", 2, 20), ("default", 40, 14), ("paper", 3, 20)])
def test_the_posterior_matches_a_dense_gp_whatever_the_padding(name, inputs, capacity, dtype):
    data, params = made_up(name, inputs, capacity=capacity)
    xs, own = np.random.default_rng(1).random((4, inputs)), np.array([0, 1, 2, 0])

    @jax.jit
    def read(params, data, xs):
        posterior = MODELS[name].condition(params, data)
        between = posterior.covariance(xs, level=1, other_level=2)
        return posterior.moments(xs, xs), posterior.forecast(xs, own), between, posterior.log_likelihood()

    moments, forecast, between, likelihood = read(params, data, jnp.asarray(xs))
    points, close = (
        (np.tile(xs, (LEVELS, 1)), np.repeat(range(LEVELS), 4)),
        {"atol": 2e-2 if dtype == "float32" else 1e-4},
    )
    mean, covariance, expected = dense_posterior(name, params, data, points)
    variance, with_top = np.diag(covariance).reshape(LEVELS, 4), covariance[:, 8:].reshape(LEVELS, 4, 4)
    assert moments.mean.dtype == dtype and likelihood == pytest.approx(expected, rel=close["atol"])
    np.testing.assert_allclose(moments.mean.ravel(), mean, **close)
    np.testing.assert_allclose(
        [moments.variance, moments.top_covariance], [variance, with_top.diagonal(0, 1, 2)], **close
    )
    np.testing.assert_allclose([*moments.target_covariance, between], [*with_top, with_top[1]], **close)
    explained = (with_top.diagonal(0, 1, 2) ** 2 / (variance + NOISE**2))[own, range(4)]
    alone = dense_posterior(name, params, data, points, data.mask & (data.level == 2))
    np.testing.assert_allclose(
        forecast, [mean[8:], variance[2], explained, alone[0][8:], np.diag(alone[1])[8:]], **close
    )


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, np.inf])
def test_kernels_match_scikit_learns_and_their_own_spectra(nu):
    kernel, distance = Matern(nu) if nu < 3 else mf.models.SquaredExponential(), np.linspace(0, 3, 7)
    expected = sklearn_kernels.Matern(nu=nu)(distance[:, None], [[0]])[:, 0]
    np.testing.assert_allclose(kernel.correlation(jnp.asarray(distance**2)), expected, atol=1e-6)
    spectrum = np.asarray(kernel.frequencies(KEY, 100_000, 2, jnp.float32)) @ [0.6, 0.8]
    np.testing.assert_allclose(np.cos(np.outer(distance, spectrum)).mean(axis=1), expected, atol=0.01)


def test_a_row_without_a_value_shrinks_the_variance_and_leaves_the_mean():
    data, params = made_up("default", capacity=20, pending=np.arange(20) >= 17)
    points = np.asarray(data.x[14:]), np.full(6, 2)
    mean, std = jax.jit(lambda data: MODELS["default"].condition(params, data).predict(points[0]))(data)
    np.testing.assert_allclose(mean, dense_posterior("default", params, data, points)[0], atol=2e-2)
    covariance = dense_posterior("default", params, data, points, data.mask | data.pending)[1]
    np.testing.assert_allclose(std**2, np.diag(covariance), atol=1e-3)


def test_leaving_one_out_equals_conditioning_on_the_rest_and_the_defaults_of_a_posterior_agree():
    with jax.enable_x64(True):
        data, params = made_up("default", capacity=16)

        @jax.jit
        def read(data):
            posterior = MODELS["default"].condition(params, data)
            forecasts = (kind.forecast(posterior, data.x, data.level)[:3] for kind in (Posterior, type(posterior)))
            return posterior.leave_one_out(), Posterior.leave_one_out(posterior), *forecasts

        exact, default, *forecasts = read(data)
        for row in range(16):
            own = np.asarray(data.x[row, None]), np.asarray(data.level[row, None])
            mean, variance, _ = dense_posterior("default", params, data, own, data.mask & (np.arange(16) != row))
            np.testing.assert_allclose(
                [exact[0][row], exact[1][row] ** 2], [mean[0], variance[0, 0] + NOISE**2], 1e-3, 1e-5
            )
        # The default knows nothing of each row's own floor of noise, which counts for less beside more noise.
        exact, default, *_ = read(data.replace(noise=10 * data.noise))
        np.testing.assert_allclose(default, exact, rtol=1e-3, atol=1e-5)
        np.testing.assert_allclose(*forecasts, rtol=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_sample_paths_have_the_posterior_moments(name):
    data, params = made_up(name)
    xs = np.random.default_rng(1).random((4, 2))
    draw = jax.vmap(lambda key: MODELS[name].condition(params, data).sample_paths(key, 64)(xs))
    values = np.asarray(jax.jit(draw)(jax.random.split(KEY, 128))).reshape(-1, 4)
    mean, covariance, _ = dense_posterior(name, params, data, (xs, np.full(4, 2)))
    np.testing.assert_allclose(values.mean(axis=0), mean, atol=0.03)
    np.testing.assert_allclose(np.cov(values.T), covariance, atol=0.08 * covariance.max())


def test_the_likelihood_and_the_paths_have_the_derivatives_of_finite_differences():
    with jax.enable_x64(True):
        (data, params), model = made_up("default", capacity=16, pending=np.arange(16) == 15), MODELS["default"]
        rng = np.random.default_rng(2)
        direction = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), (params, data.y))

        def along(step):
            moved, y = jax.tree.map(lambda leaf, own: leaf + step * own, (params, data.y), direction)
            posterior = model.condition(moved, data.replace(y=y))
            return jnp.stack([posterior.log_likelihood(), posterior.sample_paths(KEY, 1)([[0.4 + step, 0.5]])[0, 0]])

        value = jax.jit(along)
        np.testing.assert_allclose(jax.jit(jax.jacrev(along))(0.0), (value(1e-6) - value(-1e-6)) / 2e-6, rtol=1e-4)


@jax.jit
def fitted(model, data, xs):
    params = model.fit(model.init(data), data)
    posterior = model.condition(params, data)
    return (
        params,
        posterior.predict(xs),
        posterior.correlation(),
        [model.loss(p, data) for p in (model.init(data), params)],
    )


X, LEVEL, PROBES = (
    np.random.default_rng(0).random((40, 2)),
    np.repeat([0, 1], [32, 8]),
    np.random.default_rng(1).random((200, 2)),
)


def waves(x):
    return np.sin(5 * x[:, 0]) + x[:, 1] ** 2


@pytest.mark.parametrize("slope", [1, 0.5, -1])
def test_the_link_between_fidelities_is_learned_in_any_unit_and_the_intervals_hold(slope):
    y = 1e6 + 1e4 * np.where(LEVEL, waves(X), 0.5 + slope * waves(X))
    _, (mean, std), correlation, (before, after) = fitted(GP(), Data(X, LEVEL, y, 2), PROBES)
    error = np.abs(mean - 1e6 - 1e4 * waves(PROBES))
    assert error.mean() < 500 and np.mean(error < 1.645 * std) > 0.8 and after < before
    assert correlation[0] == pytest.approx(np.sign(slope), abs=0.05)


def test_a_noisy_source_does_not_pass_its_noise_to_the_top():
    y = waves(X) + (LEVEL == 0) * np.random.default_rng(2).normal(0, 0.3, 40)
    assert np.abs(fitted(GP(), Data(X, LEVEL, y, 2), PROBES)[1][0] - waves(PROBES)).mean() < 0.15


@pytest.mark.parametrize("optimizer", [optax.adam(0.1), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_any_optax_transformation_finds_the_input_that_matters(optimizer):
    model, data = GP(Additive(), optimizer), Data(X, 0 * LEVEL, np.sin(6 * X[:, 0]))
    lengths = jax.jit(lambda data: model.fit(model.init(data), data))(data).log_lengthscale[0]
    assert lengths[1] > lengths[0] + 2


def test_a_row_between_two_rungs_counts_where_it_lies():
    data, params = made_up("default")
    data = data.replace(
        position=jnp.asarray(data.level, float).at[0].set(0.5), noise=0.02 * data.noise, y=data.y.at[0].set(0.5)
    )
    posterior = jax.jit(MODELS["default"].condition)(params, data)
    found = [float(posterior.predict(data.x[:1], level)[0][0]) for level in (0, 0.5, 1)]
    assert found[1] == pytest.approx(0.5, abs=0.02) and abs(found[0] - found[1]) > 0.05


MISTAKES = {
    r"x must have shape \(n, inputs\)": lambda: Data(np.zeros(3), [0] * 3, np.zeros(3)),
    "level must hold whole numbers": lambda: Data(X, LEVEL, X[:, 0]),
    "an entry per row": lambda: Data(X, LEVEL, X, 2),
    "data must be a models.Data": lambda: GP().init(X),
    "params must come from": lambda: GP().condition({}, Data(X, LEVEL, X[:, 0], 2)),
    "optax transformation": lambda: GP(optimizer="adam"),
    "must be a models.Covariance": lambda: GP(Matern()),
    "correlation and frequencies": lambda: Additive("rbf"),
    "nu must be": lambda: Matern(2),
}


@pytest.mark.parametrize("cause", MISTAKES)
def test_the_message_names_the_cause(cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        MISTAKES[cause]()
