"""Long buffers, which compare no pairs of rows, against NumPy and against short buffers of the same data."""

import jax
import jax.numpy as jnp
import numpy as np

from mfosemo_jax import models, policy
from mfosemo_jax.models import _rows

RNG = np.random.default_rng(0)


def test_classes_join_the_rows_that_agree_within_the_tolerance():
    grid = RNG.integers(6, size=(700, 3))
    table = grid / 10 + RNG.uniform(-1e-4, 1e-4, grid.shape)
    table[:2, 1] = np.nan
    number = np.asarray(_rows.classes(table, 1e-3))
    same = (np.abs(table[:, None] - table[None]) <= 1e-3).all(axis=2) | np.eye(700, dtype=bool)
    np.testing.assert_array_equal(number[:, None] == number[None], same)


def test_representatives_keep_a_small_group_and_the_latest_rows_and_cover_the_rest():
    x, row = RNG.random((2000, 2)), np.arange(2000)
    x[200:, 1] *= 0.02
    groups = np.array([(row % 100 != 0) & (row < 1990), row % 100 == 0])
    index, filled, nearest = jax.device_get(_rows.representatives(x, groups, 100))
    assert filled.all() and len(set(index)) == 100 and set(index) >= {1989, *row[::100]} and index.max() < 1990
    distances = np.linalg.norm(x[:, None] - x[index][None], axis=2)
    distances[groups[1][:, None] != groups[1][index][None]] = np.inf
    np.testing.assert_array_equal(nearest[:1990], distances.argmin(axis=1)[:1990])
    assert distances[:200].min(axis=1).max() < 0.3 and distances[200:1990].min(axis=1).max() < 0.06


def test_the_screen_and_the_scaling_do_not_depend_on_the_buffers_length():
    x, level = RNG.random((600, 2)), (np.arange(600) % 100 == 0) * 1
    x[29], x[31] = x[7] + 0.002, x[9] + 0.002
    clean = x.sum(axis=1) * (1 + 2 * level)
    y = clean.copy()
    y[[7, 29, 9, 16]], y[40:58], y[60:80] = [50, 45, 60, 55], -1e10, -30 - np.arange(20) / 20

    @jax.jit
    def judge(data, clean):
        warp, screen = models.Standardize(), models.OutlierScreen()
        transform = warp.condition(warp.fit(warp.init(clean), clean, None), clean)
        predicted = transform.warp(clean.y, clean.level)
        verdict = screen(data, screen.candidates(data), lambda _: (transform, predicted), jnp.bool_(True), ~data.mask)
        return [marks[:300] for marks in verdict], transform.scaling

    short, long = (
        judge(*(models.Data(x[:n], level[:n], values[:n], 2, mask=np.arange(n) < 300) for values in (y, clean)))
        for n in (300, 600)
    )
    jax.tree.map(lambda one, other: np.testing.assert_allclose(one, other, rtol=1e-5), short, long)
    suspect, unverified = (set(np.flatnonzero(marks)) for marks in long[0])
    assert suspect >= {9, 16, *range(40, 58)} and not suspect & {7, 29} and unverified == {16}


def test_the_chance_of_success_among_thousands_of_rows():
    x, probes = RNG.random((3000, 2)), np.column_stack([np.linspace(0, 1, 601), np.full(601, 0.5)])
    chance = jax.jit(lambda failed: policy.FailureRisk().chance(jnp.asarray(x), failed, jnp.ones(3000, bool))(probes))
    region = chance(x[:, 0] > 0.7)
    assert region[:390].min() > 0.95 and region[450:].max() < 0.05
    spot = chance(np.linalg.norm(x - 0.5, axis=1) < 0.03)
    assert spot[300] < 0.5 and spot[:250].min() > 0.95
    at_random = chance(RNG.random(3000) < 0.2)
    assert abs(at_random.mean() - 0.8) < 0.03 and at_random.std() < 0.04
