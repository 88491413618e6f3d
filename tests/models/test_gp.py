"""The Gaussian process against dense NumPy algebra, written from the model's definition."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal, norm
from sklearn.gaussian_process import kernels as sklearn_kernels

import mfosemo_jax as mf
from mfosemo_jax.models import GP, Additive, Data
from mfosemo_jax.models._gp import effects, linalg

LEVELS, NOISE, KEY = 3, 0.05, jax.random.key(0)
MODELS = {"paper": GP(Additive()), "default": GP()}


def random_parameters(name, rng, inputs):
    def scales(*shape):
        return np.log(rng.uniform(0.3, 0.8, (*shape, inputs)) * np.sqrt(inputs))

    first = MODELS[name].init(Data(np.zeros((1, inputs)), [0], [0.0], LEVELS))
    if name == "paper":
        return first._replace(log_lengthscale=scales(2), log_amplitude=np.log([1.0, 0.4]))
    return first._replace(
        log_lengthscale=scales(LEVELS),
        log_amplitude=np.log([1.0, 0.4, 0.3]),
        rho=np.array([0.93, -1.2]),
        kappa=np.array([0.2, 0.7]),
        log_detail_lengthscale=scales(),
        log_detail_amplitude=np.log(0.2),
        log_effect_lengthscale=np.log(rng.uniform(0.3, 0.8, inputs)),
        log_effect_amplitude=np.log(0.6),
        log_trend_amplitude=np.log([0.25, 0.15]),
    )


def shared_parabola(a, b):
    """The covariance of a sum of Legendre's second polynomials, whose deviation over the cube is a half."""
    left, right = (np.polynomial.legendre.legval(2 * x - 1, [0, 0, 5**0.5]).sum(axis=1) for x in (a, b))
    return np.outer(left, right) / a.shape[1] / 4


def dense_kernel(name, params, left, right):
    """The prior covariance between lists of (point, level)."""
    (a, m), (b, n) = (map(np.array, zip(*side, strict=True)) for side in (left, right))
    lower = np.minimum.outer(m, n)

    def process(log_lengthscale, log_amplitude):
        r = cdist(a / np.exp(log_lengthscale), b / np.exp(log_lengthscale))
        shape = np.exp(-r * r / 2) if name == "paper" else (1 + 5**0.5 * r + 5 * r * r / 3) * np.exp(-(5**0.5) * r)
        return np.exp(2 * log_amplitude) * shape

    def passed_up(scales, start):
        return np.outer(*([scales[start:level].prod() for level in side] for side in (m, n)))

    own = [process(*pair) for pair in zip(params.log_lengthscale, params.log_amplitude, strict=True)]
    if name == "paper":
        return own[0] + lower * own[1]
    frequency = 2 * np.pi / 3 * np.arange(-4, 5)
    density = norm.pdf(np.outer(np.exp(params.log_effect_lengthscale), frequency))
    each = np.sum(density * np.cos((a[:, None] - b)[..., None] * frequency), axis=3) / density.sum(axis=1)
    own[0] += np.exp(2 * params.log_effect_amplitude) * (each.mean(axis=2) + shared_parabola(a, b))
    for level, log_amplitude in enumerate(params.log_trend_amplitude, 1):
        own[level] += np.exp(2 * log_amplitude) * 12 / a.shape[1] * (a - 0.5) @ (b - 0.5).T
    smooth = sum((lower >= level) * passed_up(params.rho, level) * own[level] for level in range(LEVELS))
    detail = process(params.log_detail_lengthscale, params.log_detail_amplitude)
    return smooth + passed_up(params.kappa, 0) * detail + np.equal.outer(m, n)


def dense_gram(name, params, known):
    return dense_kernel(name, params, known, known) + NOISE**2 * np.eye(len(known))


