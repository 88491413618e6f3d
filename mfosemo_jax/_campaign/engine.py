"""The pure optimiser, driven by trials that the host keeps in float64.

The state is rebuilt from the trials for every question, so an answer depends on nothing that a study does not store.
"""

import inspect
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import moocore
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from mfosemo_jax import _checks, _limits
from mfosemo_jax._campaign import conversion
from mfosemo_jax._campaign.trial import Trial
from mfosemo_jax._optimizer import arguments, ask, design, factories, recommend
from mfosemo_jax._optimizer.records import Front, History, Prediction
from mfosemo_jax._optimizer.state import Frame, Memory, State, check_capacity, first_memory, padded
from mfosemo_jax._problem import Problem, check_fidelity
from mfosemo_jax._status import Status

Stored = dict[str, NDArray[Any]] | None

_LEAST_CAPACITY = 64
_FRONT_SIZE = 1024


class Proposal(NamedTuple):
    """The next evaluation, unless `status >= Status.FULL`, and the memory to pass to the next call."""

    x: Any
    fidelity: NDArray[np.int64]
    cost: float
    status: Status
    memory: dict[str, NDArray[Any]]


def capacity_for(count: int) -> int:
    """The first of 64, 128, 192, 256, 384, 512, ... that holds `count` rows. Each costs one compilation."""
    capacity = _LEAST_CAPACITY
    while capacity < count:
        capacity += max(_LEAST_CAPACITY, 2 ** (capacity.bit_length() - 2))
    return capacity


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
    """A problem, a seed and options. `paper=True` selects `paper_optimizer`."""

    def __init__(self, problem: Problem, seed: int, **options: Any) -> None:
        paper = options.pop("paper", False)
        if not isinstance(paper, bool):
            raise TypeError(f"paper must be True or False, not {paper!r}.")
        factory: Any = factories.paper_optimizer if paper else factories.optimizer
        parameters = inspect.signature(factory).parameters
        defaults = {name: parameters[name].default for name in parameters if name not in ("problem", "capacity")}
        for name in options:
            _checks.option("option with paper=True:" if paper else "option", name, [*defaults, "paper"])
        self.problem, self.seed = problem, check_seed(seed)
        self.options = {**defaults, **options, "paper": paper}
        self.optimizer = factory(problem, **options)
        self._plan = self.optimizer._plan
        self.choose = ask.choose

    def check_budget(self, trials: Sequence[Trial], budget: float) -> None:
        """Refuse a budget that does not pay for what the initial design still needs."""
        unmet = design.unmet(self._plan, conversion.rows(self._plan, trials))
        needed = math.fsum(self.problem.cost(fidelity) for fidelity in self._plan.design[1][unmet])
        arguments.budget(_checks.number("budget", budget), needed)

    def _load(self, trials: Sequence[Trial], memory: Stored, budget: float = math.inf) -> tuple[State, Frame]:
        plan, dtype = self._plan, jnp.result_type(float)
        rows, frame = conversion.framed(plan, conversion.rows(plan, trials))
        capacity = capacity_for(min(len(rows.used) + 1, max(len(rows.used), _limits.CAPACITY)))
        check_capacity(plan, capacity)
        fresh = first_memory(plan, dtype)._asdict()
        if memory is None or any(np.shape(memory.get(name, [[]])) != like.shape for name, like in fresh.items()):
            memory = fresh
        starting = design.unmet(plan, rows).any()
        fields: tuple[Any, ...] = (
            padded(rows, capacity, np),
            frame,
            Memory(**{name: np.asarray(memory[name], like.dtype) for name, like in fresh.items()}),  # type: ignore[arg-type]
            design.design_points(plan, key_for(self.seed, 0))
            if starting
            else np.zeros((len(plan.design[0]), rows.unit.shape[1])),
            plan.encoding.tolerance(np.float64),
            np.asarray(budget, np.float64),
            np.asarray(len(trials), np.int32),
            np.asarray(0, np.int32),
        )
        with np.errstate(over="ignore"):
            state = jax.tree.map(lambda a: np.asarray(a, dtype if a.dtype.kind == "f" else None), State(*fields))
        return state, frame

    def propose(self, trials: Sequence[Trial], memory: Stored, budget: float = math.inf) -> Proposal:
        """The next evaluation. Pending trials count against the budget."""
        spent, allowance = math.fsum(trial.cost for trial in trials if trial.status != "cancelled"), budget
        while True:
            state, _ = self._load(trials, memory, allowance)
            choice, kept = jax.device_get(self.choose(self._plan, state, key_for(self.seed, len(trials) + 1)))
            status, cost = Status(int(choice.status)), self.problem.cost(choice.fidelity)
            if status >= Status.FULL or spent + cost <= budget * (1 + 1e-13):
                break
            allowance *= 1 - 32 * float(np.finfo(state.budget.dtype).eps)  # only rounding let that query through
        if status == Status.FULL:
            check_capacity(self._plan, len(state.rows.used) + 1)
        x = conversion.first(conversion.designs(self._plan, choice.unit[None]))
        return Proposal(x, choice.fidelity.astype(np.int64), cost, status, kept._asdict())

    def state(self, trials: Sequence[Trial], memory: Stored) -> State:
        """A state for the pure functions, with an up-to-date fit."""
        return self._fitted(trials, memory)[0]

    def _fitted(self, trials: Sequence[Trial], memory: Stored) -> tuple[State, Frame]:
        state, frame = self._load(trials, memory)
        return recommend.fit(self._plan, state), frame

    def front(self, trials: Sequence[Trial], memory: Stored, probability: float = 0.95) -> Front:
        """The Pareto set of the posterior mean."""
        plan, (state, frame) = self._plan, self._fitted(trials, memory)
        key = key_for(self.seed, len(trials) + 1)
        found = jax.device_get(recommend.estimate(plan, _FRONT_SIZE, state, key, arguments.probability(probability)))
        origin, scale = frame.origin[plan.menu.is_top][: plan.objectives], frame.scale[: plan.objectives]
        keep = found.valid
        fields: tuple[Any, ...] = (
            conversion.designs(plan, found.unit[keep], trials),
            origin + scale * found.mean[keep],
            scale * found.std[keep],
            keep[keep],
            found.measured[keep],
            found.feasibility[keep].astype(np.float64),
            origin + scale * found.reference if self.problem.reference is None else np.array(self.problem.reference),
        )
        return Front(*fields)

    def history(self, trials: Sequence[Trial]) -> History:
        """The told trials as arrays."""
        told = [trial for trial in trials if trial.status in ("complete", "failed")]
        rows = conversion.rows(self._plan, told)
        return History(conversion.with_values(self._plan, rows.x), rows.fidelity, rows.y, rows.cost, rows.told)

    def measured_front(self, trials: Sequence[Trial], reference: Any) -> Front:
        """The Pareto set of feasible designs whose every output was measured at top fidelity. Repeats are averaged."""
        plan, count = self._plan, self._plan.objectives
        rows = conversion.rows(plan, trials)
        known = (rows.fidelity == plan.menu.top) & np.isfinite(rows.y) & rows.told[:, None]
        _, first, group = np.unique(rows.unit, axis=0, return_index=True, return_inverse=True)
        total, repeats = np.zeros((2, len(first), plan.outputs))
        np.add.at(total, group, np.where(known, rows.y, 0))
        np.add.at(repeats, group, known)
        y, unit = total / np.maximum(repeats, 1), rows.unit[first]
        good = repeats.all(axis=1) & np.all(np.abs(unit - 0.5) <= 0.5 + 1e-12, axis=1)
        for index, constraint in enumerate(self.problem.constraints, count):
            good &= constraint.lower is None or y[:, index] >= constraint.lower
            good &= constraint.upper is None or y[:, index] <= constraint.upper
        keep = np.flatnonzero(good)
        if len(keep) and self.problem.feasible is not None:
            keep = keep[np.asarray(plan.admits(jnp.asarray(unit[keep])))]
        loss = -plan.sign[:count] * y[:, :count]
        if len(keep):
            keep = keep[moocore.is_nondominated(np.pad(loss[keep], [(0, 0), (0, int(count == 1))]), keep_weakly=True)]
        keep = keep[np.argsort(loss[keep, 0], kind="stable")]
        x = conversion.with_values(plan, jax.tree.map(lambda leaf: leaf[first[keep]], rows.x))
        mean, yes = y[keep, :count], np.ones(len(keep), bool)
        fields: tuple[Any, ...] = (x, mean, np.zeros_like(mean), yes, yes, 1.0 * yes, np.asarray(reference, np.float64))
        return Front(*fields)

    def predict(self, trials: Sequence[Trial], memory: Stored, xs: Any, fidelity: Any = None) -> Prediction:
        """The posterior at designs in the host's format."""
        plan, (state, frame) = self._plan, self._fitted(trials, memory)
        levels = check_fidelity(self.problem, self.problem.top_fidelity if fidelity is None else fidelity)
        unit = plan.encoding.encode(conversion.with_indices(plan, xs), np.float64, np)
        count = len(unit)
        unit = np.pad(unit, [(0, capacity_for(max(count, 256)) - count), (0, 0)])  # few shapes, few compilations
        mean, std = jax.device_get(recommend.stored_prediction(plan, state, unit.astype(state.budget.dtype)))
        index = (np.arange(plan.outputs), np.array(levels))
        return Prediction(frame.origin[index] + frame.scale * mean[index].T[:count], frame.scale * std[index].T[:count])

    def correlation(self, trials: Sequence[Trial], memory: Stored) -> NDArray[np.float64]:
        """The learned correlation of each fidelity with the top one."""
        return np.asarray(recommend.correlation(self._plan, self.state(trials, memory)), np.float64)
