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
from mfosemo_jax._optimizer import arguments, ask, design, ledger, recommend
from mfosemo_jax._optimizer.plan import Plan
from mfosemo_jax._optimizer.records import Front, History, Info, Prediction, Query
from mfosemo_jax._optimizer.state import State, check_capacity, padded
from mfosemo_jax._problem import Problem, check_fidelity
from mfosemo_jax._status import Status


@dataclasses.dataclass(frozen=True, repr=False)
class Optimizer:
    """Pure functions of a state, made by `optimizer` or `paper_optimizer`.

    Each is compiled on first use, and works inside `jax.jit`, `jax.vmap` and `jax.lax.scan`.
    """

    problem: Problem
    capacity: int
    _plan: Plan

    def __post_init__(self) -> None:
        # JAX finds compiled code by a function's identity, and Python makes a new bound method at each access.
        for name in ("init", "ask", "tell", "step", "observe", "predict", "score", "recommend"):
            object.__setattr__(self, name, getattr(self, name))

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Optimizer, (self.problem, self.capacity, self._plan)

    def __repr__(self) -> str:
        plan = self._plan
        rule = getattr(plan.rule, "__name__", type(plan.rule).__name__)
        return (
            f"Optimizer({'paper, ' if plan.paper else ''}acquisition={rule!r}, kernel={plan.kernel!r}, "
            f"samples={plan.samples}, capacity={self.capacity})"
        )

    @property
    def fidelity_vectors(self) -> NDArray[np.int32]:
        """Every fidelity vector, one per row: the columns of `score`."""
        return self._plan.menu.vectors

    @property
    def initial_cost(self) -> float:
        """The cost of the initial design."""
        return math.fsum(self.problem.cost(fidelity) for fidelity in self._plan.design[1])

    def init(self, key: Array, budget: float = math.inf) -> State:
        """A state with no evaluations. Its queries never take the cost, pending ones included, past `budget`."""
        if not arguments.traced(budget):
            budget = arguments.budget(budget, self.initial_cost)
        return design.init(self._plan, self.capacity, arguments.key(key), budget)

    def ask(self, state: State, key: Array) -> tuple[State, Query]:
        """Choose the next evaluation. It stays pending, and later queries avoid it, until told or cancelled."""
        return ask.ask(self._plan, self._state(state), arguments.key(key))

    def ask_batch(self, state: State, key: Array, size: int) -> tuple[State, Query]:
        """Choose `size` evaluations to run at once. The query's fields gain a leading axis."""
        return ask.ask_batch(self._plan, _checks.integer("size", size, 1), self._state(state), arguments.key(key))

    def tell(self, state: State, query: Query, y: Any, cost: Any = None) -> State:
        """Record the values of a query, or of a batch. `cost` is the measured cost, in the budget's units."""
        query, y, cost = arguments.told(self._plan, self._state(state), query, y, cost)
        if y.ndim == 1:
            return arguments.stored(state, ledger.tell(self._plan, state, query, y, cost))
        told, _ = jax.lax.scan(_tell_one(self._plan), state, (query, y, cost))
        return arguments.stored(state, told)

    def cancel(self, state: State, query: Query) -> State:
        """Withdraw one pending query and refund its cost."""
        if not isinstance(query, Query) or jnp.ndim(query.id):
            raise TypeError("query must be one Query from ask. Take one from a batch with jax.tree.map.")
        return ledger.cancel(self._state(state), query.id)

    def observe(self, state: State, x: Any, fidelity: Any, y: Any, cost: Any = 0.0) -> State:
        """Add one evaluation that was never asked for, or a batch. It is free unless `cost` is given.

        `x` may lie outside the bounds. NaN beside a finite value means "not measured"; a row without a finite value
        is a failure. A full state raises an error, or under `jit` keeps what it has and counts the row in `refused`.
        """
        observed = arguments.observed(self._plan, self._state(state), x, fidelity, y, cost)
        return arguments.stored(state, ledger.observe(self._plan, state, *observed))

    def step(self, state: State, key: Array) -> tuple[State, Info]:
        """Ask, evaluate and tell. The problem's `evaluate` must be written in JAX."""
        if self.problem.evaluate is None:
            raise ValueError("step needs Problem(evaluate=...). Without it, use ask and tell.")
        return _step(self._plan, self.problem, self._state(state), arguments.key(key))

    def fit(self, state: State) -> State:
        """Update the hyperparameters now. Other methods do so when needed; this saves repeating it at each call."""
        return recommend.fit(self._plan, self._state(state))

    def predict(self, state: State, xs: Any, fidelity: Any = None) -> Prediction:
        """The posterior at designs `xs`, at one fidelity vector: by default the top one."""
        designs = self._plan.encoding.as_design("xs", xs, self._state(state).budget.dtype, batched=True)
        if not arguments.traced(fidelity):
            fidelity = check_fidelity(self.problem, self.problem.top_fidelity if fidelity is None else fidelity)
        return recommend.predict(self._plan, self.fit(state), designs, jnp.asarray(fidelity, jnp.int32))

    def score(self, state: State, xs: Any, key: Array) -> Float[Array, "n vectors"]:
        """The acquisition, gain per unit cost, at designs `xs` for every row of `fidelity_vectors`."""
        designs = self._plan.encoding.as_design("xs", xs, self._state(state).budget.dtype, batched=True)
        return ask.score(self._plan, state, designs, arguments.key(key))

    def recommend(self, state: State, key: Array, size: int = 1024, probability: float = 0.95) -> Front:
        """Up to `size` designs of the posterior mean's Pareto set, each feasible with at least `probability`.

        Designs predicted well beyond a given reference point are left out, unless there are no others.
        """
        _limits.check("points on a front (size)", _checks.integer("size", size, 1), _limits.FRONT_SIZE)
        probability = arguments.probability(probability)
        return recommend.recommend(self._plan, size, self.fit(state), arguments.key(key), probability)

    def correlation(self, state: State) -> Float[Array, "outputs fidelities"]:
        """The learned correlation of each fidelity with the top one; NaN where an output has fewer fidelities."""
        return recommend.correlation(self._plan, self.fit(state))

    def history(self, state: State) -> History:
        """The evaluations told or observed so far."""
        return ledger.history(self._state(state))

    def refused(self, state: State) -> Array:
        """How many traced `observe` or `tell` rows were not stored: the state was full, or had no such fidelity."""
        return state.refused

    def grow(self, state: State, capacity: int) -> State:
        """The same state, or batch of states, with room for `capacity` evaluations. Each capacity compiles anew."""
        check_capacity(self._plan, _checks.integer("capacity", capacity, state.rows.used.shape[-1]))
        return state._replace(rows=padded(state.rows, capacity))

    def _state(self, state: State) -> State:
        return arguments.state(self._plan, state)


@functools.lru_cache(maxsize=64)
def _tell_one(plan: Plan) -> Any:
    return lambda state, told: (ledger.tell(plan, state, *told), None)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _step(plan: Plan, problem: Problem, state: State, key: Array) -> tuple[State, Info]:
    state, query = ask.ask(plan, state, key)
    real, nothing = query.status < Status.FULL.value, jnp.full(plan.outputs, jnp.nan, query.cost.dtype)
    y = jax.lax.cond(real, lambda: arguments.evaluated(problem, query), lambda: nothing)
    status = jnp.where(real & ~jnp.isfinite(y).all(), Status.FAILED.value, query.status)
    return ledger.tell(plan, state, query, y, query.cost), Info(query.x, query.fidelity, y, query.cost, status)
