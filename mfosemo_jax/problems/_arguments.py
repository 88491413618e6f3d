"""The arguments of every built-in `evaluate`."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array


def check_shapes(x_shape: tuple[int, ...], fidelity_shape: tuple[int, ...], inputs: int, outputs: int) -> None:
    """Refuse wrong shapes, which JAX's clamped indexing would otherwise turn into wrong values."""
    if x_shape != (inputs,):
        raise ValueError(f"x must be one design of shape ({inputs},), not {x_shape}. Use jax.vmap for many.")
    if fidelity_shape != (outputs,):
        raise ValueError(f"fidelity must have shape ({outputs},), one per output, not {fidelity_shape}.")


def as_arrays(x: ArrayLike, fidelity: ArrayLike, *, inputs: int, outputs: int) -> tuple[Array, Array]:
    """Return one design as floats of its own precision, and its fidelity vector."""
    x, fidelity = jnp.asarray(x), jnp.asarray(fidelity)
    check_shapes(x.shape, fidelity.shape, inputs, outputs)
    return x.astype(jnp.result_type(x, float)), fidelity


def formula(*, inputs: int, outputs: int) -> Callable[[Callable[[Array, Array], Array]], Callable[..., Array]]:
    """Make an `evaluate` of a function of arrays. It is compiled whole, or else JAX would compile each operation."""

    def decorate(function: Callable[[Array, Array], Array]) -> Callable[..., Array]:
        whole = jax.jit(function, inline=True)

        @functools.wraps(function)
        def evaluate(x: ArrayLike, fidelity: ArrayLike) -> Array:
            return whole(*as_arrays(x, fidelity, inputs=inputs, outputs=outputs))

        del evaluate.__wrapped__  # it would pass for a user's wrapper, whose traces are not shared
        return evaluate

    return decorate