def dense_posterior(name, params, known, y, asked):
    cross = dense_kernel(name, params, asked, known)
    weights = np.linalg.solve(dense_gram(name, params, known), cross.T).T
    return weights @ y, dense_kernel(name, params, asked, asked) - weights @ cross.T


def buffered(x, level, y, capacity):
    """The rows scattered over a buffer whose other rows hold junk."""
    rng = np.random.default_rng(1)
    slots, mask = np.sort(rng.permutation(capacity)[: len(y)]), np.zeros(capacity, bool)
    points, levels, values = 9 * rng.random((capacity, x.shape[1])), rng.integers(LEVELS, size=capacity), 7.0 + mask
    points[slots], levels[slots], values[slots], mask[slots] = x, level, y, True
    return Data(points, levels, values, LEVELS, mask=mask, noise=NOISE, learned_noise=0, standardized=True)


def scene(name, inputs=2, count=14, highest=LEVELS):
    rng = np.random.default_rng(0)
    x, level = rng.random((count, inputs)), np.arange(count) % highest
    y = np.sin(4 * x[:, 0]) + 0.2 * level
    return random_parameters(name, rng, inputs), x, level, y, rng.random((5, inputs))


@pytest.mark.parametrize(("inputs", "capacity"), [(2, 40), (10, 14)])
@pytest.mark.parametrize("name", MODELS)
def test_posterior_matches_a_dense_gp_whatever_the_padding(name, inputs, capacity, dtype):
    params, x, level, y, probes = scene(name, inputs)

    @jax.jit
    def ours(params, data):
        posterior = MODELS[name].condition(params, data)
        across = posterior.covariance(probes, probes[:2], level=0, other_level=1)
        return posterior.moments(probes, probes), posterior.predict(probes), across, posterior.log_likelihood()

    found, (top_mean, top_std), across, likelihood = ours(params, buffered(x, level, y, capacity))
    known, asked = list(zip(x, level, strict=True)), [(point, m) for m in range(LEVELS) for point in probes]
    mean, covariance = dense_posterior(name, params, known, y, asked)
    with_top = covariance[:, -len(probes) :].reshape(found.target_covariance.shape)
    # The oracle has no noise floor, which the paper's model keeps at float32's in both precisions.
    tolerance = 1e-3 if dtype == "float32" or name == "paper" else 3e-6
    assert found.mean.dtype == dtype
    for actual, expected in [
        (found.mean.ravel(), mean),
        (top_mean, mean[-len(probes) :]),
        (top_std**2, np.diag(covariance)[-len(probes) :]),
        (found.variance.ravel(), np.diag(covariance)),
        (found.top_covariance, np.diagonal(with_top, axis1=1, axis2=2)),
        (found.target_covariance, with_top),
        (across, covariance[:5, 5:7]),
        (likelihood / 20, multivariate_normal(cov=dense_gram(name, params, known)).logpdf(y) / 20),
    ]:
        np.testing.assert_allclose(actual, expected, atol=tolerance, rtol=0)


def test_main_effects_are_close_to_a_mean_of_squared_exponentials_and_a_parabola():
    left, right = np.random.default_rng(0).random((2, 30, 3))
    lengthscale = np.array([0.35, 0.5, 0.6])
    expected = np.exp(-0.5 * ((left[:, None] - right) / lengthscale) ** 2).mean(axis=2) + shared_parabola(left, right)
    left, right = (effects.basis(jnp.asarray(x)) * effects.sizes(jnp.asarray(lengthscale))[None] for x in (left, right))
    found = left @ right.T
    np.testing.assert_allclose(found, expected, atol=3e-3)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, np.inf])
def test_kernels_match_scikit_learns_and_their_own_spectra(nu):
    kernel = mf.models.SquaredExponential() if nu == np.inf else mf.models.Matern(nu)
    steps = np.random.default_rng(0).normal(size=(6, 3)) / 2
    expected = sklearn_kernels.Matern(nu=nu)(steps, np.zeros((1, 3)))[:, 0]
    np.testing.assert_allclose(kernel.correlation(jnp.sum(steps**2, axis=1)), expected, rtol=1e-5)
    frequencies = np.asarray(kernel.frequencies(KEY, 40_000, 3, jnp.float32))
    np.testing.assert_allclose(np.cos(frequencies @ steps.T).mean(axis=0), expected, atol=0.015)


