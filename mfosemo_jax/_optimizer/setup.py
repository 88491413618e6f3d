"""What fixes a compiled program: the structure of a problem and a method, and the user's functions as they trace.

JAX finds a trace by the identity of a function. But a user's function may read a global or an attribute that has since
changed, and the old trace would then give wrong results in silence. So only the library's own code is trusted by name.
"""

import contextlib
import dataclasses
import functools
import hashlib
import pickle
import weakref
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array
from numpy.typing import NDArray

from mfosemo_jax import _checks, _meshes
from mfosemo_jax._arrays import precise, zeros_like_result
from mfosemo_jax._optimizer.method import Method
from mfosemo_jax._optimizer.spec import Domain, Hints, Spec, domain_of, spec_of
from mfosemo_jax._optimizer.state import Info, Query
from mfosemo_jax._optimizer.tell import Passed
from mfosemo_jax._problem import Problem, resuming
from mfosemo_jax._problem.problem import check_signature, keywords
from mfosemo_jax._status import Status

NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
# A compiled step takes up to 2,000 of the 65,530 memory maps that Linux allows a process, so not all are kept for ever.
_MOST_PROGRAMS = 32


def traced(value: Any) -> bool:
    """Whether any leaf of a pytree is unknown until run time."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_built_in(value: Any) -> bool:
    """Whether a function, or a part with all its fields, holds no user's code."""
    if type(value) is tuple:
        return all(map(is_built_in, value))
    if value is None or isinstance(value, str | int | float | np.number | jax.Array):
        return True
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    ours = (getattr(value, "__module__", None) or "").startswith("mfosemo_jax.") and not hasattr(value, "__wrapped__")
    return ours and all(is_built_in(getattr(value, field.name)) for field in fields)


def _inner_programs(equation: Any) -> list[Any]:
    """The jaxprs within an equation, such as a loop's body."""
    return [inner for inner in jax.tree.leaves(equation.params) if hasattr(inner, "eqns")]


def _constants(jaxpr: Any) -> Iterator[Any]:
    """The arrays that a jaxpr holds, at any depth. JAX 0.12 leaves the large ones out of the lowered text."""
    yield from getattr(jaxpr, "consts", ())
    for equation in jaxpr.eqns:
        yield from (operand.val for operand in equation.invars if isinstance(operand, Literal))
        for inner in _inner_programs(equation):
            yield from _constants(inner)


class Snapshot:
    """A user's function as it traces now. Two are equal if function, program and constants are all the same.

    Attributes:
        result: The shapes and types that it returns.
        program: Its jaxpr.
        closes_over_tracers: It reads a value of an enclosing `jit` or `vmap`, and so has no meaning outside that.
    """

    def __init__(self, function: Callable[..., Any], *examples: Any, **named: Any) -> None:
        self._function, self._traced = function, jax.jit(lambda *given, **by_name: function(*given, **by_name))
        found = self._traced.trace(*examples, **named)
        self.result, self.program = found.out_info, found.jaxpr
        # `found` has made arguments of any tracers.
        self.closes_over_tracers = traced(jax.make_jaxpr(self._traced)(*examples, **named).consts)
        self._digest = object()
        if not self.closes_over_tracers:
            self._digest = hashlib.sha256(pickle.dumps([found.lower().as_text(), *_constants(found.jaxpr)])).digest()

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self._traced(*arguments, **named)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._digest == other._digest and self._function == other._function

    def __hash__(self) -> int:
        return hash(self._digest)


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """Stands for all the setups that differ in their numbers alone. Unlike them, it is quick to compare.

    Attributes:
        own: A method with a user's part, which is not taken apart.
    """

    tree: Any
    own: Any = None

    def bound(self, function: Callable[..., Any], *static: Any) -> Callable[..., Any]:
        """`function(method, spec, *static, ...)` as a function of `Setup.numbers` and the other arguments."""

        @precise
        def program(numbers: list[Any], *arguments: Any) -> Any:
            method, spec = self.tree.unflatten(
                a if a.dtype == bool else a.astype(float) for a in map(jnp.asarray, numbers)
            )
            # `jax.debug_nans` calls this again without tracers. Loops must then run in Python too, to show the line.
            with contextlib.nullcontext() if traced(numbers) else jax.disable_jit():
                return function(method or self.own, spec, *static, *arguments)

        program.__name__ = function.__name__
        return program


@functools.lru_cache(_MOST_PROGRAMS)
def _jitted(structure: Structure, function: Any, static: tuple[Any, ...], options: Any, debugging: bool) -> Any:
    return jax.jit(structure.bound(function, *static), compiler_options=dict(options) or None)


_structures: "weakref.WeakValueDictionary[Any, Structure]" = weakref.WeakValueDictionary()


