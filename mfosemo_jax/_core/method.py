"""A way to optimise, as a record of parts."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from mfosemo_jax import _checks, _limits, models
from mfosemo_jax import policy as policies
from mfosemo_jax._part import part
from mfosemo_jax.acquisition import Maximizer, Rule, blend, expected_hypervolume, front, ni, parego, tg, variance
from mfosemo_jax.pareto._solvers import DirectionSolver, NSGA2Solver, Solver

RULES: dict[str, Rule] = {"blend": blend, "variance": variance, "front": front, "tg": tg, "ni": ni}

_METHODS = {
    "warp": ("init", "fit", "condition"),
    "model": ("condition",),
    "refit": ("__call__",),
    "design": ("schedule", "points"),
    "solver": ("__call__",),
    "acquisition": ("__call__",),
    "measurement": ("__call__",),
    "costs": ("condition",),
    "maximizer": ("__call__",),
    "risk": ("ratio", "success", "discount", "chance"),
}


def _check_part(name: str, given: Any, methods: Sequence[str]) -> None:
    if isinstance(given, type):
        raise TypeError(f"{name} must be an instance, not the class itself: write {given.__name__}().")
    if not all(callable(getattr(given, method, None)) for method in methods):
        needs = "be a function" if methods == ("__call__",) else f"have the methods {', '.join(methods)}"
        raise TypeError(f"{name} must {needs}, and {given!r:.80} does not.")


@part(kw_only=True)
class Method:
    """The parts of an optimiser. `Method()` is the default, and `Method.paper()` is MF-OSEMO as published.

    Attributes:
        warp: Maps each output's values to the model's unit and back.
        model: The model of each output.
        refit: When to fit the warp and the model, and for how long.
        design: The first queries.
        solver: Finds the Pareto fronts of functions drawn from the posterior.
        acquisition: The rule that values a query by what it teaches: a function, or a built-in one's name.
        measurement: The rule that values a full evaluation, when the policy has decided to measure a design.
        policy: Decides whether to learn, explore, measure or stop. One policy, or several, of which later ones prevail.
        costs: Predicts the price of a query.
        samples: The number of functions drawn from the posterior at each step (S).
        targets: About how many points of the sampled fronts the rule is told of.
        maximizer: Searches for the design with the most gain per cost.
        risk: Judges where evaluations fail.
        screen: Finds penalty values and wrong results, which then count as failures. `None` believes every value.
    """

    warp: models.Warp = dataclasses.field(default_factory=models.LearnedWarp)
    model: models.Model = dataclasses.field(default_factory=models.SparseGP)
    refit: policies.Refit = dataclasses.field(default_factory=policies.OnGrowth)
    design: policies.Design = dataclasses.field(default_factory=policies.NestedSobol)
    solver: Solver = dataclasses.field(default_factory=DirectionSolver)
    acquisition: Rule = blend
    measurement: Rule = expected_hypervolume
    policy: Sequence[policies.Policy] = (policies.Measure(), policies.Explore(), policies.Verify())
    costs: models.CostModel = dataclasses.field(default_factory=models.LearnedCosts)
    samples: int = 8
    targets: int = 32
    maximizer: Maximizer = dataclasses.field(default_factory=Maximizer)
    risk: policies.FailureRisk = dataclasses.field(default_factory=policies.FailureRisk)
    screen: models.OutlierScreen | None = dataclasses.field(default_factory=models.OutlierScreen)

    def __post_init__(self) -> None:
        if not callable(self.acquisition):
            object.__setattr__(self, "acquisition", RULES[_checks.option("acquisition", self.acquisition, RULES)])
        chain = () if self.policy is None else self.policy if isinstance(self.policy, list | tuple) else [self.policy]
        object.__setattr__(self, "policy", tuple(chain))
        for name, methods in _METHODS.items():
            _check_part(name, getattr(self, name), methods)
        if self.screen is not None:
            _check_part("screen", self.screen, ("candidates", "__call__"))
        for link in self.policy:
            _check_part("Each policy", link, ("__call__",))
        for name in ("samples", "targets"):
            object.__setattr__(self, name, _checks.integer(name, getattr(self, name), 1))
            _limits.check(name, getattr(self, name), _limits.SAMPLES)

    @classmethod
    def baseline(cls, name: str) -> "Method":
        """A method to compare with, which buys the top fidelity alone: `"sobol"`, `"random"`, `"parego"` or `"ehvi"`.

        The last two start from 2 (inputs + 1) Sobol points, as is usual, and have the default's model.
        """
        rules = {"parego": parego, "ehvi": expected_hypervolume}
        chain = (policies.MeasureOnly(),)
        if _checks.option("baseline", name, ("sobol", "random", *rules)) in rules:
            return cls(design=policies.TopSobol(), policy=chain, measurement=rules[name], screen=None)
        return cls(design=policies.Endless(random=name == "random"), policy=chain, screen=None)

    @classmethod
    def paper(cls, acquisition: str = "ni", samples: int = 10) -> "Method":
        """MF-OSEMO as published, with `acquisition` `"tg"` or `"ni"`."""
        return cls(
            warp=models.Standardize(pooled=True),
            model=models.GP(models.Additive()),
            refit=policies.Periodic(),
            design=policies.Sobol(),
            solver=NSGA2Solver(),
            acquisition=RULES[_checks.option("acquisition for paper_optimizer", acquisition, ("tg", "ni"))],
            policy=(),
            costs=models.DeclaredCosts(),
            samples=samples,
            screen=None,
        )
