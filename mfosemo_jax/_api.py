"""The optimiser that users hold, and the ways to make one. It checks arguments and calls the compiled functions."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from mfosemo_jax import _checks, _limits
from mfosemo_jax._optimizer import arguments, predict, start, step, tell, update
from mfosemo_jax._optimizer.method import Method, method_of
from mfosemo_jax._optimizer.setup import Setup, Simulator, is_built_in, simulator_of, traced
from mfosemo_jax._optimizer.spec import Hints
from mfosemo_jax._optimizer.state import Diagnostics, Front, History, Info, Prediction, Query, State
from mfosemo_jax._optimizer.update import Fitted
from mfosemo_jax._problem import Problem
from mfosemo_jax._space.encoding import Held
from mfosemo_jax.acquisition import Acquisition
from mfosemo_jax.models import Surrogate

if TYPE_CHECKING:
    from mfosemo_jax._results.result import Result
    from mfosemo_jax._results.sweeps import SweepResult

_CAPACITY = 128


@dataclasses.dataclass(frozen=True, repr=False)
class Optimizer:
    """Pure functions of a state, made by `optimizer` or `paper_optimizer`.

    Each is compiled on first use, and works inside `jax.jit`, `jax.vmap` and `jax.lax.scan`.
    """

    problem: Problem
    capacity: int
    _setup: Setup
    _simulators: dict[Any, Simulator] = dataclasses.field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        # JAX finds compiled code by a function's identity, and Python makes a new bound method at each access.
        for name in ("init", "ask", "tell", "step", "observe", "predict", "score", "recommend"):
            object.__setattr__(self, name, getattr(self, name))

    def __reduce__(self) -> tuple[Any, ...]:
        return Optimizer, (self.problem, self.capacity, self._setup)

    def __repr__(self) -> str:
        default, parts = vars(Method()), vars(self.method)
        changed = [f"{name}={getattr(part, '__name__', part)}" for name, part in parts.items() if part != default[name]]
        return f"Optimizer({', '.join([*changed, f'capacity={self.capacity}'])})"

    @property
    def method(self) -> Method:
        """The parts that this optimiser is made of."""
        return self._setup.method

    @property
    def fidelity_vectors(self) -> NDArray[Any]:
        """Every fidelity vector, one per row: the columns of `score`."""
        return self._setup.spec.ladders.stated(self._setup.spec.scheme.vectors, np.float64, np)

    @property
    def initial_cost(self) -> float:
        """The cost of the initial design, and of one full evaluation if it has none. A small budget ends it early."""
        scheme, levels = self._setup.spec.scheme, start.levels(self._setup.spec)
        measures = (levels == scheme.top[None]).all(axis=1).any()
        return _checks.total([*scheme.cost(levels), scheme.full_cost * ~measures])

    def init(self, key: Array, budget: float = math.inf) -> State:
        """A state with no evaluations. Its queries never take the cost, pending ones included, past `budget`."""
        if not traced(budget):
            budget = arguments.budget(budget, 0 if traced(least := self.problem.full_cost) else least)
        return self._setup.jitted(start.init, self.capacity)(_placed(arguments.key(key)), budget)

    def ask(self, state: State, key: Array, fixed: Mapping[str, Any] | None = None) -> tuple[State, Query]:
        """Choose the next evaluation. It stays pending, and later queries avoid it, until `tell` or `cancel`.

        `fixed` holds some inputs at given values, by name, for this query alone. They may be traced.
        """
        return self._setup.jitted(step.ask)(self._state(state), arguments.key(key), self._held(state, fixed))

    def ask_batch(
        self, state: State, key: Array, size: int, fixed: Mapping[str, Any] | None = None
    ) -> tuple[State, Query]:
        """Choose `size` evaluations to run at once. The query's fields gain a leading axis."""
        return self._setup.jitted(step.ask_batch, _checks.integer("size", size, 1))(
            self._state(state), arguments.key(key), self._held(state, fixed)
        )

    def tell(
        self,
        state: State,
        query: Query,
        y: Any,
        cost: Any = None,
        *,
        noise: Any = None,
        fidelity: Any = None,
        x: Any = None,
    ) -> State:
        """Record the values of a query, or of a batch.

        `cost` is the measured cost, in the budget's units. `noise` holds the values' own standard errors, or NaN.
        `fidelity` and `x` are those that were really used, if they are not the query's.
        """
        query, values, costs = arguments.of_tell(self._setup, self._state(state), query, y, cost, noise, fidelity, x)
        record = tell.tell if values.y.ndim == 1 else tell.tell_batch
        state = arguments.stored(state, self._setup.jitted(record)(state, query, values, costs))
        return state if cost is None else self._setup.jitted(tell.correct_costs)(state)

    def cancel(self, state: State, query: Query) -> State:
        """Withdraw one pending query and refund its cost."""
        if not isinstance(query, Query) or jnp.ndim(query.id):
            raise TypeError("query must be one Query from ask. Take one from a batch with jax.tree.map.")
        return tell.cancel(self._state(state), query.id)

    def earlier(self, state: State, query: Query) -> Array:
        """The `id` of the query that a query, or each of a batch, continues. It is −1 for one that starts afresh."""
        if not isinstance(query, Query):
            raise TypeError(f"query must come from ask, not be a {type(query).__name__}.")
        return tell.earlier(self._state(state), query.id)

    def observe(self, state: State, x: Any, fidelity: Any, y: Any, cost: Any = 0.0, *, noise: Any = None) -> State:
        """Add one evaluation that was never asked for, or a batch. It is free unless `cost` is given.

        `x` may lie outside the bounds. NaN beside a finite value means "not measured"; a row without a finite value
        is a failure. A full state raises an error, or under `jit` keeps what it has and counts the row in `refused`.
        """
        observed = arguments.of_observe(self._setup, self._state(state), x, fidelity, y, cost, noise)
        state = arguments.stored(state, self._setup.jitted(tell.observe)(state, *observed))
        state = self._setup.jitted(tell.correct_costs)(state) if traced(cost) or np.any(cost) else state
        return self._updated(state, update.catching_up(self.method, np.int32(len(observed[1]))))[0]

    def step(self, state: State, key: Array, args: Any = None) -> tuple[State, Info]:
        """Ask, evaluate and tell. The problem's `evaluate` must be written in JAX.

        `args`, any pytree of arrays, reaches it as `args=`. If the problem is `stochastic`, it gets a `key=` too.
        """
        state, key = self._state(state), arguments.key(key)
        simulator = self._simulator(key, args)
        return self._setup.jitted(step.step, simulator)(state, key, args)

    def fit(self, state: State) -> State:
        """The state after a full fit. Other methods make one when needed; this saves repeating it at each call."""
        state = self._updated(state)[0]
        return state._replace(warm=state.warm._replace(settled=state.rows.observed.sum(dtype=jnp.int32)))

    def posterior(self, state: State) -> Surrogate:
        """The posterior of all outputs at the fitted parameters, in the unit cube and the model's units."""
        return self._updated(self._state(state))[1].model

    def predict(self, state: State, xs: Any, fidelity: Any = None) -> Prediction:
        """The posterior at designs `xs`, at one fidelity vector: by default the top one."""
        designs, levels = self._designs(state, xs), arguments.levels(self._setup, fidelity, state.budget.dtype)
        return self._setup.jitted(predict.predict)(*self._updated(state), designs, levels)

    def quantiles(self, state: State, xs: Any, probabilities: Any, fidelity: Any = None) -> Float[Array, "q n outputs"]:
        """The values below which each output lies with these probabilities: `[0.05, 0.95]` gives 90% intervals."""
        designs, levels = self._designs(state, xs), arguments.levels(self._setup, fidelity, state.budget.dtype)
        wanted = jnp.asarray(arguments.probabilities(probabilities), state.budget.dtype)
        return self._setup.jitted(predict.user_quantiles)(*self._updated(state), designs, levels, wanted)

    def score(self, state: State, xs: Any, key: Array, reason: Any = None) -> Float[Array, "n vectors"]:
        """The acquisition function's gain per unit cost, at designs `xs` for every row of `fidelity_vectors`.

        Given the state and key that a query was made from, and its `policy.Reason`, this is instead the surface that
        was searched for it. That is 0 for a point of the design and for a repeat, which need no search.
        """
        designs, key, reason = self._designs(state, xs), arguments.key(key), arguments.reason(reason)
        return self._setup.jitted(predict.score)(self._state(state), designs, key, reason)

    def hypervolume(self, state: State, y: Any = None, *, reference: Any = None) -> Float[Array, ""]:
        """The hypervolume of the feasible designs that are measured at the top fidelity, as by `pareto.hypervolume`.

        Args:
            y: Other values to score those designs by, such as true ones without noise. It has a row for each row of
                `history`, and a column for each objective or for each output.
            reference: By default the problem's.
        """
        given = arguments.scored(self._setup, self._state(state), y, reference)
        return self._setup.jitted(predict.hypervolume)(state, *given)

    def result(self, state: State) -> "Result | SweepResult":
        """A state as a `Result`, for tables and plots, or a batch of states as a `SweepResult`. It cannot be traced."""
        from mfosemo_jax._results.sweeps import result_of  # slow to import, and needed only here

        return result_of(self, state)

    def recommend(self, state: State, key: Array, size: int = 1024, probability: float = 0.95) -> Front:
        """Up to `size` designs of the posterior mean's Pareto set, each feasible with at least `probability`.

        Designs predicted well beyond a given reference point are left out, unless there are no others.
        """
        _limits.check("points on a front (size)", _checks.integer("size", size, 1), _limits.FRONT_SIZE)
        key, probability = arguments.key(key), arguments.probability(probability)
        return self._setup.jitted(predict.recommend, size)(*self._updated(state), key, probability)

    def correlation(self, state: State) -> Float[Array, "outputs fidelities"]:
        """The learned correlation of each fidelity with the top one; NaN where an output has fewer fidelities."""
        return self._setup.jitted(predict.correlation)(*self._updated(state))

    def diagnostics(self, state: State) -> Diagnostics:
        """The last query's gain and reason, and the parameters with their loss, which `fit` brings up to date."""
        return self._setup.jitted(predict.diagnostics)(self._state(state))

    def history(self, state: State) -> History:
        """The evaluations so far."""
        return self._setup.jitted(tell.history)(self._state(state))

    def refused(self, state: State) -> Array:
        """How many traced `observe` or `tell` rows were not stored: the state was full, or had no such fidelity."""
        return state.refused

    def grow(self, state: State, capacity: int) -> State:
        """The same state, or batch of states, with room for `capacity` evaluations. Each capacity compiles anew."""
        arguments.capacity(self._setup, _checks.integer("capacity", capacity, state.rows.used.shape[-1]))
        return state._replace(rows=state.rows.padded(capacity))

    def _with(self, method: Method, hints: Hints | None) -> "Optimizer":
        """That of the same problem with other parts, and with the values of like problems."""
        return _build(self.problem, None, method, hints)

    def _simulator(self, key: Array, args: Any) -> Simulator:
        """`evaluate`, as it was when this optimiser first stepped in the present precision with such arguments."""
        examples = arguments.shapes(key if self.problem.stochastic else None, args)
        leaves, structure = jax.tree.flatten(examples)
        if (kind := (jnp.result_type(float), structure, *leaves)) not in self._simulators:
            self._simulators[kind] = simulator_of(self.problem, self._setup.spec, *examples)
        return self._simulators[kind]

    def _updated(self, state: State, steps: Any = None) -> tuple[State, Fitted]:
        """For reading, after so many steps of the fit, or else after a full one unless the state has had it."""
        if steps is None:
            unsettled = self._state(state).warm.settled != state.rows.observed.sum(dtype=jnp.int32)
            # In JAX 0.10.0, a `where` between two constants fails on a mesh.
            steps = unsettled.astype(jnp.int32) * update.full_fit(self.method)
        return self._setup.jitted(update.update)(state, steps, np.True_)

    def _held(self, state: State, fixed: Mapping[str, Any] | None) -> Held:
        return self._setup.spec.domain.encoding.held({} if fixed is None else fixed, state.budget.dtype)

    def _designs(self, state: State, xs: Any) -> Any:
        return self._setup.spec.domain.encoding.as_design("xs", xs, self._state(state).budget.dtype, batched=True)

    def _state(self, state: State) -> State:
        return arguments.state(self._setup, state)


