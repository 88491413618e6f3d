"""How many evaluations a study can hold, and what to do about one that has more."""

import itertools
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from mfosemo_jax import _limits
from mfosemo_jax._campaign import values
from mfosemo_jax._campaign.trial import Trial
from mfosemo_jax._problem import Problem
from mfosemo_jax._problem.encoding import encoding_of

SAMPLE = 512  # a capacity, in which the engine keeps one row free


def most_evaluations(problem: Problem) -> int:
    """The largest of the engine's capacities, 2ᵏ and 1.5 × 2ᵏ, whose kernel matrices are within the limits."""
    levels = max(len(output.costs) for output in problem.outputs)
    matrices = len(problem.outputs) * levels + encoding_of(problem).feature_count
    sizes = (factor << shift for shift in range(_limits.CAPACITY.bit_length()) for factor in (2, 3))
    return max(size for size in sizes if size <= _limits.CAPACITY and matrices * size**2 <= _limits.KERNEL_ENTRIES)


def explanation(problem: Problem) -> str:
    """The limit, for a message."""
    return (
        f"A study of this problem holds at most {most_evaluations(problem):,} evaluations, and is slow long before "
        "that. Choose the most useful ones: the best designs, and a sample of the others."
    )


def check_room(problem: Problem, held: int, new: int) -> None:
    """Refuse evaluations after which the study could not be modelled."""
    if held + new > most_evaluations(problem):
        raise ValueError(f"{new:,} more would make {held + new:,} evaluations. {explanation(problem)}")


def for_model(problem: Problem, trials: Sequence[Trial]) -> Sequence[Trial]:
    """The trials to predict from: all, or past the limit a sample."""
    kept, limit = [trial for trial in trials if trial.status != "cancelled"], most_evaluations(problem)
    if len(kept) <= limit:
        return trials
    chosen = sample(problem, kept)
    warnings.warn(
        f"The study has {len(kept):,} evaluations and the model holds at most {limit:,}, so predictions come from a "
        f"sample of {len(chosen)}. The measured front uses them all.",
        RuntimeWarning,
        stacklevel=2,
    )
    return chosen


def sample(problem: Problem, trials: Sequence[Trial]) -> list[Trial]:
    """A fixed sample of the told trials that shares its room among the fidelities.

    At each fidelity, up to half goes to its nondominated trials and to designs that another fidelity has too, which
    show how the two are related. The rest is random.
    """
    told = [trial for trial in trials if trial.status in ("complete", "failed")]
    groups, designs = defaultdict(list), {trial.id: tuple(values.flatten(problem, trial.x)) for trial in told}
    for index in np.random.default_rng(0).permutation(len(told)):
        groups[tuple(told[index].fidelity.tolist())].append(told[index])
    spread = Counter(design for group in groups.values() for design in {designs[trial.id] for trial in group})
    orders = []
    for group in groups.values():
        best = _nondominated(problem, group)
        wanted = [trial for trial in group if trial.id in best or spread[designs[trial.id]] > 1]
        orders.append(dict.fromkeys(_in_turn(sorted(wanted, key=lambda trial: trial.id not in best), group)))
    chosen = itertools.islice(_in_turn(*orders), min(SAMPLE, most_evaluations(problem)) - 1)
    return sorted(chosen, key=lambda trial: trial.id)


def _in_turn(*queues: Iterable[Trial]) -> Iterator[Trial]:
    return filter(None, itertools.chain.from_iterable(itertools.zip_longest(*queues)))


def _nondominated(problem: Problem, trials: list[Trial]) -> set[int]:
    """The ids of the trials that keep the constraints and that no other such trial beats."""
    import moocore

    count = len(problem.objectives)
    y = np.array([trial.y for trial in trials])
    good = np.isfinite(y).all(axis=1)
    for column, bound in zip(y.T[count:], problem.constraints, strict=True):
        good &= (bound.lower is None or column >= bound.lower) & (bound.upper is None or column <= bound.upper)
    if not len(rows := np.flatnonzero(good)):
        return set()
    loss = y[rows, :count] * [-1 if objective.maximize else 1 for objective in problem.objectives]
    return {trials[row].id for row in rows[moocore.is_nondominated(np.pad(loss, [(0, 0), (0, int(count == 1))]))]}
