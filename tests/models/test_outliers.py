"""Which values the screen suspects. Larger is better."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mfosemo_jax import models
from mfosemo_jax._arrays import precise
from mfosemo_jax.models._transforms import fillers

X = np.random.default_rng(0).random((30, 2))
X[29] = X[7] + 0.002
LEVEL, TRUTH = np.where(np.isin(np.arange(30), [26, 27, 28]), 1, 0), X[:, 0] + X[:, 1]


@jax.jit
def _verdict(y, wanted):
    return precise(models.OutlierScreen())(models.Data(X, LEVEL, y, 2), jnp.bool_(True), jnp.full(30, wanted))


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
        "both sides",
    ],
)
def test_verdicts(changes, suspect, unverified):
    assert verdict(changes) == [suspect, unverified]


def test_a_poor_value_within_the_reference_is_believed():
    assert verdict({16: -50}, wanted=True) == [[], []]


def test_a_crowd_beyond_a_gap_is_believed_and_hides_no_outlier_behind_it():
    assert verdict({**dict(enumerate(TRUTH[:6] + 8)), 16: 1000})[0] == [16]


def test_a_level_in_another_unit_is_no_outlier():
    assert verdict({row: 1e4 * TRUTH[row] for row in (26, 27, 28)}) == [[], []]


@pytest.mark.parametrize("power", [1, -1])
def test_the_end_of_a_trend_over_decades_is_believed(power):
    assert verdict(dict(enumerate(-(10.0 ** (4 * power * TRUTH))))) == [[], []]


def test_a_filler_is_a_value_that_comes_back_where_a_constraint_is_broken():
    y, broken = jnp.array([0, 0, 0, -1, -1, 3, 5, 5.0]), jnp.array([1, 1, 0, 1, 1, 1, 1, 0], bool)
    assert np.flatnonzero(fillers(y, broken)).tolist() == [0, 1, 3, 4]
