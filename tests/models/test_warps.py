"""The warp, and the correction of declared costs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from mfosemo_jax._optimizer.tell import correction
from mfosemo_jax.models import BoxCox, Data
from mfosemo_jax.models._transforms import WarpSettings

RNG = np.random.default_rng(0)
X, LEVEL = RNG.random((40, 2)), np.repeat([0, 1], [32, 8])
Y = np.exp(2 * X.sum(axis=1))


@jax.jit
def warped(y, scores=(0.0, 0.0, 0.0), learned=True, logarithm=False, signs=(True, True), poor=1.0):
    data, wishes = (
        Data(X, LEVEL, y, 2, noise=0.01),
        WarpSettings(poor, learned, logarithm, jnp.array(signs), jnp.ones(2, bool)),
    )
    warp, data, log_jacobian = BoxCox()(jnp.array(scores), BoxCox().frame(data, jnp.zeros(2), wishes), data, wishes)
    return warp, data, log_jacobian


@pytest.mark.parametrize("poor", [1.0, -1.0])
@pytest.mark.parametrize("scores", [(0.0, 0.0, 0.0), (-2.0, -1.0, 0.0), (2.0, 1.0, 0.0)])
def test_it_increases_standardises_inverts_and_ignores_the_unit(scores, poor):
    (warp, data, log_jacobian), wide = warped(Y, scores, poor=poor), np.linspace(-30, 90, 200)
    np.testing.assert_allclose([data.y.mean(), data.y.std()], [0, 1], atol=1e-5)
    np.testing.assert_allclose(warped(1e-6 * Y - 3e-6, scores, poor=poor)[1].y, data.y, atol=2e-3)
    z = warp.warp(jnp.asarray(wide), 1)
    assert np.all(np.diff(z) > 0)
    np.testing.assert_allclose(warp.unwarp(z, 1), wide, atol=0.05)
    slope = np.asarray(jax.vmap(jax.grad(warp.warp))(jnp.asarray(Y), LEVEL))
    np.testing.assert_allclose(data.row_noise, 0.01 * slope, rtol=1e-3)
    assert log_jacobian == pytest.approx(np.log(slope / np.abs(warp.frame.slope[0])).sum(), abs=1e-2)


def test_a_setting_fixes_the_curve():
    np.testing.assert_allclose(warped(Y, (1.0, 1.0, 0.0), False)[1].y, stats.zscore(Y), atol=1e-4)
    np.testing.assert_allclose(warped(-Y, (1.0, 1.0, 0.0), False, True)[1].y, -stats.zscore(np.log(Y)), atol=1e-3)
    np.testing.assert_allclose(warped(Y - 5, (1.0, 1.0, 0.0), False, True)[1].y, stats.zscore(Y), atol=1e-4)


@pytest.mark.parametrize(("signs", "stays"), [((True, True), True), ((False, True), False)])
def test_values_that_span_decades_stay_positive_unless_the_bounds_ask_for_less(signs, stays):
    assert (warped(Y**3, signs=signs)[0].unwarp(jnp.array(-50.0), 1, floored=True) > 0) == stays


@pytest.mark.parametrize("spoil", [lambda y: 1000 * y + 50, lambda y: y / 1000, lambda y: y + 1000])
def test_a_level_in_another_unit_is_brought_to_the_others_and_a_biased_one_is_left_alone(spoil):
    plain = warped(Y)[1].y
    np.testing.assert_allclose(warped(np.where(LEVEL, Y, spoil(Y)))[1].y, plain, atol=0.4)
    frame = warped(np.where(LEVEL, Y, 1.5 * Y + 3))[0].frame
    assert frame.slope[0] == frame.slope[1] and frame.shift[0] == frame.shift[1]


@pytest.mark.parametrize(("factors", "slope"), [([[1, 1], [1, 1]], 0), ([[5, 1], [1, 0.5]], 1.5)])
def test_told_costs_correct_the_declared_ones_by_fidelity_and_by_design(factors, slope):
    declared = np.array([[[1, 4], [2, 5]]]) * (
        np.random.default_rng(1).integers(0, 2, (40, 2, 1)) == np.arange(2)[None, None]
    )
    told = (declared * np.array([factors])).sum(axis=(1, 2)) * np.exp(slope * (X[:, 0] - 0.5))
    found = jax.jit(correction)(1.0 * declared, X, np.where(LEVEL, 1e9, told), LEVEL == 0)
    totals = ((declared * each[None]).sum(axis=(1, 2)) for each in (np.exp(found.levels), np.array(factors)))
    np.testing.assert_allclose(*totals, rtol=0.1 if slope else 1e-5)  # only the sums over the outputs are told
    np.testing.assert_allclose(found.slopes, [slope, 0], atol=0.1)
