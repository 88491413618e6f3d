"""The curves of a warp, on fixed numbers."""

import jax.numpy as jnp
import numpy as np
import pytest

from mfosemo_jax.models._curves import Curve


@pytest.mark.parametrize("side", [1, -1])
def test_rounding_never_takes_a_floored_curve_to_zero(side):
    nearest = jnp.asarray(10 ** np.random.default_rng(0).uniform(-8, 8, 200), jnp.float32)
    logarithm = Curve(side * jnp.ones_like(nearest), side * nearest, 1 / nearest, 1 / nearest)
    near, far = (logarithm.unwarp(jnp.full_like(nearest, -side * depth), jnp.arange(200)) for depth in (5, 1e3))
    np.testing.assert_allclose(near, side * nearest * np.exp(-5), rtol=1e-4)
    assert np.all((side * far > 0) & (side * far < 1e-5 * nearest))
