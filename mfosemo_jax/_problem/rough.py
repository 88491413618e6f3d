"""Which of an output's cheap levels are worth buying at all."""

from typing import Any

from jaxtyping import Bool, Float

# A little more, so that both precisions agree about a level that costs exactly a seventh.
_AFFORDABLE = 1.0001 / 7


def outdone(prices: Float[Any, "outputs levels"], knobs: Any = None) -> Bool[Any, "outputs levels"]:
    """The levels below one that costs at most a seventh of the top, in a table of NumPy's or of JAX's.

    A model takes in only so many values, and a run can afford that many of the better level. Those of a rougher one
    would save little, and lead the model astray. On a grid, below means no higher on any of the `knobs`.
    """
    levels = prices.shape[1]
    if knobs is not None:
        above = (knobs[:, None] >= knobs[:, :, None]).all(axis=3) & (knobs[:, None] != knobs[:, :, None]).any(axis=3)
        return (above & (prices <= _AFFORDABLE * prices[:, -1:])[:, None]).any(axis=2)
    return prices[:, [*range(1, levels), levels - 1]] <= _AFFORDABLE * prices[:, -1:]
