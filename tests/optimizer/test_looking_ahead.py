"""The public posterior and its fantasies, and the derivatives of what reads them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mfosemo_jax as mf

PROBLEM, KEY = mf.problems.branin_currin(), jax.random.key(0)
X, LEVEL = np.random.default_rng(0).random((14, 2)), np.repeat([0, 1], [10, 4])
PROBES, NEW = np.random.default_rng(1).random((5, 2)), np.array([0.35, 0.6])


@functools.cache
def fitted(dtype):
    opt, fidelity = mf.optimizer(PROBLEM, capacity=16), np.outer(LEVEL, [1, 1])
    return opt, opt.fit(opt.observe(opt.init(KEY), X, fidelity, jax.vmap(PROBLEM.evaluate)(X, fidelity)))


def slopes(function, at, dtype):
    """By central differences, along a last axis."""
    step = 1e-5 if dtype == "float64" else 3e-3
    shifts = step * np.eye(at.size).reshape(-1, *at.shape)
    return np.stack([(function(at + shift) - function(at - shift)) / (2 * step) for shift in shifts], axis=-1)


def assert_has_derivative(function, at, dtype):
    function = jax.jit(function)
    found, expected = jax.jit(jax.jacrev(function))(at), slopes(function, at, dtype)
    assert np.abs(expected).max() > 1e-4
    room = (1e-5 if dtype == "float64" else 0.03) * np.abs(expected).max()
    np.testing.assert_allclose(found.reshape(expected.shape), expected, atol=room)


@pytest.mark.parametrize("level", [0, 1])
def test_two_fantasies_agree_with_conditioning_afresh(level, dtype):
    model, y = mf.models.GP(), np.sin(5 * X[:, 0]) + X[:, 1] + 0.3 * LEVEL * X[:, 0]
    whole = mf.models.Data(X, [*LEVEL[:12], level, 0], y, 2, standardized=True)
    params = model.init(whole)

    @jax.jit
    def both():
        grown = model.condition(params, whole.rows(jnp.arange(12)))
        for row in (12, 13):
            grown = grown.fantasize(whole.x[row], whole.level[row], whole.y[row])
        return [
            (
                own.predict(PROBES),
                own.predict(PROBES, 0),
                own.covariance(PROBES),
                own.leave_one_out(),
                own.log_likelihood(),
            )
            for own in (grown, model.condition(params, whole))
        ]

    for found, expected in zip(*map(jax.tree.leaves, both()), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-8 if dtype == "float64" else 2e-3)


def test_the_optimisers_fantasy_is_bayes_rule_and_works_under_vmap(dtype):
    opt, state = fitted(dtype)

    @jax.jit
    def both(posterior, normal):
        (mean, std), (own, spread) = posterior.predict(PROBES), posterior.predict(NEW[None], [0, 1], noisy=True)
        slope = posterior.covariance(NEW[None], PROBES, [0, 1])[:, 0] / spread
        ys = own.T + normal[:, None] * spread.T
        found = jax.vmap(lambda y: posterior.fantasize(NEW, [0, 1], y).predict(PROBES))(ys)
        skipped = posterior.fantasize(NEW, [mf.SKIP, 1], ys[0]).predict(PROBES)[0]
        expected = mean + normal[:, None, None] * slope, jnp.sqrt(std**2 - slope**2)
        return found, expected, skipped, mean

    with jax.numpy_rank_promotion("allow"):
        (means, stds), (moved, shrunk), skipped, mean = both(opt.posterior(state), jnp.array([-1.0, 2.0]))
    close = functools.partial(np.testing.assert_allclose, atol=1e-5 if dtype == "float64" else 3e-3)
    assert mean.shape == (2, 5) and np.abs(moved - mean[None]).max() > 0.02
    close(means, moved)
    close(stds[0], shrunk)
    close(skipped, [mean[0], moved[0, 1]])


def test_a_fantasy_has_derivatives_in_its_design_and_its_value(dtype):
    posterior = fitted(dtype)[0].posterior(fitted(dtype)[1])
    at = np.array([NEW, [0.5, -0.5]])
    assert_has_derivative(lambda xy: jnp.stack(posterior.fantasize(xy[0], 0, xy[1]).predict(PROBES)), at, dtype)


def test_predict_and_score_have_derivatives_in_the_designs(dtype):
    opt, state = fitted(dtype)
    best = (many := np.random.default_rng(2).uniform(0.05, 0.95, (200, 2)))[opt.score(state, many, KEY)[:, -1].argmax()]
    assert_has_derivative(lambda x: jnp.stack(opt.predict(state, x[None])), NEW, dtype)
    assert_has_derivative(lambda x: opt.score(state, x[None], KEY), best, dtype)


def test_a_wrong_fantasy_says_what_to_change():
    posterior = fitted("float32")[0].posterior(fitted("float32")[1])
    with pytest.raises(ValueError, match="vmap"):
        posterior.fantasize(PROBES, 0, [0.0, 0.0])
    with pytest.raises(ValueError, match="level below 2"):
        posterior.predict(PROBES, fidelity=2)
