"""Doing the same for every output, under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, Float


@jax.tree_util.register_pytree_node_class
class Outputs:
    """A pytree for each output, stacked. The points `x`, which they share, are held once, and so compared once."""

    def __init__(self, tree: Any, x: Float[Array, "n features"]) -> None:
        leaves, self._structure = jax.tree.flatten(tree)
        self._leaves, self.x = [None if leaf is x else leaf for leaf in leaves], x

    def _with(self, leaves: list[Any]) -> Any:
        return jax.tree.unflatten(self._structure, [self.x if leaf is None else leaf for leaf in leaves])

    @property
    def tree(self) -> Any:
        """All the outputs' trees as one, whose leaves but `x` have a first axis of outputs."""
        return self._with(self._leaves)

    def map(self, function: Callable[..., Any], *each: Any) -> Any:
        """`function(one output's tree, its entries of each)`, stacked over the outputs."""
        return jax.vmap(lambda leaves, *entries: function(self._with(leaves), *entries))(self._leaves, *each)

    def then(self, function: Callable[..., Any], *each: Any) -> "Outputs":
        """`map`, for a result that holds the shared points too."""
        structures = []

        def one(*arguments: Any) -> list[Any]:
            found = Outputs(function(*arguments), self.x)
            structures.append(found._structure)
            return found._leaves

        leaves = self.map(one, *each)
        return Outputs.tree_unflatten(structures[0], (leaves, self.x))

    def beside(self, other: "Outputs") -> "Outputs":
        """Each output's pair of trees. Both are about the same points."""
        return Outputs(
            (self.tree, jax.tree.unflatten(other._structure, [self.x if a is None else a for a in other._leaves])),
            self.x,
        )

    def tree_flatten(self) -> tuple[tuple[Any, ...], Any]:
        return (self._leaves, self.x), self._structure

    @classmethod
    def tree_unflatten(cls, structure: Any, children: Any) -> "Outputs":
        outputs = object.__new__(cls)
        outputs._structure, (outputs._leaves, outputs.x) = structure, children
        return outputs