def _placed(key: Array) -> Array:
    """The key, committed to the only device, which commits the state that is made from it.

    A state that is restored from a checkpoint is committed, and JAX compiles anew for an argument that becomes so.
    """
    staged = traced(jax.lax.convert_element_type(0, np.float32))
    return key if staged or jax.device_count() > 1 else jax.device_put(key, jnp.zeros(()).device)


def optimizer(
    problem: Problem,
    acquisition: str | Acquisition | None = None,
    *,
    capacity: int | None = None,
    kernel: str | None = None,
    samples: int | None = None,
    confirm: float | None = None,
    aim: str | None = None,
    method: Method | None = None,
) -> Optimizer:
    """Make an optimiser.

    Args:
        acquisition: By default `"blend"`, which is `acquisition.ExpectedHypervolume()`; `"variance"`, `"front"`, `"tg"`
            or `"ni"`; or a function of an `acquisition.Belief` and an `acquisition.Context`.
        capacity: The evaluations that a new state holds: by default 128, or twice a larger initial design.
        kernel: By default `"matern52"`, or else `"squared_exponential"`.
        samples: How many functions are drawn at each step (S), if the acquisition function reads them: by default 8.
        confirm: The last share of the budget, spent on measuring the predicted front at top fidelity: by default 0.
        aim: The default, `"measured"`, spends for a front of designs evaluated at the top fidelity, and `"predicted"`
            for the model's front alone.
        method: Every part at once. It takes the place of the options above, but for `capacity`.
    """
    options = dict(acquisition=acquisition, kernel=kernel, samples=samples, confirm=confirm, aim=aim, method=method)
    return _build(problem, capacity, method_of({name: value for name, value in options.items() if value is not None}))


