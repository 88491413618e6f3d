"""What the optimiser relies on, held against every model, warp and cost model."""

import functools
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from campaign_problems import ROOT

from mfosemo_jax import Method, models
from mfosemo_jax._optimizer.adapters import adapted

RNG = np.random.default_rng(0)
X, PROBES, LEVEL = RNG.random((24, 2)), RNG.random((6, 2)), np.repeat([0, 1], [18, 6])
MODELS = {
    "default": models.GP(),
    "paper": models.GP(models.Additive()),
    "sparse": models.SparseGP(inducing=20),
    "the example's": runpy.run_path(str(ROOT / "examples" / "own_parts.py"))["Quadratic"](),
}
WARPS = [models.LearnedWarp(), models.Standardize(), models.Standardize(pooled=True)]


def bowl(x):
    return 5 * np.sum((x - 0.3) ** 2, axis=1) - 1


@pytest.fixture
def name(request):
    """The paper's kernel fits a bowl with so large an amplitude that in float32 its least variances are rounding."""
    with jax.enable_x64(request.param == "paper"):
        yield request.param


@pytest.mark.parametrize("name", MODELS, indirect=True)
def test_a_model_learns_ignores_masked_rows_and_agrees_with_itself(name):
    model, probes = adapted(Method(model=MODELS[name])).model, jnp.asarray(PROBES)

    def analyse(y):
        data = models.Data(X, LEVEL, y, 2, mask=np.arange(24) != 3, standardized=True)
        posterior = model.condition(model.fit(model.init(data), data, 1.0), data)
        drawn = jax.lax.map(lambda key: posterior.sample_paths(key, 8)(probes), jax.random.split(jax.random.key(0), 60))
        extras = (posterior.leave_one_out(), posterior.log_likelihood(), posterior.correlation())
        return posterior.predict(PROBES), posterior.moments(probes, probes), drawn.reshape(-1, 6), extras

    y = bowl(X) + 0.4 * (LEVEL == 0)
    both = jax.device_get(jax.jit(jax.vmap(analyse))(jnp.array([y, np.where(np.arange(24) == 3, 1e6, y)])))
    jax.tree.map(lambda leaf: np.testing.assert_allclose(leaf[0], leaf[1], atol=1e-4), both)
    (mean, std), moments, drawn, (left_out, likelihood, correlation) = jax.tree.map(lambda leaf: leaf[0], both)
    np.testing.assert_allclose(mean, bowl(PROBES), atol=0.15)
    np.testing.assert_allclose(moments.mean, [mean + 0.4, mean], atol=0.1)
    for variance in (moments.variance[1], moments.top_covariance[1], np.diag(moments.target_covariance[1])):
        np.testing.assert_allclose(variance, std**2, rtol=0.1, atol=2e-5)
    assert np.all(np.abs(drawn.mean(axis=0) - mean) < 0.3 * std + 2e-3) and np.all(drawn.std(axis=0) < 2 * std + 2e-3)
    assert np.median(np.abs(left_out[0] - y)) < 0.05 and np.isfinite(likelihood) and correlation[1] == pytest.approx(1)


def fitted_transform(warp, y, setting="auto", bounds=(-np.inf, np.inf)):
    return _fitted(warp, warp.init(models.Data(X, LEVEL, y, 2), setting, bounds), y)


@functools.partial(jax.jit, static_argnums=0)
def _fitted(warp, params, y):
    data, model = models.Data(X, LEVEL, y, 2), models.GP()
    params = warp.fit(params, data, lambda trial: model.log_likelihood(model.init(trial), trial))
    return warp.condition(params, data)


