"""The pure optimiser, driven by trials that the host keeps in float64.

The state is rebuilt from the trials for every question, so an answer depends on nothing that a study does not store.
"""

import copy
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from mfosemo_jax import _checks, _limits
from mfosemo_jax._host import conversion, hinting, states
from mfosemo_jax._host.model import TrialsModel
from mfosemo_jax._host.states import Loaded
from mfosemo_jax._optimizer import arguments, predict, start, step, tell, update
from mfosemo_jax._optimizer.facts import continued
from mfosemo_jax._optimizer.setup import Setup, traced
from mfosemo_jax._optimizer.state import Choice, History, WarmStart
from mfosemo_jax._problem import Problem
from mfosemo_jax._problem.levels import at_levels, shown_fidelity
from mfosemo_jax._space import layout_of
from mfosemo_jax._space.encoding import Held
from mfosemo_jax._status import Reason, Status
from mfosemo_jax._trials import outcomes, values
from mfosemo_jax._trials.carrying import Hint
from mfosemo_jax._trials.trial import Trial, WarmArrays
from mfosemo_jax._trials.values import capacity_for, check_room
from mfosemo_jax.models import GP, SparseGP


class Proposal(NamedTuple):
    """The next evaluation, unless `status >= Status.FULL`, and the warm start to pass to the next call."""

    x: Any
    fidelity: tuple[Any, ...]
    cost: float
    status: Status
    warm_start: dict[str, NDArray[Any]]
    reason: Reason
    earlier: int | None = None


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


