"""Which of an output's cheap levels are worth buying at all."""

from typing import Any

from jaxtyping import Bool, Float

# A little more, so that both precisions agree about a level that costs exactly a seventh.
_AFFORDABLE = 1.0001 / 7


def outdone(prices: Float[Any, "outputs levels"]) -> Bool[Any, "outputs levels"]:
    """The levels below one that costs at most a seventh of the top, in a table of NumPy's or of JAX's.

    A model takes in only so many values, and a run can afford that many of the better level. Those of a rougher one
    would save little, and lead the model astray.
    """
    levels = prices.shape[1]
    return prices[:, [*range(1, levels), levels - 1]] <= _AFFORDABLE * prices[:, -1:]
