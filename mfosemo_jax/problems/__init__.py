"""Benchmark problems, and problems made from tables of measurements."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax import _checks
from mfosemo_jax._problem import Problem
from mfosemo_jax.problems._branin_currin import (
    branin_currin,
    branin_currin_constrained,
    branin_currin_failing,
    branin_currin_useless,
)
from mfosemo_jax.problems._fronts import front_of
from mfosemo_jax.problems._lcbench import lcbench
from mfosemo_jax.problems._measured import hls, nmt, noc
from mfosemo_jax.problems._rocket import rocket
from mfosemo_jax.problems._shekel_park_park import shekel_park_park
from mfosemo_jax.problems._table import from_table
from mfosemo_jax.problems._zdt_dtlz import dtlz1, dtlz2, zdt3

__all__ = [
    "branin_currin",
    "branin_currin_constrained",
    "branin_currin_failing",
    "branin_currin_useless",
    "dtlz1",
    "dtlz2",
    "from_table",
    "get",
    "hls",
    "lcbench",
    "names",
    "nmt",
    "noc",
    "rocket",
    "shekel_park_park",
    "true_front",
    "zdt3",
]

_FACTORIES: dict[str, Callable[[], Problem]] = {
    "branin-currin": branin_currin,
    "branin-currin-useless": branin_currin_useless,
    "branin-currin-constrained": branin_currin_constrained,
    "branin-currin-failing": branin_currin_failing,
    "shekel-park-park": shekel_park_park,
    "zdt3": zdt3,
    "dtlz1": dtlz1,
    "dtlz2": dtlz2,
    "dtlz2-6": functools.partial(dtlz2, objectives=6),
    "rocket": rocket,
}


def names() -> tuple[str, ...]:
    """The names that `get` accepts."""
    return tuple(_FACTORIES)


def get(name: str) -> Problem:
    """The built-in problem of that name."""
    return _FACTORIES[_checks.option("problem", name, _FACTORIES)]()


def true_front(name: str) -> NDArray[np.float64]:
    """Up to 32,768 points of a built-in problem's true Pareto front, as values `[points, objectives]`.

    They miss under 0.03% of its hypervolume in two objectives, and 0.6% in three. The rocket's outputs jump where a
    launch reaches an orbit, so its front is the best that a search finds.
    """
    return front_of(get(name)).copy()
