"""A problem's space as the unit cube in which the search runs."""

from mfosemo_jax._problem import Problem
from mfosemo_jax._space.encoding import Encoding


def encoding_of(problem: Problem) -> Encoding:
    """The maps between the problem's designs, points of the cube and the model's features."""
    return Encoding(problem.space)
