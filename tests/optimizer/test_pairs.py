"""The evidence from designs that have both a cheap and a top value, and what the search does when it is poor."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, stats

import mfosemo_jax as mf
from mfosemo_jax._optimizer import pairs


def integrated_odds(cheap, top):
    """From the definition: the mean is projected out, the slope has Zellner's prior, and the scale is summed over."""
    basis = linalg.null_space(np.ones((1, len(top))))
    x, y = cheap @ basis, top @ basis

    def likelihood(signal):
        shape = np.eye(len(y)) + signal * np.outer(x, x) / (x @ x)
        logs = np.linspace(-9, 9, 400)
        return integrate.trapezoid([stats.multivariate_normal(cov=np.exp(2 * s) * shape).pdf(y) for s in logs], logs)

    return likelihood(1000) / likelihood(0)


@pytest.mark.parametrize(("count", "slope"), [(3, 0), (3, 20), (4, -5), (8, 0), (8, 2)])
def test_the_odds_are_a_ratio_of_marginal_likelihoods_whatever_the_padding(count, slope, dtype):
    cheap, error = np.random.default_rng(count).normal(size=(2, 12))
    top, paired = 3 + slope * cheap + error, np.arange(12) < count
    found = jax.jit(pairs.odds)(jnp.asarray(cheap), jnp.where(paired, top, jnp.nan), paired)
    assert found.dtype == dtype and found == pytest.approx(integrated_odds(cheap[:count], top[:count]), rel=2e-3)


def test_two_pairs_say_nothing_a_constant_is_unrelated_and_certainty_stays_finite(dtype):
    line = jnp.arange(32.0)
    cheap, paired = jnp.stack([line, line, 0 * line, line]), line[None] < jnp.array([0, 2, 5, 32])[:, None]
    none, two, constant, certain = jax.vmap(pairs.odds, (0, None, 0))(cheap, line, paired)
    assert none == two == 1 and constant < 0.05 and 1e30 < certain < np.inf


def test_each_output_is_judged_by_its_own_pairs_and_a_measurement_explores_where_only_cheap_values_lie():
    def explore_if_only_the_first_agrees(situation, decision):
        judged = (situation.evidence[0, 0] > 100) & (situation.evidence[1, 0] < 0.1)
        return decision.replace(explore=True, stop=~judged, allowed=jnp.asarray(situation.is_top))

    problem = mf.Problem(mf.Box([0], [1]), [mf.Objective(name, [1, 10], warp="none") for name in "ab"])
    opt = mf.optimizer(problem, method=mf.Method(policy=[explore_if_only_the_first_agrees], screen=None), capacity=32)
    state, x = opt.init(jax.random.key(0)), np.linspace(0, 0.4, 5)
    # The pairs come in another order, and the other cheap values crowd the far end of the space.
    for each in [*x[::-1] + 0.001, *np.linspace(0.8, 1, 12)]:
        state = opt.observe(state, np.array([each]), [0, 0], [1 - 3 * each, (each - 0.2) ** 2])
    for each in x:
        state = opt.observe(state, np.array([each]), [1, 1], [each, -each])
    _, query = opt.ask(state, jax.random.key(1))
    assert query.status == mf.Status.OK and query.fidelity.tolist() == [1, 1] and query.x[0] > 0.95
