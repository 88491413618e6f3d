"""How many evaluations a study can hold, and what to do about one that has more."""

import itertools
import warnings
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from mfosemo_jax import _limits
from mfosemo_jax._campaign.trial import Trial
from mfosemo_jax._problem import Problem
from mfosemo_jax._problem.encoding import encoding_of

_SAMPLE = 512  # a capacity, in which the engine keeps one row free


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
    """The trials to predict from: all, or past the limit a fixed sample that shares its room among the fidelities."""
    kept, limit = [trial for trial in trials if trial.status != "cancelled"], most_evaluations(problem)
    if len(kept) <= limit:
        return trials
    groups = defaultdict(list)
    for index in np.random.default_rng(0).permutation(len(kept)):
        if kept[index].status != "pending":
            groups[tuple(kept[index].fidelity.tolist())].append(kept[index])
    in_turn = filter(None, itertools.chain.from_iterable(itertools.zip_longest(*groups.values())))
    sample = sorted(itertools.islice(in_turn, min(_SAMPLE, limit) - 1), key=lambda trial: trial.id)
    warnings.warn(
        f"The study has {len(kept):,} evaluations and the model holds at most {limit:,}, so predictions come from a "
        f"sample of {len(sample)}. The measured front uses them all.",
        RuntimeWarning,
        stacklevel=2,
    )
    return sample
