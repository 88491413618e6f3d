"""The two ways to make an optimiser. Each composes a `Method`."""

import functools
from typing import Any

from mfosemo_jax import _checks, models, policy
from mfosemo_jax._optimizer import arguments
from mfosemo_jax._optimizer.api import Optimizer
from mfosemo_jax._optimizer.method import Method
from mfosemo_jax._optimizer.setup import Setup, is_built_in, traced
from mfosemo_jax._problem import Problem
from mfosemo_jax.acquisition import Acquisition

_KERNELS: dict[str, models.Kernel] = {"matern52": models.Matern(), "squared_exponential": models.SquaredExponential()}
_AIMS: dict[str, policy.Policy] = {"measured": policy.Measure(), "predicted": policy.Escalate()}
_CAPACITY = 128


class _Default:
    """Marks a default that equals its plain value, so that an option counts as given even if it repeats that value."""


def _default(value: Any) -> Any:
    return type("default", (type(value), _Default), {})(value)


_BLEND, _MATERN, _SAMPLES, _NO_SHARE, _MEASURED = map(_default, ("blend", "matern52", 8, 0.0, "measured"))


def optimizer(
    problem: Problem,
    acquisition: str | Acquisition = _BLEND,
    *,
    capacity: int | None = None,
    kernel: str = _MATERN,
    samples: int = _SAMPLES,
    confirm: float = _NO_SHARE,
    aim: str = _MEASURED,
    method: Method | None = None,
) -> Optimizer:
    """Make an optimiser.

    Args:
        acquisition: `"blend"`, which is `acquisition.ExpectedHypervolume()`; `"variance"`, `"front"`, `"tg"` or `"ni"`;
            or a function of an `acquisition.Belief` and an `acquisition.Context`.
        capacity: The evaluations that a new state holds: by default 128, or twice a larger initial design.
        kernel: `"matern52"` or `"squared_exponential"`.
        samples: The number of functions drawn from the posterior at each step (S), if the acquisition reads them.
        confirm: The last share of the budget, spent on measuring the predicted front at top fidelity.
        aim: `"measured"` spends for a front of designs evaluated at the top fidelity, and `"predicted"` for the model's
            front alone.
        method: Every part at once. It takes the place of the options above, but for `capacity`.
    """
    if method is not None:
        _check_alone(method, acquisition=acquisition, kernel=kernel, samples=samples, confirm=confirm, aim=aim)
        return build(problem, capacity, method)
    confirms = _checks.is_traced(confirm) or _checks.number("confirm", confirm) != 0
    if not _checks.is_traced(confirm) and not 0 <= confirm < 1:
        raise ValueError(f"confirm is a share of the budget, at least 0 and below 1, not {confirm}.")
    model = models.SparseGP(models.Autoregressive(_KERNELS[_checks.option("kernel", kernel, _KERNELS)]))
    chain = [_AIMS[_checks.option("aim", aim, _AIMS)]]
    chain += [policy.Confirm(_checks.traceable("confirm", confirm))] if confirms else []
    return build(problem, capacity, Method(model=model, acquisition=acquisition, policy=chain, samples=samples))  # type: ignore[arg-type]


def paper_optimizer(
    problem: Problem, acquisition: str = "ni", *, capacity: int | None = None, samples: int = 10
) -> Optimizer:
    """Make MF-OSEMO as published, with `acquisition` `"tg"` or `"ni"`.

    It has the kernel k₁ + (min(m, m′) − 1) kₑ, squared exponential; a Sobol start of 5 points at each lower fidelity
    and 1 at the top; and NSGA-II on each of `samples` sampled functions.
    """
    return build(problem, capacity, Method.paper(acquisition, samples))


def _check_alone(method: Any, **options: Any) -> None:
    if not isinstance(method, Method):
        raise TypeError(f"method must be a Method, not {method!r:.80}.")
    fields = {"kernel": "model", "confirm": "policy", "aim": "policy"}
    for name, value in options.items():
        if not isinstance(value, _Default):
            raise ValueError(
                f"method= sets every part, so it cannot be combined with {name}=. "
                f"Use dataclasses.replace(method, {fields.get(name, name)}=...) instead."
            )


def build(problem: Problem, capacity: int | None, method: Method) -> Optimizer:
    """An optimiser. Where no user's code could have changed, it is the one that was made before."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {problem!r}.")
    setup = Setup(problem, method)
    initial = len(setup.spec.queries)
    capacity = max(_CAPACITY, 2 * initial) if capacity is None else _checks.integer("capacity", capacity, 1)
    if capacity < initial:
        raise ValueError(f"capacity must hold the initial design of {initial} evaluations, not {capacity}.")
    arguments.capacity(setup, capacity)
    made = Optimizer(problem, capacity, setup)
    if setup.shared and is_built_in(problem.evaluate) and not traced((method, setup.spec)):
        return _first(made)
    return made


@functools.lru_cache(16)
def _first(made: Optimizer) -> Optimizer:
    """JAX keeps what users compile for as long as an optimiser lives, so a later, equal one need compile nothing."""
    return made
