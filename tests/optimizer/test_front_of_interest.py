"""Which part of a predicted front is kept, given the user's reference."""

import jax.numpy as jnp
import pytest

from mfosemo_jax._optimizer.predict import _of_interest
from mfosemo_jax.pareto._archive import Archive, Region


@pytest.mark.parametrize(("corner", "kept"), [(0.51, [False, True, False]), (0.49, [True, True, True])])
def test_the_front_is_cut_at_the_reference_only_if_a_design_reaches_it(corner, kept):
    loss = jnp.array([[[0.0, 0.5, 1.0], [1.0, 0.5, 0.0]]])
    reference, ones = jnp.full(2, corner), jnp.ones(2)
    found = _of_interest(Archive(loss, loss, jnp.zeros((1, 3))), reference, Region(reference, ones, 0 * ones, ones))
    assert (found.violation[0] == 0).tolist() == kept
