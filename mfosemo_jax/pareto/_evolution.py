"""The loop of asking, evaluating and telling that drives an evosax algorithm."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array


def evolve(
    algorithm: Any, state: Any, params: Any, evaluate: Callable[..., Any], key: Array, rounds: int, ahead: bool = False
) -> Any:
    """Drive an evosax algorithm for some rounds. `evaluate` gives the members as evaluated, fitness and violation.

    With `ahead`, children wait in the carry for their turn. Otherwise XLA may fuse their breeding into the function
    and repeat it for each term there, which makes a kernel sum after NSGA-II seven times slower.
    """

    def advance(carry: tuple[Any, Any], key: Array) -> tuple[tuple[Any, Any], None]:
        children, state = carry if ahead else algorithm.ask(key, carry[1], params)
        x, fitness, violation = evaluate(children)
        state, _ = algorithm.tell(key, x, fitness, state, params, violation)
        return algorithm.ask(key, state, params) if ahead else (None, state), None

    keys = jax.random.split(key, rounds + ahead)
    first = algorithm.ask(keys[-1], state, params) if ahead else (None, state)
    return jax.lax.scan(advance, first, keys[:rounds])[0][1]
