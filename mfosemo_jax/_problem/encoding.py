"""A problem's space as the unit cube in which the search runs."""

from mfosemo_jax._problem import Problem
from mfosemo_jax._space import layout_of
from mfosemo_jax._space.encoding import Encoding, TableEncoding


def encoding_of(problem: Problem) -> Encoding:
    """The maps between the problem's designs, points of the cube and the model's features."""
    kind = Encoding if layout_of(problem.space).table is None else TableEncoding
    return kind(problem.space, tuple(problem.linear))
