"""Loops and calls that work on whatever mesh of devices a user spreads the seeds over.

On a mesh, an array's type says how it is spread. Without one, these functions are JAX's own.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import PartitionSpec


def laid_out_by_xla(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, with a mesh's explicit axes made automatic, so that no step within need name them."""
    traced = (leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.core.Tracer))
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in traced)
    if (mesh := next((mesh for mesh in meshes if mesh.explicit_axes), None)) is None:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=PartitionSpec())(*arguments)


def _like_result(function: Callable[..., Any], *arguments: Any) -> Callable[[Any], Any]:
    """What marks arrays as varying between devices wherever the function's result does.

    `shard_map` wants a loop's first value to vary as its later ones do, and two branches to vary alike.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lambda tree: tree
    axes = {axis for kind in jax.make_jaxpr(function)(*arguments).out_avals for axis in kind.manual_axis_type.varying}

    def varied(leaf: Any) -> Any:
        return jax.lax.pcast(leaf, tuple(axes - jax.typeof(leaf).manual_axis_type.varying), to="varying")

    return lambda tree: jax.tree.map(varied, tree)


def scan(advance: Callable[[Any, Any], tuple[Any, Any]], first: Any, xs: Any) -> tuple[Any, Any]:
    """As `jax.lax.scan`."""
    alike = _like_result(lambda xs: advance(first, jax.tree.map(lambda leaf: leaf[0], xs)), xs)
    return jax.lax.scan(lambda *given: (alike((found := advance(*given))[0]), found[1]), alike(first), xs)


def fori_loop(count: Any, advance: Callable[[Any, Any], Any], first: Any) -> Any:
    """As `jax.lax.fori_loop`, from 0."""
    alike = _like_result(lambda: (advance(0, first), count))
    return jax.lax.fori_loop(0, count, lambda *given: alike(advance(*given)), alike(first))


def while_loop(going: Callable[[Any], Any], advance: Callable[[Any], Any], first: Any) -> Any:
    """As `jax.lax.while_loop`."""
    alike = _like_result(lambda: (advance(first), going(first)))
    return jax.lax.while_loop(going, lambda carry: alike(advance(carry)), alike(first))


def cond(condition: Any, this: Callable[[], Any], that: Callable[[], Any], *, batched: bool = False) -> Any:
    """As `jax.lax.cond`.

    Under `shard_map`, JAX cannot `vmap` a branch that reads a constant. So if the condition may be `batched`, both
    branches run there, as they would under `vmap` anyway.
    """
    if batched and jax.sharding.get_abstract_mesh().manual_axes:
        return jax.tree.map(lambda a, b: jax.numpy.where(condition, a, b), this(), that())
    alike = _like_result(lambda: (this(), that()))
    return jax.lax.cond(condition, lambda: alike(this()), lambda: alike(that()))