def test_pending_rows_shrink_the_variance_and_leave_the_mean():
    params, x, level, y, probes = scene("default")
    pending, known = np.arange(len(y)) % 4 == 1, list(zip(x, level, strict=True))
    data = buffered(x, level, y * ~pending, len(y)).replace(mask=jnp.asarray(~pending), pending=jnp.asarray(pending))
    found_mean, found_std = jax.jit(lambda: GP().condition(params, data).predict(probes))()
    asked, told = [(point, LEVELS - 1) for point in probes], [known[i] for i in np.flatnonzero(~pending)]
    mean = dense_posterior("default", params, told, y[~pending], asked)[0]
    covariance = dense_posterior("default", params, known, y, asked)[1]
    np.testing.assert_allclose(found_mean, mean, atol=1e-3)
    np.testing.assert_allclose(found_std**2, np.diag(covariance), atol=1e-3)


def test_leaving_one_out_equals_conditioning_on_the_rest():
    params, x, level, y, _ = scene("default")
    mean, std = jax.jit(lambda: GP().condition(params, buffered(x, level, y, len(y))).leave_one_out())()
    known = list(zip(x, level, strict=True))
    for row in range(len(y)):
        rest = dense_posterior("default", params, known[:row] + known[row + 1 :], np.delete(y, row), [known[row]])
        assert (mean[row], std[row] ** 2) == pytest.approx((rest[0][0], rest[1][0, 0] + NOISE**2), abs=1e-3)


@pytest.mark.parametrize("highest", [LEVELS, 1], ids=["all levels", "cheap data alone"])
@pytest.mark.parametrize("name", MODELS)
def test_sample_paths_have_the_posterior_moments(name, highest):
    params, x, level, y, probes = scene(name, highest=highest)

    @jax.jit
    def samples(keys, data):
        posterior = MODELS[name].condition(params, data)
        return jax.lax.map(lambda key: posterior.sample_paths(key, 16)(probes), keys)

    drawn = np.vstack(samples(jax.random.split(KEY, 500), buffered(x, level, y, 16))).T
    asked = [(point, LEVELS - 1) for point in probes]
    mean, covariance = dense_posterior(name, params, list(zip(x, level, strict=True)), y, asked)
    std = np.sqrt(np.diag(covariance))
    assert np.all(np.diag(covariance) < 0.8 * np.diag(dense_kernel(name, params, asked, asked)))
    np.testing.assert_allclose(drawn.mean(axis=1) / std, mean / std, atol=0.05)
    np.testing.assert_allclose(np.cov(drawn) / np.outer(std, std), covariance / np.outer(std, std), atol=0.08)


def test_paths_and_the_likelihood_have_the_right_derivatives():
    params, x, level, y, probes = scene("paper")
    model, known, step = MODELS["paper"], list(zip(x, level, strict=True)), np.array([1e-5, -2e-5])

    def dense(change):
        moved = params._replace(log_amplitude=params.log_amplitude + change)
        return multivariate_normal(cov=dense_gram("paper", moved, known)).logpdf(y)

    @jax.jit
    def ours(params, data):
        paths = model.condition(params, data).sample_paths(KEY, 3)
        slopes = jax.vmap(jax.jacobian(lambda point: paths(point[None])[:, 0]))(probes)
        moved = (paths(probes + step[None]) - paths(probes - step[None])) / 2
        return slopes @ step, moved.T, jax.grad(model.log_likelihood)(params, data).log_amplitude

    with jax.enable_x64(True):
        data = buffered(x, level, y, 16)
        predicted, moved, gradient = jax.device_get(ours(jax.tree.map(np.float64, params), data))
    np.testing.assert_allclose(predicted, moved, rtol=1e-3, atol=1e-9)
    assert gradient @ step == pytest.approx((dense(step) - dense(-step)) / 2, rel=0.01)


