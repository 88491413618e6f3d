"""The pure optimiser, driven by trials that the host keeps in float64.

The state is rebuilt from the trials for every question, so an answer depends on nothing that a study does not store.
"""

import contextlib
import contextvars
import copy
import dataclasses
import inspect
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from mfosemo_jax import _checks, _limits
from mfosemo_jax._host import compiling, conversion, programs
from mfosemo_jax._host.measured import measured_front
from mfosemo_jax._host.model import Fitted, prepare_summary
from mfosemo_jax._optimizer import arguments, ask, factories, fitting, stages, start
from mfosemo_jax._optimizer.records import Front, History
from mfosemo_jax._optimizer.state import State, Units, WarmStart, check_capacity
from mfosemo_jax._problem import Problem
from mfosemo_jax._problem.levels import at_levels, shown_fidelity
from mfosemo_jax._status import Status
from mfosemo_jax._trials.capacity import capacity_for, check_room
from mfosemo_jax._trials.trial import Trial, WarmArrays
from mfosemo_jax.models import GP, SparseGP

_summary_follows = contextvars.ContextVar("summary_follows", default=False)


@contextlib.contextmanager
def expecting_summary() -> Iterator[None]:
    """Let a short run compile its summary while it waits for the program of its first query."""
    token = _summary_follows.set(True)
    try:
        yield
    finally:
        _summary_follows.reset(token)


class Proposal(NamedTuple):
    """The next evaluation, unless `status >= Status.FULL`, and the warm start to pass to the next call."""

    x: Any
    fidelity: tuple[Any, ...]
    cost: float
    status: Status
    warm_start: dict[str, NDArray[Any]]


def _count(trials: Sequence[Trial]) -> int:
    return sum(trial.status != "cancelled" for trial in trials)


def check_seed(seed: Any) -> int:
    """A seed that fits one word of a key."""
    if _checks.integer("seed", seed, 0) >= 2**32:
        raise ValueError(f"seed must be below 2**32, not {seed}.")
    return int(seed)