class Engine:
    """An `Optimizer` and a seed. That class makes results, and so lies in a layer above this one."""

    hints: Sequence[tuple[Hint, int]] = ()  # each with the first of its levels

    def __init__(self, optimizer: Any, seed: int) -> None:
        self.optimizer, self.seed = optimizer, check_seed(seed)
        self.problem: Problem = optimizer.problem
        self.setup: Setup = optimizer._setup
        if traced((self.setup.method, self.setup.spec)):
            raise TypeError(
                "run, sweep and Study work on the host, so their numbers cannot be traced. Loop over the values, which "
                "compiles nothing anew, or use optimizer(...).step under jit and vmap."
            )

    def with_seed(self, seed: int) -> "Engine":
        """The same optimiser, and so the same compiled code, for another seed."""
        other = copy.copy(self)
        other.seed = check_seed(seed)
        return other

    def with_policy(self, policy: Any) -> "Engine":
        """The same engine with one more policy at the end of its chain."""
        method = self.optimizer.method
        return self._with(dataclasses.replace(method, policy=(*method.policy, policy)))

    def with_hints(self, hints: Sequence[Hint]) -> "Engine":
        """The same engine, guided by these hints."""
        rows, levels = hinting.as_levels(self.setup, hints)
        other = self._with(self.optimizer.method, rows)
        other.hints = list(zip(hints, levels, strict=True))
        return other

    def _with(self, method: Any, hints: Any = None) -> "Engine":
        other = copy.copy(self)
        other.optimizer = self.optimizer._with(method, hints or self.setup.spec.hints)
        other.setup = other.optimizer._setup
        return other

    def check_budget(self, trials: Sequence[Trial], budget: float) -> None:
        """Refuse a budget that does not pay for one full evaluation, unless the initial design is over."""
        unmet = start.lacking(self.setup.spec, conversion.evaluations(self.setup, trials)).any()
        arguments.budget(_checks.number("budget", budget), self.problem.full_cost * unmet)

    def _capacity(self, count: int) -> int:
        """Room for `count` evaluations and, short of the limit, one more."""
        return capacity_for(count + (count < _limits.CAPACITY), self.optimizer.method.model)

    def _reader(self, trials: Sequence[Trial]) -> "Engine":
        """This engine, or for results that are too large for its exact GP, one with a sparse GP."""
        method = self.optimizer.method
        try:
            arguments.capacity(self.setup, self._capacity(_count(trials)))
        except ValueError:
            if type(method.model) is GP:
                return self._with(dataclasses.replace(method, model=SparseGP(**vars(method.model))))
        return self

    def _load(self, trials: Sequence[Trial], warm_start: WarmArrays, budget: float = math.inf) -> Loaded:
        rows, key = conversion.evaluations(self.setup, trials), key_for(self.seed, 0)
        capacity = self._capacity(len(rows.used))
        return states.load(self.setup, rows, warm_start, capacity=capacity, key=key, budget=budget, next_id=len(trials))

    def _choose(self, loaded: Loaded, trials: Sequence[Trial], held: Held) -> tuple[Choice, WarmStart]:
        """What `step` would choose. The fit is a program of its own, which reading the model shares."""
        method, state, fitted = self.optimizer.method, loaded.state, None
        # A user's own code is traced at once, so that a mistake in it shows before anything is paid for.
        if self.setup.shared and self.problem.feasible is None:
            due, choice = start.planned(method, self.setup.spec, state, held)
            if due:
                return choice, state.warm
        if self._has_told_costs(trials):
            state = loaded.call(tell.correct_costs, state)
        if method.acquisition is not None:
            # Rows that came in bulk take the fit further, and so do hints before the first query from the model.
            hinted = len(self.setup.spec.hints.y) if self.setup.spec.hints and not state.warm.pooled.any() else 0
            steps = update.catching_up(method, np.maximum(update.unfitted(state), 1) + hinted)
            state, fitted = loaded.call(update.update, state, np.int32(steps), np.False_)
        state, choice = loaded.call(step.propose, state, fitted, key_for(self.seed, len(trials) + 1), held)
        return choice, loaded.state.warm if choice.reason == Reason.DESIGN else state.warm

    def _has_told_costs(self, trials: Sequence[Trial]) -> bool:
        paid = (trial for trial in trials if trial.cost and trial.status == "complete")
        declared = (
            (each.cost, outcomes.nominal_cost(self.problem, each.fidelity, outcomes.earlier_of(each, trials)))
            for each in paid
        )
        return not all(math.isclose(*pair, rel_tol=1e-3) for pair in declared)

    def simulator_key(self, trial_id: int) -> NDArray[np.uint32]:
        """The words of the key that a trial is evaluated with: the same as in a sweep, and again after a crash."""
        return np.asarray(jax.random.key_data(step.simulator_key(key_for(self.seed, trial_id + 1))))

    def propose(
        self, trials: Sequence[Trial], warm_start: WarmArrays, budget: float = math.inf, fixed: Any = None
    ) -> Proposal:
        """The next evaluation, with any inputs that are `fixed`. Pending trials count against the budget."""
        encoding, fixed = self.setup.spec.domain.encoding, values.check_inputs(self.problem, "fixed", fixed)
        held = encoding.held(fixed, jnp.result_type(float))
        spent, allowance = math.fsum(trial.cost for trial in trials if trial.status != "cancelled"), budget
        check_room(_count(trials), 1)
        arguments.capacity(self.setup, self._capacity(_count(trials)))
        while True:
            loaded = self._load(trials, warm_start, allowance)
            chosen, kept = self._choose(loaded, trials, held)
            status, fidelity = Status(int(chosen.status)), at_levels(self.problem, chosen.fidelity.tolist())
            spec = self.setup.spec
            row = continued(spec, loaded.state, *chosen[:2]) if any(spec.resumable) else -1
            earlier = trials[loaded.state.rows.id[row]] if row >= 0 else None
            cost = outcomes.nominal_cost(self.problem, fidelity, earlier) if status < Status.FULL else 0.0
            if status >= Status.FULL or spent + cost <= budget * (1 + 1e-13):
                break
            allowance *= 1 - 32 * float(np.finfo(loaded.state.budget.dtype).eps)  # only rounding let that query through
        point = chosen.point[None]
        if fixed and not encoding.is_table:  # the design has every digit of their values
            point = encoding.polished(np.where(held.mask, encoding.held(fixed, np.float64).point, point), ~held.mask)
        x = earlier.x if earlier else conversion.first(conversion.designs(self.setup, point, trials))
        if fixed and status < Status.FULL and not earlier:
            x = values.with_inputs(self.problem, x, fixed)
        reason, continues = Reason(int(chosen.reason)), earlier.id if earlier else None
        return Proposal(x, fidelity, cost, status, states.named_arrays(kept), reason, continues)

    def model(self, trials: Sequence[Trial], warm_start: WarmArrays) -> TrialsModel:
        """The model of the trials."""
        loaded = self._reader(trials)._load(trials, warm_start)
        steps = np.int32(update.full_fit(self.optimizer.method))
        state, fitted = loaded.call(update.update, loaded.state, steps, np.True_)
        return TrialsModel(loaded._replace(state=state), fitted, trials, key_for(self.seed, len(trials) + 1))

    def suspects(self, trials: Sequence[Trial]) -> tuple[tuple[int, str], ...]:
        """The trial id and the output's name of each suspect value. Finding them needs no model."""
        loaded, outputs = self._load(trials, None), self.problem.outputs
        marked = np.argwhere(loaded.call(predict.suspects, loaded.state)) if self.optimizer.method.screen else ()
        return tuple((int(loaded.state.rows.id[row]), outputs[index].name) for row, index in marked)

    def history(self, trials: Sequence[Trial]) -> History:
        """The told trials as arrays."""
        rows = conversion.evaluations(self.setup, [trial for trial in trials if trial.status in ("complete", "failed")])
        fidelity: Any = shown_fidelity(self.problem, rows.stated)
        return History(layout_of(self.problem.space).with_values(rows.x), fidelity, rows.y, rows.cost, rows.observed)

    def admits(self, numbers: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Whether the problem's predicate holds for each row of designs' numbers."""
        domain = self.setup.spec.domain
        if domain.feasible is None or not len(numbers):
            return np.ones(len(numbers), bool)
        xs = layout_of(self.problem.space).from_matrix(numbers)
        xs = jax.tree.map(lambda column, like: jnp.asarray(column.astype(like.dtype)), xs, domain.example_design())
        return np.asarray(jax.vmap(domain.feasible)(xs))

    def in_space(self, numbers: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Which rows of designs' numbers keep every rule on the inputs."""
        encoding = self.setup.spec.domain.encoding
        points = encoding.encode(layout_of(self.problem.space).from_matrix(numbers), np.float64, np)
        return encoding.contains(points, np) & self.admits(numbers)