def test_the_loss_follows_the_likelihood_and_the_priors_pull_back_to_their_modes():
    params, x, level, y, _ = scene("default")
    loss, known = jax.jit(GP().loss), list(zip(x, level, strict=True))
    density = multivariate_normal(cov=dense_gram("default", params, known))
    change = loss(params, buffered(x, level, y, 20)) - loss(params, buffered(x, level, y**2, 20))
    assert change == pytest.approx(density.logpdf(y**2) - density.logpdf(y), abs=0.02)

    nothing = buffered(x, level, y, 20).replace(mask=jnp.zeros(20, bool))
    fitted = jax.jit(GP(steps=150).fit)(jax.tree.map(jnp.asarray, params), nothing)
    for found, mode in zip(fitted, GP().init(nothing), strict=True):
        np.testing.assert_allclose(found, mode, atol=0.02)


def forrester(x):
    return (6 * x - 2) ** 2 * np.sin(12 * x - 4)


@jax.jit
def from_eleven_cheap_and_four_costly(x, y, grid):
    data = Data(x[:, None], np.repeat([0, 1], [11, 4]), y, levels=2)
    params = GP().fit(GP().init(data), data)
    return GP().condition(params, data).predict(grid[:, None])[0], params.rho[0]


@pytest.mark.parametrize(
    ("cheap", "scale"),
    [
        (lambda x: forrester(x) / 2 + 10 * (x - 0.5) - 5, 2),
        (lambda x: 5 * x - forrester(x) / 2, None),
        (lambda x: 1e4 * forrester(x) + 1e6, None),
        (lambda x: forrester(x) + 2 * np.sin(4 * x), 1),
    ],
    ids=["half plus a line", "reversed", "another unit", "truth plus an error"],
)
def test_the_link_between_fidelities_is_learned_from_four_costly_points(cheap, scale):
    many, few, grid = np.linspace(0, 1, 11), np.array([0, 0.4, 0.6, 1]), np.linspace(0, 1, 101)
    mean, rho = from_eleven_cheap_and_four_costly(np.r_[many, few], np.r_[cheap(many), forrester(few)], grid)
    assert np.sqrt(np.mean((mean - forrester(grid)) ** 2)) < 0.35  # the four points alone give 5
    assert scale is None or rho == pytest.approx(scale, rel=0.1)


def test_a_noisy_source_does_not_pass_its_noise_to_the_top():
    def truth(x):
        return np.sin(3 * x[:, 0]) + x[:, 1] * x[:, 2] - x[:, 3]

    @jax.jit
    def predicted(x, y):
        data = Data(x, np.arange(65) // 60, y, 2)
        return GP().condition(GP().fit(GP().init(data), data), data).predict(x[:60])[0]

    passed = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x, noise = rng.random((60, 5))[np.arange(65) % 60], 0.25 * rng.normal(size=65) * (np.arange(65) < 60)
        passed.append(np.polyfit(noise[5:60], (predicted(x, truth(x) + noise) - truth(x[:60]))[5:], 1)[0])
    assert np.mean(passed) < 0.65  # a source that is taken to be rough and right passes all of it


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.05), optax.lbfgs()], ids=["default", "adam", "line search"])
def test_any_optax_transformation_finds_the_input_that_matters(optimizer):
    x, model = np.random.default_rng(0).random((25, 2)), GP(Additive(), optimizer)
    data = Data(x, np.zeros(25, int), np.sin(6 * x[:, 0]))
    lengthscale = np.exp(jax.jit(model.fit)(model.init(data), data).log_lengthscale[0])
    assert lengthscale[1] > 10 * lengthscale[0]


