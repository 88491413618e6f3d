"""A problem's `evaluate` inside the compiled step, and how it takes a batch of queries."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mfosemo_jax import _meshes
from mfosemo_jax._arrays import zeros_like_result
from mfosemo_jax._optimizer import arguments
from mfosemo_jax._optimizer.records import Info, Query
from mfosemo_jax._optimizer.spec import Spec
from mfosemo_jax._optimizer.tell import Passed
from mfosemo_jax._optimizer.tracing import NOT_TRACEABLE, Snapshot
from mfosemo_jax._problem import Problem, resuming
from mfosemo_jax._problem.problem import check_signature, keywords
from mfosemo_jax._status import Status


@dataclasses.dataclass(frozen=True)
class Simulator:
    """`evaluate` as it traced once. Under `vmap` it takes its queries `in_turn`, or else all at once."""

    snapshot: Snapshot
    stochastic: bool
    in_turn: bool
    args: tuple[Any, ...]  # the shapes that it was traced for, which tell apart those that it ignores

    def __call__(self, query: Query, key: Array, args: Any) -> Any:
        def values(query: Query, named: dict[str, Any]) -> Array:
            return _checked(self.snapshot(query.x, query.fidelity, **named), query)

        return self._if_bought(values, query, keywords(self.stochastic, key, args))

    def _if_bought(self, values: Callable[..., Any], query: Query, *rest: Any) -> Any:
        def bought(query: Query, *rest: Any) -> Any:
            nothing = zeros_like_result(values, query, *rest)
            real = query.status < Status.FULL.value
            return _meshes.cond(real, lambda: values(query, *rest), lambda: nothing, batched=not self.in_turn)

        return (jax.custom_batching.sequential_vmap(bought) if self.in_turn else bought)(query, *rest)


@dataclasses.dataclass(frozen=True)
class Resumable(Simulator):
    """`snapshot` starts afresh, and `onward` continues.

    Attributes:
        reported: For each of the two, what `resuming.worth_keeping` says of the fidelities that it reports.
    """

    onward: Snapshot
    levels: int
    reported: tuple[tuple[Any, ...], ...]

    def __call__(self, query: Query, key: Array, args: Any, earlier: Any = None) -> tuple[Array, Passed | None]:
        def values(query: Query, named: dict[str, Any], earlier: Info) -> tuple[Array, Passed | None]:
            def run(snapshot: Snapshot, reported: tuple[Any, ...], earlier: Info | None) -> tuple[Array, Passed | None]:
                y, passed = resuming.split_passed(snapshot(query.x, query.fidelity, **named, earlier=earlier))
                return _checked(y, query), self._passed(reported, passed, query) if any(self.reported) else None

            return _meshes.cond(
                earlier.status == Status.OK.value,
                lambda: run(self.onward, self.reported[1], earlier),
                lambda: run(self.snapshot, self.reported[0], None),
                batched=not self.in_turn,
            )

        return self._if_bought(values, query, keywords(self.stochastic, key, args), earlier)

    def _passed(self, reported: tuple[Any, ...], passed: Mapping[Any, Any], query: Query) -> Passed:
        shape = (self.levels - 1, len(query.fidelity))
        given, fidelity, y = np.zeros(shape, bool), np.zeros(shape, query.fidelity.dtype), jnp.zeros(shape, float)
        for (output, level), (key, number) in reported:
            if level < len(given):
                given[level, output], fidelity[level, output] = True, number
                y = y.at[level, output].set(_checked(passed[key], query)[output])
        return Passed(jnp.asarray(given), jnp.asarray(fidelity), y)


def _checked(found: Any, query: Query) -> Array:
    dtype = query.cost.dtype
    return jnp.asarray(arguments.table("The result of evaluate", found, query.fidelity.shape, dtype), dtype)


def simulator_of(problem: Problem, spec: Spec, key: Any, args: Any) -> Simulator:
    """The problem's `evaluate` as it traces now, for a key and arguments of these shapes."""
    if problem.evaluate is None:
        raise ValueError("step needs Problem(evaluate=...). Without it, use ask and tell.")
    named = keywords(problem.stochastic, key, args, any(spec.resumable))
    check_signature(problem.evaluate, named)
    examples = (
        spec.domain.example_design(),
        jax.ShapeDtypeStruct((spec.outputs,), spec.ladders.dtype(jnp.result_type(float))),
    )
    try:
        snapshot = onward = Snapshot(problem.evaluate, *examples, **named)
        if any(spec.resumable):
            y, cost = (jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in [(spec.outputs,), ()])
            earlier = Info(*examples, y, cost, jax.ShapeDtypeStruct((), np.int32))  # type: ignore[arg-type]
            onward = Snapshot(problem.evaluate, *examples, **named | {"earlier": earlier})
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
    common = snapshot, problem.stochastic, in_turn, (jax.tree.structure(args), *jax.tree.leaves(args))
    if not any(spec.resumable):
        return Simulator(*common)
    reported = (resuming.worth_keeping(problem, resuming.split_passed(each.result)[1]) for each in (snapshot, onward))
    return Resumable(*common, onward, spec.scheme.levels, tuple(tuple(each.items()) for each in reported))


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
