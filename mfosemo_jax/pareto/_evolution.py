"""The loop of asking, evaluating and telling that drives an evosax algorithm."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array


def evolve(
    algorithm: Any, state: Any, params: Any, evaluate: Callable[..., Any], key: Array, rounds: int, ahead: bool = False
) -> Any:
    """Drive an evosax algorithm for some rounds. `evaluate` gives the members as evaluated, fitness and violation.

    With `ahead`, children wait in the carry for their turn. Otherwise XLA may fuse their breeding into the function
    and repeat it for each term there, which makes a kernel sum after NSGA-II seven times slower.
    """

    def advance(carry: tuple[Any, Any], number: Array) -> tuple[tuple[Any, Any], None]:
        own = jax.random.fold_in(key, number)
        children, state = carry if ahead else algorithm.ask(own, carry[1], params)
        x, fitness, violation = evaluate(children)
        state, _ = algorithm.tell(key, x, fitness, state, params, violation)  # which draws nothing
        return algorithm.ask(own, state, params) if ahead else (None, state), None

    first = algorithm.ask(jax.random.fold_in(key, rounds), state, params) if ahead else (None, state)
    return jax.lax.scan(advance, first, jnp.arange(rounds, dtype=jnp.int32))[0][1]