def test_a_transformation_sees_the_parameters_by_name():
    x = np.random.default_rng(0).random((25, 2))
    data, first = Data(x, np.zeros(25, int), np.sin(6 * x[:, 0])), MODELS["paper"].init(Data(x, [0] * 25, x[:, 0]))
    frozen = jax.tree.map(lambda _: False, first)._replace(log_amplitude=True)
    model = GP(Additive(), optax.chain(optax.adam(0.05), optax.masked(optax.set_to_zero(), frozen)), steps=20)
    fitted = jax.jit(model.fit)(first, data)
    assert (fitted.log_amplitude == first.log_amplitude).all() and (
        fitted.log_lengthscale != first.log_lengthscale
    ).any()


def test_intervals_cover_data_drawn_from_the_model():
    """The hyperparameters are drawn too, and have to be fitted."""
    rng, level, probes, inside = np.random.default_rng(0), np.repeat([0, 1, 2], [30, 8, 6]), 8, []

    @jax.jit
    def interval(x, y):
        data = Data(x[:-probes], level, y, LEVELS, noise=NOISE, learned_noise=0)
        posterior = GP().condition(GP().fit(GP().init(data), data), data)
        mean, std = posterior.predict(x[-probes:])
        return mean, norm.ppf(0.95) * std * jnp.sqrt(posterior.variance_inflation()[-1])

    for _ in range(60):
        params, x = random_parameters("default", rng, 2), rng.random((len(level) + probes, 2))
        params = params._replace(rho=rng.normal(1, 0.5, 2), log_amplitude=params.log_amplitude + rng.normal(0, 0.5, 3))
        everywhere = list(zip(x, np.append(level, [LEVELS - 1] * probes), strict=True))
        f = rng.multivariate_normal(np.zeros(len(x)), dense_kernel("default", params, everywhere, everywhere))
        mean, width = interval(x, f[:-probes] + NOISE * rng.standard_normal(len(level)))
        inside.append(np.abs(f[-probes:] - mean) < width)
    assert 0.85 <= np.mean(inside) <= 0.97


def test_jitter_grows_until_the_matrix_factorises():
    matrix = jnp.ones((6, 6)) - 1e-4 * jnp.eye(6)
    factor = np.linalg.inv(np.asarray(linalg.whiten(matrix), float))
    assert np.isnan(linalg.inverse_root(matrix)).any()
    np.testing.assert_allclose(factor @ factor.T, matrix, atol=1e-3)


X, ONES = np.zeros((3, 2)), np.ones(3)
DATA = Data(X, [0, 0, 1], ONES, levels=2)
MISTAKES = {
    r"x must have shape \(n, inputs\)": lambda: Data(ONES, [0, 0, 0], ONES),
    r"y must have shape \(3,\)": lambda: Data(X, [0, 0, 0], X),
    "level must hold whole numbers from 0 to levels − 1 = 0": lambda: Data(X, [0, 0, 1], ONES),
    r"noise must have shape \(\) or \(2,\)": lambda: Data(X, [0, 0, 1], ONES, 2, noise=ONES),
    r"xs must have shape \(n, 2\)": lambda: GP().condition(GP().init(DATA), DATA).predict(ONES),
    "level must be one whole number from 0 to 1": lambda: GP().condition(GP().init(DATA), DATA).predict(X, 2),
    "params must come from this model": lambda: GP().condition(MODELS["paper"].init(DATA), DATA),
    "must be a models.Data": lambda: GP().init((X, ONES)),
    r"Autoregressive\(kernel\)": lambda: GP(mf.models.Matern()),
    "correlation and frequencies": lambda: Additive(jnp.exp),
    "optax transformation": lambda: GP(optimizer=optax.adam),
}


@pytest.mark.parametrize("cause", MISTAKES)
def test_the_message_names_the_cause(cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        MISTAKES[cause]()
