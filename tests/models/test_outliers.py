"""Which values the screen suspects, given a model that predicts the smooth truth. Larger is better."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mfosemo_jax import models

X = np.random.default_rng(0).random((30, 2))
X[29] = X[7] + 0.002
LEVEL, TRUTH = np.where(np.isin(np.arange(30), [26, 27, 28]), 1, 0), X[:, 0] + X[:, 1]
POOREST = int(TRUTH.argmin())


@jax.jit
def _verdict(y, wanted):
    data, screen = models.Data(X, LEVEL, y, 2), models.OutlierScreen()

    clean = data.replace(y=jnp.asarray(TRUTH))

    def predict(_):
        transform = models.Standardize(pooled=True).condition(models.Standardize().init(clean), clean)
        return transform, transform.warp(clean.y, LEVEL)

    return screen(data, screen.candidates(data), predict, jnp.bool_(True), jnp.full(30, wanted))


def verdict(changes, wanted=False):
    y = TRUTH.copy()
    y[list(changes)] = list(changes.values())
    return [np.flatnonzero(marks).tolist() for marks in _verdict(y, wanted)]


@pytest.mark.parametrize(
    ("changes", "suspect", "unverified"),
    [
        ({}, [], []),
        ({16: -50}, [16], []),
        ({26: -50}, [26], []),
        ({16: 50}, [16], [16]),
        ({7: 50}, [7], []),
        ({7: 50, 29: 45}, [], []),
        ({7: -20, 29: -20}, [7, 29], []),
        ({7: 999, 29: 999}, [7, 29], []),
        ({7: -1e10, 29: -2e10}, [7, 29], []),
        (dict.fromkeys(range(18), -1e10), list(range(18)), []),
        ({POOREST: -20}, [], []),
        ({16: -50, 20: 50}, [16, 20], [20]),
    ],
    ids=[
        "clean",
        "poor",
        "poor at a level of three values",
        "too good",
        "refuted by a neighbour",
        "a narrow optimum",
        "a repeated penalty",
        "a repeated marker on the good side",
        "astronomical penalties",
        "mostly penalties",
        "the end of a trend",
        "both sides",
    ],
)
def test_verdicts(changes, suspect, unverified):
    assert verdict(changes) == [suspect, unverified]


def test_a_poor_value_within_the_reference_is_believed():
    assert verdict({16: -50}, wanted=True) == [[], []]


def test_a_crowd_beyond_a_gap_is_believed_and_hides_no_outlier_behind_it():
    y = TRUTH + 8 * (np.arange(30) < 6)
    y[16] = 100
    candidates = jax.jit(models.OutlierScreen().candidates)(models.Data(X, 0 * LEVEL, y))
    assert np.flatnonzero(candidates).tolist() == [16]


def test_a_level_in_another_unit_is_no_outlier():
    data = models.Data(X, LEVEL, np.where(LEVEL, 1e4, 1) * TRUTH, 2)
    assert not jax.jit(models.OutlierScreen().candidates)(data).any()
