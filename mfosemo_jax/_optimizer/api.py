"""The optimiser that users hold: it checks their arguments and calls the compiled functions."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from mfosemo_jax import _checks, _limits
from mfosemo_jax._optimizer import arguments, ask, fitting, predict, recommend, start, tell
from mfosemo_jax._optimizer.method import Method
from mfosemo_jax._optimizer.records import Diagnostics, Front, History, Info, Prediction, Query
from mfosemo_jax._optimizer.setup import Setup, setup_for
from mfosemo_jax._optimizer.state import State, check_capacity
from mfosemo_jax._optimizer.tracing import Snapshot
from mfosemo_jax._problem import SKIP, Problem
from mfosemo_jax._status import Status


@dataclasses.dataclass(frozen=True, repr=False)
class Optimizer:
    """Pure functions of a state, made by `optimizer` or `paper_optimizer`.

    Each is compiled on first use, and works inside `jax.jit`, `jax.vmap` and `jax.lax.scan`.
    """

    problem: Problem
    capacity: int
    _setup: Setup
    _simulators: dict[Any, Snapshot] = dataclasses.field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        # JAX finds compiled code by a function's identity, and Python makes a new bound method at each access.
        for name in ("init", "ask", "tell", "step", "observe", "predict", "score", "recommend"):
            object.__setattr__(self, name, getattr(self, name))

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self.problem, self.capacity, self.method)

    def __repr__(self) -> str:
        default, parts = (
            Method(),
            {field.name: getattr(self.method, field.name) for field in dataclasses.fields(Method)},
        )
        changed = [
            f"{name}={getattr(part, '__name__', part)}"
            for name, part in parts.items()
            if part != getattr(default, name)
        ]
        return f"Optimizer({', '.join([*changed, f'capacity={self.capacity}'])})"

    @property
    def method(self) -> Method:
        """The parts that this optimiser is made of."""
        return self._setup.method

    @property
    def fidelity_vectors(self) -> NDArray[Any]:
        """Every fidelity vector, one per row: the columns of `score`."""
        return self._setup.ladders.stated(self._setup.fidelities.vectors, np.float64, np)

    @property
    def initial_cost(self) -> float:
        """The cost of the initial design."""
        return self._setup.initial_cost()

    def init(self, key: Array, budget: float = math.inf) -> State:
        """A state with no evaluations. Its queries never take the cost, pending ones included, past `budget`."""
        if not arguments.traced(budget):
            budget = arguments.budget(budget, self.initial_cost)
        return start.init(self._setup, self.capacity, arguments.key(key), budget)

    def ask(self, state: State, key: Array) -> tuple[State, Query]:
        """Choose the next evaluation. It stays pending, and later queries avoid it, until told or cancelled."""
        return ask.ask(self._setup, self._state(state), arguments.key(key))

    def ask_batch(self, state: State, key: Array, size: int) -> tuple[State, Query]:
        """Choose `size` evaluations to run at once. The query's fields gain a leading axis."""
        return ask.ask_batch(self._setup, _checks.integer("size", size, 1), self._state(state), arguments.key(key))

    def tell(
        self, state: State, query: Query, y: Any, cost: Any = None, *, noise: Any = None, fidelity: Any = None
    ) -> State:
        """Record the values of a query, or of a batch.

        `cost` is the measured cost, in the budget's units. `noise` holds the values' own standard errors, or NaN.
        `fidelity` is the one that was really used, if that is not the query's.
        """
        query, values, cost = arguments.told(self._setup, self._state(state), query, y, cost, noise, fidelity)
        record = tell.tell if values.y.ndim == 1 else tell.tell_batch
        return arguments.stored(state, record(self._setup, state, query, values, cost))

    def cancel(self, state: State, query: Query) -> State:
        """Withdraw one pending query and refund its cost."""
        if not isinstance(query, Query) or jnp.ndim(query.id):
            raise TypeError("query must be one Query from ask. Take one from a batch with jax.tree.map.")
        return tell.cancel(self._state(state), query.id)

    def observe(self, state: State, x: Any, fidelity: Any, y: Any, cost: Any = 0.0, *, noise: Any = None) -> State:
        """Add one evaluation that was never asked for, or a batch. It is free unless `cost` is given.

        `x` may lie outside the bounds. NaN beside a finite value means "not measured"; a row without a finite value
        is a failure. A full state raises an error, or under `jit` keeps what it has and counts the row in `refused`.
        """
        observed = arguments.observed(self._setup, self._state(state), x, fidelity, y, cost, noise)
        return arguments.stored(state, tell.observe(self._setup, state, *observed))

    def step(self, state: State, key: Array) -> tuple[State, Info]:
        """Ask, evaluate and tell. The problem's `evaluate` must be written in JAX.

        Under `vmap`, one that branches, loops until a condition holds or calls the host runs for each query in turn.
        """
        return _step(self._setup, self._simulator(), self._state(state), arguments.key(key))

    def fit(self, state: State) -> State:
        """Update the hyperparameters now. Other methods do so when needed; this saves repeating it at each call."""
        return fitting.fit(self._setup, self._state(state))

    def predict(self, state: State, xs: Any, fidelity: Any = None) -> Prediction:
        """The posterior at designs `xs`, at one fidelity vector: by default the top one."""
        designs = self._setup.encoding.as_design("xs", xs, self._state(state).budget.dtype, batched=True)
        return predict.predict(
            self._setup, self.fit(state), designs, arguments.levels(self._setup, fidelity, state.budget.dtype)
        )

    def quantiles(self, state: State, xs: Any, probabilities: Any, fidelity: Any = None) -> Float[Array, "q n outputs"]:
        """The values below which each output lies with these probabilities: `[0.05, 0.95]` gives 90% intervals."""
        dtype = self._state(state).budget.dtype
        levels = arguments.levels(self._setup, fidelity, dtype)
        designs = self._setup.encoding.as_design("xs", xs, dtype, batched=True)
        wanted = jnp.asarray(arguments.probabilities(probabilities), dtype)
        return predict.user_quantiles(self._setup, self.fit(state), designs, levels, wanted)

    def score(self, state: State, xs: Any, key: Array) -> Float[Array, "n vectors"]:
        """The acquisition, gain per unit cost, at designs `xs` for every row of `fidelity_vectors`."""
        designs = self._setup.encoding.as_design("xs", xs, self._state(state).budget.dtype, batched=True)
        return ask.score(self._setup, state, designs, arguments.key(key))

    def recommend(self, state: State, key: Array, size: int = 1024, probability: float = 0.95) -> Front:
        """Up to `size` designs of the posterior mean's Pareto set, each feasible with at least `probability`.

        Designs predicted well beyond a given reference point are left out, unless there are no others.
        """
        _limits.check("points on a front (size)", _checks.integer("size", size, 1), _limits.FRONT_SIZE)
        probability = arguments.probability(probability)
        return recommend.recommend(self._setup, size, self.fit(state), arguments.key(key), probability)

    def correlation(self, state: State) -> Float[Array, "outputs fidelities"]:
        """The learned correlation of each fidelity with the top one; NaN where an output has fewer fidelities."""
        return predict.correlation(self._setup, self.fit(state))

    def diagnostics(self, state: State) -> Diagnostics:
        """The state's parameters, their loss and the last query's gain. Call `fit` first to bring them up to date."""
        return predict.diagnostics(self._setup, self._state(state))

    def history(self, state: State) -> History:
        """The evaluations told or observed so far."""
        return tell.history(self._state(state))

    def refused(self, state: State) -> Array:
        """How many traced `observe` or `tell` rows were not stored: the state was full, or had no such fidelity."""
        return state.refused

    def grow(self, state: State, capacity: int) -> State:
        """The same state, or batch of states, with room for `capacity` evaluations. Each capacity compiles anew."""
        check_capacity(self._setup, _checks.integer("capacity", capacity, state.rows.used.shape[-1]))
        return state._replace(rows=state.rows.padded(capacity))

    def _simulator(self) -> Snapshot:
        """`evaluate`, as it was when this optimiser first stepped in the present precision."""
        dtype = jnp.result_type(float)
        if dtype not in self._simulators:
            self._simulators[dtype] = arguments.simulator(self._setup, self.problem)
        return self._simulators[dtype]

    def _state(self, state: State) -> State:
        return arguments.state(self._setup, state)


def _unpickled(problem: Problem, capacity: int, method: Method) -> Optimizer:
    return Optimizer(problem, capacity, setup_for(problem, method))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _step(setup: Setup, evaluate: Snapshot, state: State, key: Array) -> tuple[State, Info]:
    state, query = ask.ask(setup, state, key)

    def bought(query: Query) -> Array:
        real, nothing = query.status < Status.FULL.value, jnp.full(setup.outputs, jnp.nan, query.cost.dtype)
        return jax.lax.cond(real, lambda: arguments.evaluated(evaluate, query), lambda: nothing)

    y = jax.custom_batching.sequential_vmap(bought)(query) if evaluate.in_turn else bought(query)
    fine = jnp.isfinite(y)
    if setup.problem.decoupled:
        y, fine = jnp.where(query.fidelity == SKIP, jnp.nan, y), fine | (query.fidelity == SKIP)
    status = jnp.where((query.status < Status.FULL.value) & ~fine.all(), Status.FAILED.value, query.status)
    told = tell.tell(setup, state, query, tell.Values.exact(y), query.cost)
    return told, Info(query.x, query.fidelity, y, query.cost, status)
