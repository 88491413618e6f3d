from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from mfosemo_jax.acquisition._gains import integrated_gain, log_cdf, log_cdf_and_hazard, truncated_gain


def hazard(u):
    return log_cdf_and_hazard(u)[1]


GAMMA, RHO, GAIN = np.loadtxt(Path(__file__).parents[1] / "data" / "information_gain.csv", delimiter=",", skiprows=1).T
NEAR_ENDS = np.logspace(-7, -1, 19)
CORRELATIONS = np.concatenate([np.linspace(-1, 1, 81), 1 - NEAR_ENDS, NEAR_ENDS - 1, NEAR_ENDS])


def grid(gammas):
    """Pair each gamma with each correlation, on values that both precisions hold exactly."""
    return np.meshgrid(np.float32(gammas), np.float32(CORRELATIONS), indexing="ij")


def assert_accurate(found, expected, dtype):
    assert found.dtype == dtype
    allowed = 1e-6 * expected if dtype == "float64" else np.maximum(1e-3 * expected, 1e-5)
    np.testing.assert_array_less(np.abs(np.asarray(found) - expected), allowed)


def entropy_lost(gamma, rho):
    """Integrate the definition: the entropy of y ~ N(0, 1), less its entropy given that f < gamma."""
    spread = np.sqrt(1 - rho**2)

    def integrand(y):
        log_prior = -0.5 * (y**2 + np.log(2 * np.pi))
        log_density = log_prior + special.log_ndtr((gamma - rho * y) / spread) - special.log_ndtr(gamma)
        return np.exp(log_density) * log_density

    centre = rho * min(gamma, 0)
    breaks = np.clip(gamma / rho + spread * np.array([-8, -2, 0, 2, 8]), centre - 11, centre + 11)
    area, _ = integrate.quad(integrand, centre - 12, centre + 12, points=breaks, epsabs=1e-12, epsrel=1e-12, limit=200)
    return stats.norm.entropy() + area


def test_normal_functions_match_scipy(dtype):
    lowest, highest = (1e18, 12) if dtype == "float32" else (1e150, 37)
    u = np.concatenate([-np.geomspace(40, lowest, 200), np.linspace(-40, highest, 4001), [0]]).astype(dtype)
    exact = u.astype(float)
    # Above zero, rounding u² inside exp(−u²/2) is the largest error.
    allowed = (1e-6 if dtype == "float32" else 1e-12) * (2 + np.maximum(exact, 0) ** 2 / 4)
    expected_hazard = np.sqrt(2 / np.pi) / special.erfcx(-exact / np.sqrt(2))
    for found, expected in [(log_cdf(u), special.log_ndtr(exact)), (hazard(u), expected_hazard)]:
        assert found.dtype == dtype
        np.testing.assert_array_less(np.abs(np.asarray(found) / expected - 1), allowed)


def test_normal_functions_are_finite_for_any_finite_input(dtype):
    sizes = np.array([0, np.finfo(dtype).tiny, 50, 1e20, np.finfo(dtype).max], dtype)
    for function in (log_cdf, hazard):
        assert np.isfinite(jax.jit(jax.vmap(jax.value_and_grad(function)))(np.concatenate([sizes, -sizes]))).all()


def test_slope_of_log_cdf_is_the_hazard(dtype):
    u = np.linspace(-40, 10, 101, dtype=dtype)
    slope = jax.jit(jax.vmap(jax.grad(log_cdf)))(u)
    np.testing.assert_allclose(slope, np.exp(stats.norm.logpdf(u) - special.log_ndtr(u.astype(float))), rtol=2e-5)


def test_gains_match_the_reference_table(dtype):
    assert_accurate(integrated_gain(GAMMA.astype(dtype), RHO.astype(dtype)), GAIN, dtype)
    assert_accurate(truncated_gain(GAMMA[RHO == 1].astype(dtype)), GAIN[RHO == 1], dtype)


def test_integrated_gain_matches_its_definition():
    gamma, rho = np.meshgrid([-40, -20, -7, -2.5, -0.3, 0.2, 1.3, 3], [-0.999, -0.6, 0.05, 0.3, 0.75, 0.95, 0.99999])
    with jax.enable_x64(True):
        assert_accurate(integrated_gain(gamma, rho), np.vectorize(entropy_lost)(gamma, rho), "float64")


def test_float32_agrees_with_float64():
    far = np.geomspace(40, 1e6, 100)
    gamma, rho = grid(np.concatenate([np.linspace(-40, 40, 1601), far, -far]))
    with jax.enable_x64(True):
        for gain, arguments in [(truncated_gain, [gamma]), (integrated_gain, [gamma, rho])]:
            single = gain(*arguments)
            assert (single >= 0).all()
            assert_accurate(single, np.asarray(gain(*(argument.astype(float) for argument in arguments))), "float32")


def test_gains_and_gradients_are_finite_and_ordered(dtype):
    gamma, rho = (values.ravel().astype(dtype) for values in grid([*np.linspace(-40, 40, 321), -1e6, 1e6]))
    integrated, slopes = jax.jit(jax.vmap(jax.value_and_grad(integrated_gain, (0, 1))))(gamma, rho)
    truncated, slope = jax.jit(jax.vmap(jax.value_and_grad(truncated_gain)))(gamma)
    assert np.isfinite([integrated, truncated, slope, *slopes]).all()
    assert (integrated >= 0).all()
    assert (integrated <= truncated * (1 + 1e-5)).all()
    assert (integrated[rho == 0] == 0).all()


def test_gradients_match_finite_differences():
    gamma, rho = (values.ravel() for values in np.meshgrid([-30, -3, 0, 0.7, 5], [-0.9, 0.001, 0.2, 0.6, 0.99]))
    step = 1e-5
    with jax.enable_x64(True):
        by_gamma, by_rho = jax.jit(jax.vmap(jax.grad(integrated_gain, (0, 1))))(gamma, rho)
        for slope, above, below in [
            (by_gamma, integrated_gain(gamma + step, rho), integrated_gain(gamma - step, rho)),
            (by_rho, integrated_gain(gamma, rho + step), integrated_gain(gamma, rho - step)),
            (jax.vmap(jax.grad(truncated_gain))(gamma), truncated_gain(gamma + step), truncated_gain(gamma - step)),
        ]:
            np.testing.assert_allclose(slope, (above - below) / (2 * step), rtol=1e-4, atol=1e-9)


def test_gains_reach_their_limits_far_below_the_mean(dtype):
    rho = np.array([0.01, 0.3, -0.9, 0.99], dtype)
    gamma = np.full(4, -1e6, dtype)
    # The top fidelity is pinned to the maximum, so the observation keeps a share 1 − ρ² of its variance.
    assert_accurate(integrated_gain(gamma, rho), -0.5 * np.log1p(-(rho.astype(float) ** 2)), dtype)
    # The top fidelity itself becomes exponential with rate |γ|.
    assert_accurate(truncated_gain(gamma), stats.norm.entropy() - stats.expon(scale=1e-6).entropy(), dtype)


@pytest.mark.parametrize("rho", [1.0, -1.0, 1.000001])
def test_perfect_correlation_gives_the_truncated_gain(rho):
    gamma = jnp.array([-jnp.inf, -5.0, 0.0, 2.0, jnp.inf])
    found = integrated_gain(gamma, jnp.full(5, rho))
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found, truncated_gain(gamma), rtol=1e-6)