def paper_optimizer(
    problem: Problem, acquisition: str = "ni", *, capacity: int | None = None, samples: int = 10
) -> Optimizer:
    """Make MF-OSEMO as published, with `acquisition` `"tg"` or `"ni"`.

    It has the kernel k₁ + (min(m, m′) − 1) kₑ, squared exponential; a Sobol start of 5 points at each lower fidelity
    and 1 at the top; and NSGA-II on each of `samples` sampled functions.
    """
    return _build(problem, capacity, Method.paper(acquisition, samples))


def optimizer_of(problem: Problem, options: Mapping[str, Any]) -> Optimizer:
    """The optimiser that the options of `run`, `sweep` or `Study` choose."""
    return _build(problem, None, method_of(options))


def _build(problem: Problem, capacity: int | None, method: Method, hints: Hints | None = None) -> Optimizer:
    """An optimiser. Where no user's code could have changed, it is the one that was made before."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {problem!r}.")
    setup = Setup(problem, method, hints)
    initial = len(setup.spec.queries)
    capacity = max(_CAPACITY, 2 * initial) if capacity is None else _checks.integer("capacity", capacity, 1)
    if capacity < initial:
        raise ValueError(f"capacity must hold the initial design of {initial} evaluations, not {capacity}.")
    arguments.capacity(setup, capacity)
    made = Optimizer(problem, capacity, setup)
    if setup.shared and hints is None and is_built_in(problem.evaluate) and not traced((method, setup.spec)):
        return _first(made)
    return made


@functools.lru_cache(16)
def _first(made: Optimizer) -> Optimizer:
    """JAX keeps what users compile for as long as an optimiser lives, so a later, equal one need compile nothing."""
    return made