@pytest.mark.parametrize("warp", WARPS, ids=repr)
def test_a_warp_increases_standardises_inverts_and_ignores_the_unit(warp):
    for y in (bowl(X), 10 ** bowl(X), -(10 ** bowl(X)), 0 * LEVEL + 3.0):
        transform, larger = fitted_transform(warp, y), fitted_transform(warp, 1e9 * y)
        z, grid = transform.warp(jnp.asarray(y), LEVEL), jnp.linspace(-2, 2, 50)
        assert abs(z[:18].mean()) < 0.2 and (0.8 < z[:18].std() < 1.25 or not np.ptp(y))
        assert np.all(np.diff(transform.unwarp(grid, 1)) > 0)
        np.testing.assert_allclose(transform.unwarp(z, LEVEL), y, rtol=1e-3, atol=1e-3)
        np.testing.assert_allclose(larger.warp(jnp.asarray(1e9 * y), LEVEL), z, atol=1e-2)


def straightness(transform, y, hidden, level=0):
    rows = level == LEVEL
    return abs(np.corrcoef(transform.warp(jnp.asarray(y), LEVEL)[rows], hidden[rows])[0, 1])


PLANE = 3 * X[:, 0] + 2 * X[:, 1]


@pytest.mark.parametrize(
    "skew",
    [lambda v: v, lambda v: 10**v, lambda v: -(10**v), lambda v: 10**v - 500, lambda v: 90 - np.exp(v)],
    ids=["none", "decades", "negative decades", "shifted", "saturating"],
)
def test_the_learned_warp_undoes_a_skew(skew):
    assert straightness(fitted_transform(WARPS[0], skew(PLANE)), skew(PLANE), PLANE) > 0.98


def test_fidelities_may_get_different_warps():
    y = np.where(LEVEL == 0, 10**PLANE, PLANE - 3)
    transform = fitted_transform(WARPS[0], y)
    assert min(straightness(transform, y, PLANE, level) for level in (0, 1)) > 0.98


def test_values_that_span_decades_stay_positive_unless_the_bounds_ask_for_less():
    y = PLANE - PLANE.min() + 1e-3  # straight, so nothing but the sign keeps it above zero
    assert fitted_transform(WARPS[0], y).unwarp(jnp.float32(-50), 1) >= -1e-9
    assert fitted_transform(WARPS[0], y, bounds=(-np.inf, 0)).unwarp(jnp.float32(-50), 1) < -1


@pytest.mark.parametrize("warp", WARPS, ids=repr)
def test_a_setting_overrides_the_choice(warp):
    assert straightness(fitted_transform(warp, PLANE, "log"), PLANE, np.log(PLANE)) > 0.9999
    assert straightness(fitted_transform(warp, 10**PLANE, "none"), 10**PLANE, 10**PLANE) > 0.9999
    assert straightness(fitted_transform(warp, PLANE - 2, "log"), PLANE - 2, PLANE) > 0.9999  # it has no logarithm


DECLARED = np.array([[0.1, 1.0], [0.1, 1.0]])
FIDELITY = RNG.integers(2, size=(24, 2))


def predicted_prices(model, table, slope):
    cost = table[[0, 1], FIDELITY].sum(axis=1) * np.exp(slope * (X[:, 0] - 0.5))
    cost[3], mask = 1e6, np.arange(24) != 3
    data = jax.tree.map(jnp.asarray, models.CostData(DECLARED, X, FIDELITY, cost, mask))
    return jax.jit(lambda data: model.condition(data)(jnp.array([[0, 0.5], [0.5, 0.5], [1, 0.5]])))(data)


@pytest.mark.parametrize("model", [models.DeclaredCosts(), models.LearnedCosts()], ids=repr)
def test_prices_are_the_declared_ones_while_the_told_costs_agree(model):
    found = predicted_prices(model, DECLARED, 0)
    np.testing.assert_allclose(found, np.broadcast_to(DECLARED[:, :, None], found.shape), rtol=1e-6)


def test_told_costs_correct_the_declared_ones_by_fidelity_and_by_design():
    true = np.array([[0.9, 1.0], [0.9, 3.0]])
    found = predicted_prices(models.LearnedCosts(), true, 1.5)
    for vector in ([0, 0], [0, 1], [1, 0], [1, 1]):  # only sums are ever told
        expected = true[[0, 1], vector].sum() * np.exp([-0.75, 0, 0.75])
        np.testing.assert_allclose(found[np.arange(2), np.array(vector)].sum(axis=0), expected, rtol=0.12)