class Setup:
    """What the core's functions take as `method` and `spec`, and their compiled programs.

    Attributes:
        shared: The programs serve every setup of the same `structure`. Those of a method with a user's part serve no
            other, since what that part reads cannot be known.
    """

    def __init__(self, problem: Problem, method: Method, hints: Hints | None = None) -> None:
        domain = domain_of(problem.space, tuple(problem.linear))
        predicate = None if problem.feasible is None else _predicate(problem.feasible, domain)
        self.problem, self.method = problem, method
        self.spec = spec_of(problem, dataclasses.replace(domain, feasible=predicate), method, hints)
        self.shared = is_built_in(method) and not (predicate and predicate.closes_over_tracers)
        tree = jax.tree.structure((method if self.shared else None, self.spec))
        self.structure = _structures.setdefault(tree, Structure(tree)) if self.shared else Structure(tree, method)
        self._numbers = dict[Any, list[Any]]()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Setup) and (self.structure, self.method) == (other.structure, other.method)

    def __hash__(self) -> int:
        return hash(self.structure)

    def __reduce__(self) -> tuple[Any, ...]:
        return Setup, (self.problem, self.method, self.spec.hints)

    def numbers(self, scale: NDArray[np.float64] | None = None) -> list[Any]:
        """The first argument of every program, in JAX's present precision, for values that are divided by `scale`."""
        dtype = jnp.result_type(float)
        if scale is None and dtype in self._numbers:
            return self._numbers[dtype]
        spec = self.spec.in_units(np.ones(self.spec.outputs) if scale is None else scale, dtype)
        with np.errstate(over="ignore"):
            leaves = [
                leaf if _checks.is_traced(leaf) else np.asarray(leaf, bool if np.asarray(leaf).dtype == bool else dtype)
                for leaf in jax.tree.leaves((self.method if self.shared else None, spec))
            ]
        if scale is None:
            self._numbers[dtype] = leaves
        return leaves

    def program(self, function: Callable[..., Any], *static: Any, options: tuple[Any, ...] = ()) -> Any:
        """`Structure.bound` under `jax.jit`, with some options for XLA."""
        return _jitted(self.structure, function, static, options, jax.debug_nans.value)

    def jitted(self, function: Callable[..., Any], *static: Any) -> Callable[..., Any]:
        """`function(method, spec, *static, ...)`, compiled, as a function of the other arguments."""
        return functools.partial(_meshes.laid_out_by_xla, self.program(function, *static), self.numbers())


@precise
def _predicate(feasible: Callable[[Any], Any], domain: Domain) -> Snapshot:
    """Tracing the predicate now also names a mistake in it before any work is done."""
    try:
        predicate = Snapshot(feasible, domain.example_design())
    except NOT_TRACEABLE as error:
        raise TypeError(
            "feasible is compiled, so it must be written with jax.numpy: use &, | and jnp.where, not `and`, `or` and "
            "`if`. It sees a Choice as an index."
        ) from error
    if getattr(predicate.result, "shape", None) != () or predicate.result.dtype != bool:
        raise TypeError("feasible must return one boolean. Join several conditions with & or jnp.all.")
    return predicate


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

        return self._if_real(values, query, keywords(self.stochastic, key, args))

    def _if_real(self, values: Callable[..., Any], query: Query, *rest: Any) -> Any:
        def evaluated(query: Query, *rest: Any) -> Any:
            nothing = zeros_like_result(values, query, *rest)
            real = query.status < Status.FULL.value
            return _meshes.cond(real, lambda: values(query, *rest), lambda: nothing, batched=not self.in_turn)

        return (jax.custom_batching.sequential_vmap(evaluated) if self.in_turn else evaluated)(query, *rest)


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

        return self._if_real(values, query, keywords(self.stochastic, key, args), earlier)

    def _passed(self, reported: tuple[Any, ...], passed: Mapping[Any, Any], query: Query) -> Passed:
        shape = (self.levels - 1, len(query.fidelity))
        given, fidelity, y = np.zeros(shape, bool), np.zeros(shape, query.fidelity.dtype), jnp.zeros(shape, float)
        for (output, level), (key, number) in reported:
            if level < len(given):
                given[level, output], fidelity[level, output] = True, number
                y = y.at[level, output].set(_checked(passed[key], query)[output])
        return Passed(jnp.asarray(given), jnp.asarray(fidelity), y)


def output_table(name: str, given: Any, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    """A value for each output. Numbers that are known keep all their digits for now."""
    try:
        values = jnp.asarray(given, dtype) if traced(given) else np.asarray(given, np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be numbers, one for each objective and constraint: {error}") from None
    if values.shape == shape[:-1] and shape[-1] == 1:
        return values[..., None]
    if values.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, a value per objective and constraint, not {values.shape}.")
    return values


def _checked(found: Any, query: Query) -> Array:
    dtype = query.cost.dtype
    return jnp.asarray(output_table("The result of evaluate", found, query.fidelity.shape, dtype), dtype)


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
        for inner in _inner_programs(equation) if name not in ("cond", "while") else ():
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
