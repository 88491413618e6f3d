"""The two ways to make an optimiser. Each composes a `Method`."""

from typing import Any

from mfosemo_jax import _checks, models, policy
from mfosemo_jax._core.method import Method
from mfosemo_jax._optimizer import arguments, programs
from mfosemo_jax._optimizer.api import Optimizer
from mfosemo_jax._optimizer.idle import warn_of_idle_parts
from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax._optimizer.tracing import is_built_in, traced
from mfosemo_jax._problem import Problem
from mfosemo_jax._problem.levels import top_levels
from mfosemo_jax.acquisition import Rule

_KERNELS: dict[str, models.Kernel] = {"matern52": models.Matern(), "squared_exponential": models.SquaredExponential()}
# Each aim's policy, and the parameters that its search widens the variance for.
_AIMS: dict[str, tuple[policy.Policy, float]] = {
    "measured": (policy.Measure(), 0.0),
    "predicted": (policy.Escalate(), 4.0),
}
_CAPACITY = 128
# JAX keeps what users compile for as long as the optimiser lives, so an equal one that is made later compiles nothing.
_made = programs.Store(16)


class _Default:
    """Marks a default that equals its plain value, so that an option counts as given even if it repeats that value."""


def _default(value: Any) -> Any:
    return type("default", (type(value), _Default), {})(value)


_BLEND, _MATERN, _SAMPLES, _NO_SHARE, _MEASURED = map(_default, ("blend", "matern52", 8, 0.0, "measured"))


def optimizer(
    problem: Problem,
    acquisition: str | Rule = _BLEND,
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
        acquisition: `"blend"`, `"variance"`, `"front"`, `"tg"`, `"ni"`, or a function of an `acquisition.Belief`.
        capacity: The evaluations that a new state holds: by default 128, or twice a larger initial design.
        kernel: `"matern52"` or `"squared_exponential"`.
        samples: The number of functions drawn from the posterior at each step (S).
        confirm: The last share of the budget, spent on measuring the predicted front at top fidelity.
        aim: `"measured"` spends for a front of designs evaluated at the top fidelity, and `"predicted"` for the model's
            front alone. The former asks the rule only for cheap queries, so naming a rule for a problem that has no
            cheap fidelity chooses the latter.
        method: Every part at once. It takes the place of the options above, but for `capacity`.
    """
    if method is not None:
        _check_alone(method, acquisition=acquisition, kernel=kernel, samples=samples, confirm=confirm, aim=aim)
        return build(problem, capacity, method)
    confirms = _checks.is_traced(confirm) or _checks.number("confirm", confirm) != 0
    if not _checks.is_traced(confirm) and not 0 <= confirm < 1:
        raise ValueError(f"confirm is a share of the budget, at least 0 and below 1, not {confirm}.")
    spending, widened = _AIMS[aim_for(problem, acquisition, aim)]
    covariance = models.Autoregressive(_KERNELS[_checks.option("kernel", kernel, _KERNELS)], search_parameters=widened)
    chain = (
        spending,
        *([policy.Confirm(_checks.traceable("confirm", confirm))] if confirms else []),
        policy.Explore(),
        policy.Verify(),
    )
    rule: Any = acquisition
    method = Method(model=models.SparseGP(covariance), acquisition=rule, policy=chain, samples=samples)
    return build(problem, capacity, method)


def paper_optimizer(
    problem: Problem, acquisition: str = "ni", *, capacity: int | None = None, samples: int = 10
) -> Optimizer:
    """Make MF-OSEMO as published, with `acquisition` `"tg"` or `"ni"`.

    It has the kernel k₁ + (min(m, m′) − 1) kₑ, squared exponential; a Sobol start of 5 points at each lower fidelity
    and 1 at the top; a refit every 5 evaluations; and NSGA-II on each of `samples` sampled functions.
    """
    return build(problem, capacity, Method.paper(acquisition, samples))


def aim_for(problem: Problem, acquisition: Any, aim: Any) -> str:
    """The aim that these options choose."""
    if isinstance(aim, _Default) and acquisition != _BLEND and isinstance(problem, Problem):
        return "measured" if any(top_levels(problem)) else "predicted"
    return _checks.option("aim", aim, _AIMS)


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
    warn_of_idle_parts(method, setup.spec)
    made = Optimizer(problem, capacity, setup)
    if setup.shared and is_built_in(problem.evaluate) and not traced((method, setup.spec)):
        return _made.get(made, lambda: made)
    return made