def key_for(seed: Any, number: Any, xp: Any = np) -> Array:
    """A seed's key for its initial design (`number` 0), and for its queries (from 1)."""
    words = xp.stack([xp.asarray(number, xp.uint32), xp.asarray(seed, xp.uint32)])
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _optimizer(problem: Problem, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The optimiser that the options choose, and every option, defaults included."""
    given = {name: value for name, value in options.items() if name != "method" or value is not None}
    paper = given.pop("paper", False)
    if not isinstance(paper, bool):
        raise TypeError(f"paper must be True or False, not {paper!r}.")
    if paper and "method" in given:
        raise ValueError("method= sets every part, so it cannot be combined with paper=True. Use Method.paper().")
    factory: Any = factories.paper_optimizer if paper else factories.optimizer
    parameters = inspect.signature(factory).parameters
    names = [name for name in parameters if name not in ("problem", "capacity")]
    for name in given:
        _checks.option("option with paper=True:" if paper else "option", name, [*names, "paper"])
    defaults = {name: parameters[name].default for name in names if name != "method"}
    if "aim" in defaults:
        defaults["aim"] = factories.aim_for(problem, given.get("acquisition", defaults["acquisition"]), defaults["aim"])
    return factory(problem, **given), given if "method" in given else {**defaults, **given, "paper": paper}


class Engine:
    """A problem, a seed and options. `paper=True` selects `paper_optimizer`."""

    def __init__(self, problem: Problem, seed: int, **options: Any) -> None:
        compiling.make_room()
        self.problem, self.seed = problem, check_seed(seed)
        self.optimizer, self.options = _optimizer(problem, options)
        self.setup = self.optimizer._setup

    def with_seed(self, seed: int) -> "Engine":
        """The same optimiser, and so the same compiled code, for another seed."""
        other = copy.copy(self)
        other.seed = check_seed(seed)
        return other

    def with_policy(self, policy: Any) -> "Engine":
        """The same engine with one more policy at the end of its chain."""
        method = self.optimizer.method
        return self._with(dataclasses.replace(method, policy=(*method.policy, policy)))

    def _with(self, method: Any) -> "Engine":
        other = copy.copy(self)
        other.optimizer = factories.build(self.problem, None, method)
        other.setup = other.optimizer._setup
        return other

    def check_budget(self, trials: Sequence[Trial], budget: float) -> None:
        """Refuse a budget that does not pay for what the initial design still needs."""
        unmet = start.unmet(self.setup, conversion.evaluations(self.setup, trials))
        arguments.budget(_checks.number("budget", budget), self.setup.initial_cost(unmet))

    def _capacity(self, count: int) -> int:
        """Room for `count` evaluations and, short of the limit, one more."""
        return capacity_for(count + (count < _limits.CAPACITY), self.optimizer.method.model)

    def _reader(self, trials: Sequence[Trial]) -> "Engine":
        """This engine, or for results that are too large for its exact GP, one with a sparse GP."""
        method = self.optimizer.method
        try:
            check_capacity(self.setup, self._capacity(_count(trials)))
        except ValueError:
            if type(method.model) is GP:
                return self._with(dataclasses.replace(method, model=SparseGP(**vars(method.model))))
        return self

    def _load(self, trials: Sequence[Trial], warm_start: WarmArrays, budget: float = math.inf) -> tuple[State, Units]:
        rows = conversion.evaluations(self.setup, trials)
        capacity = self._capacity(len(rows.used))
        key = key_for(self.seed, 0)
        return start.restore(
            self.setup,
            rows,
            warm_start,
            capacity=capacity,
            key=key,
            budget=budget,
            next_id=len(trials),
            call=compiling.call,
        )

    def prepare(self, trials: Sequence[Trial]) -> None:
        """Start to compile what the first query from the model will need."""
        self._prepare(self._load(trials, None)[0])

    def _prepare(self, state: State) -> None:
        compiling.prepare(stages.fit, self.setup, state, np.False_)
        compiling.prepare(ask.propose, self.setup, state, key_for(self.seed, 0))

    def _candidates(self, state: State) -> NDArray[Any]:
        return np.zeros(0) if self.setup.method.screen is None else compiling.call(fitting.outlying, self.setup, state)

    def _refit(self, state: State, *, reading: bool) -> State:
        """`fitting.refit`, in pieces: the screen is compiled only once there is a value to judge."""
        candidates = self._candidates(state)
        for _ in range(fitting.TURNS):
            if candidates.any():
                suspect, unverified = compiling.call(stages.screen, self.setup, state, candidates)
                state = state._replace(rows=state.rows._replace(suspect=suspect, unverified=unverified))
            due, warm = compiling.call(stages.fit, self.setup, state, np.bool_(reading))
            state = state._replace(warm=warm)
            if not (due and state.rows.suspect.any()):
                break
        return state

    def _choose(self, state: State, key: Array) -> tuple[Any, WarmStart]:
        # A user's own code is traced at once, so that a mistake in it shows before anything is paid for.
        if programs.can_keep(self.setup) and (first := start.scheduled(self.setup, state)) is not None:
            return jax.device_get(first), state.warm
        self._prepare(state)
        state = self._refit(state, reading=False)
        if _summary_follows.get() and len(state.rows.used) == capacity_for(0):
            prepare_summary(self.setup, state, key)
        return compiling.call(ask.propose, self.setup, state, key)

    def propose(self, trials: Sequence[Trial], warm_start: WarmArrays, budget: float = math.inf) -> Proposal:
        """The next evaluation. Pending trials count against the budget."""
        spent, allowance = math.fsum(trial.cost for trial in trials if trial.status != "cancelled"), budget
        check_room(_count(trials), 1)
        check_capacity(self.setup, self._capacity(_count(trials)))
        while True:
            state, _ = self._load(trials, warm_start, allowance)
            chosen, kept = self._choose(state, key_for(self.seed, len(trials) + 1))
            status, fidelity = Status(int(chosen.status)), at_levels(self.problem, chosen.fidelity.tolist())
            cost = self.problem.cost(fidelity) if status < Status.FULL else 0.0
            if status >= Status.FULL or spent + cost <= budget * (1 + 1e-13):
                break
            allowance *= 1 - 32 * float(np.finfo(state.budget.dtype).eps)  # only rounding let that query through
        x = conversion.first(conversion.designs(self.setup, chosen.point[None], trials))
        return Proposal(x, fidelity, cost, status, start.named_arrays(kept))

    def fitted(self, trials: Sequence[Trial], warm_start: WarmArrays) -> Fitted:
        """The model of the trials."""
        reader = self._reader(trials)
        state, scales = reader._load(trials, warm_start)
        key = key_for(self.seed, len(trials) + 1)
        return Fitted(reader.setup, reader._refit(state, reading=True), scales, trials, key)

    def has_outliers(self, trials: Sequence[Trial]) -> bool:
        """Whether any value could be suspect. Finding that out needs no model."""
        return bool(self._candidates(self._load(trials, None)[0]).any())

    def history(self, trials: Sequence[Trial]) -> History:
        """The told trials as arrays."""
        rows = conversion.evaluations(self.setup, [trial for trial in trials if trial.status in ("complete", "failed")])
        fidelity: Any = shown_fidelity(self.problem, rows.stated)
        return History(conversion.with_values(self.setup, rows.x), fidelity, rows.y, rows.cost, rows.told)

    def measured_front(
        self, trials: Sequence[Trial], reference: Any, suspects: Sequence[tuple[int, str]] = ()
    ) -> Front:
        """The Pareto set of the designs that were measured at the top fidelity, without the suspect values."""
        rows, names = conversion.evaluations(self.setup, trials), [output.name for output in self.problem.outputs]
        for trial_id, name in suspects:
            rows.suspect[rows.id == trial_id, names.index(name)] = True
        return measured_front(self.setup, rows, reference)
