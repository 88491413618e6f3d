"""A problem's `evaluate` inside the compiled step, and how it takes a batch of queries."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mfosemo_jax._core.records import Query
from mfosemo_jax._core.spec import Spec
from mfosemo_jax._optimizer import arguments
from mfosemo_jax._optimizer.tracing import NOT_TRACEABLE, Snapshot
from mfosemo_jax._problem import Problem
from mfosemo_jax._problem.calling import check_signature, keywords
from mfosemo_jax._status import Status


@dataclasses.dataclass(frozen=True)
class Simulator:
    """`evaluate` as it traced once. Under `vmap` it takes its queries `in_turn`, or else all at once."""

    snapshot: Snapshot
    stochastic: bool
    in_turn: bool
    args: tuple[Any, ...]  # the shapes that it was traced for, which tell apart those that it ignores

    def __call__(self, query: Query, key: Array, args: Any) -> Array:
        def values(query: Query, named: dict[str, Any]) -> Array:
            found = self.snapshot(query.x, query.fidelity, **named)
            table = arguments.table("The result of evaluate", found, query.fidelity.shape, query.cost.dtype)
            return jnp.asarray(table, query.cost.dtype)

        def bought(query: Query, named: dict[str, Any]) -> Array:
            nothing = jnp.zeros(query.fidelity.shape, query.cost.dtype)
            return jax.lax.cond(query.status < Status.FULL.value, lambda: values(query, named), lambda: nothing)

        run = jax.custom_batching.sequential_vmap(bought) if self.in_turn else bought
        return run(query, keywords(self.stochastic, key, args))


def simulator_of(problem: Problem, spec: Spec, key: Any, args: Any) -> Simulator:
    """The problem's `evaluate` as it traces now, for a key and arguments of these shapes."""
    if problem.evaluate is None:
        raise ValueError("step needs Problem(evaluate=...). Without it, use ask and tell.")
    named = keywords(problem.stochastic, key, args)
    check_signature(problem.evaluate, named)
    examples = (
        spec.domain.example_design(),
        jax.ShapeDtypeStruct((spec.outputs,), spec.ladders.dtype(jnp.result_type(float))),
    )
    try:
        snapshot = Snapshot(problem.evaluate, *examples, **named)
    except NOT_TRACEABLE as error:
        raise TypeError(
            "step and sweep compile evaluate, so it must be written with jax.numpy and without `if` on its arguments. "
            "For any other function use run, or ask and tell."
        ) from error
    if problem.vectorize is False and snapshot.closes_over_tracers:
        raise ValueError(
            "With vectorize=False, evaluate cannot close over a traced value, since JAX could not take its members in "
            "turn. Pass that value as step(state, key, args=...)."
        )
    in_turn = not problem.vectorize
    if problem.vectorize is None:
        in_turn = not snapshot.closes_over_tracers and _wastes_work(snapshot, examples, named)
    return Simulator(snapshot, problem.stochastic, in_turn, (jax.tree.structure(args), *jax.tree.leaves(args)))


def _primitives(program: Any) -> Iterator[str]:
    """Those outside of any branch, and of any loop that runs until a condition holds, such as an adaptive solver's."""
    for equation in program.eqns:
        yield (name := equation.primitive.name)
        for inner in jax.tree.leaves(equation.params) if name not in ("cond", "while") else ():
            if hasattr(inner, "eqns"):
                yield from _primitives(inner)


def _wastes_work(snapshot: Snapshot, examples: tuple[Any, ...], named: dict[str, Any]) -> bool:
    """Whether the function calls the host, or has a branch that `vmap` would replace by running every case.

    A conditional on the platform, as in `jnp.diag`, or on a whole batch, as in a check for errors, survives `vmap`.
    """
    alone = list(_primitives(snapshot.program))
    if any(name.endswith("callback") for name in alone):
        return True
    if "cond" not in alone:
        return False
    batch = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((2, *leaf.shape), leaf.dtype), (examples, named))
    try:
        together = jax.make_jaxpr(jax.vmap(lambda given, by_name: snapshot(*given, **by_name)))(*batch)
    except (NotImplementedError, ValueError):  # a branch holds something that cannot be batched at all
        return True
    return list(_primitives(together)).count("cond") < alone.count("cond")
