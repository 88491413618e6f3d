"""How many evaluations a study can hold, and the sizes of the buffers that hold them."""

import math

from mfosemo_jax import _limits

_LEAST = 64


def capacity_for(count: int, model: object = None) -> int:
    """The first of 64, 128, 192, 256, 384, 512, 768, ... that holds `count` rows.

    Each costs one compilation. So where a sparse model's time is only linear in the capacity, that doubles.
    """
    capacity = _LEAST
    while capacity < count:
        linear = capacity >= getattr(model, "inducing", math.inf)
        capacity = 2 ** capacity.bit_length() if linear else capacity + max(_LEAST, 2 ** (capacity.bit_length() - 2))
    return capacity


def explanation() -> str:
    """The limit, for a message."""
    return (
        f"A study holds at most {_limits.CAPACITY:,} evaluations. Choose the most useful ones: those at the top "
        "fidelity, the best designs, and a sample of the others."
    )


def check_room(held: int, new: int) -> None:
    """Refuse evaluations that would take a study past the limit."""
    if held + new > _limits.CAPACITY:
        raise ValueError(f"{new:,} more would make {held + new:,} evaluations. {explanation()}")
