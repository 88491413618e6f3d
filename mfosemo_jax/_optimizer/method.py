"""A way to optimise, as a record of parts, and the options that stand for the usual ones."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mfosemo_jax import _checks, _limits, models
from mfosemo_jax import acquisition as gains
from mfosemo_jax import policy as policies
from mfosemo_jax._part import part
from mfosemo_jax.acquisition import Acquisition, ExpectedHypervolume, FixedPoints, Search
from mfosemo_jax.acquisition._search import Searcher
from mfosemo_jax.pareto._solvers import DirectionSolver, NSGA2Solver, Solver

NAMED: dict[str, Acquisition] = {
    "blend": ExpectedHypervolume(),
    "variance": gains.variance,
    "front": gains.front,
    "tg": gains.tg,
    "ni": gains.ni,
}
BASELINES: dict[str, Acquisition | None] = {
    "sobol": None,
    "random": None,
    "parego": gains.parego,
    "ehvi": ExpectedHypervolume(0.0, 0.0),
    "mesmo": gains.mesmo,
    "hvkg": gains.hvkg,
    "momf": gains.momf,
}
_OPTIONS = {"acquisition": "blend", "kernel": "matern52", "samples": 8, "confirm": 0.0, "aim": "measured"}
_PAPER_OPTIONS = {"acquisition": "ni", "samples": 10}
_KERNELS: dict[str, models.Kernel] = {"matern52": models.Matern(), "squared_exponential": models.SquaredExponential()}
_AIMS: dict[str, policies.Policy] = {"measured": policies.Measure(), "predicted": policies.Escalate()}
_FUNCTION: Any = Callable
_KINDS: dict[str, tuple[Any, str]] = {
    "model": (models.Model, "have the method condition"),
    "warp": (models.BoxCox, "be a models.BoxCox"),
    "screen": (_FUNCTION | None, "be a function, or None"),
    "design": (policies.Design, "have the methods schedule and points"),
    "search": (_FUNCTION, "be a function"),
    "solver": (_FUNCTION, "be a function"),
}


def _check_part(name: str, given: Any, kind: Any, needs: str) -> None:
    if isinstance(given, type):
        raise TypeError(f"{name} must be an instance, not the class itself: write {given.__name__}().")
    if not isinstance(given, kind):
        raise TypeError(f"{name} must {needs}, and {given!r:.80} does not.")


@part(kw_only=True)
class Method:
    """The parts of an optimiser. `Method()` is the default, and `Method.paper()` is MF-OSEMO as published.

    Attributes:
        model: The model of each output.
        warp: Maps each output's values to the model's unit and back.
        screen: Finds penalty values and wrong results, which then count as failures. `None` believes every value.
        design: The first queries.
        acquisition: Values every later query: a function, or a built-in one's name. With `None` there is no model, and
            the design makes every query.
        policy: Weighs cheap queries against full ones, and may end the run. One policy, or a chain of them.
        search: Looks for the query with the most gain per cost.
        solver: Finds Pareto fronts: that of `recommend`, and those of sampled functions if the acquisition reads them.
        samples: The number of functions drawn from the posterior at each step (S).
        targets: About how many points of the sampled fronts the acquisition function is given.
        thrifty: Pass over the levels below one that costs at most a seventh of the top, make the initial design at the
            top if the cheapest level costs three tenths of it, and end that design at two fifths of the budget.
    """

    model: models.Model = dataclasses.field(default_factory=models.SparseGP)
    warp: models.BoxCox = dataclasses.field(default_factory=models.BoxCox)
    screen: models.OutlierScreen | None = dataclasses.field(default_factory=models.OutlierScreen)
    design: policies.Design = dataclasses.field(default_factory=policies.Lattice)
    acquisition: Acquisition | None = dataclasses.field(default_factory=ExpectedHypervolume)
    policy: Sequence[policies.Policy] = (policies.Measure(),)
    search: Searcher = dataclasses.field(default_factory=Search)
    solver: Solver = dataclasses.field(default_factory=DirectionSolver)
    samples: int = 8
    targets: int = 32
    thrifty: bool = True

    def __post_init__(self) -> None:
        if self.acquisition is not None and not callable(self.acquisition):
            object.__setattr__(self, "acquisition", NAMED[_checks.option("acquisition", self.acquisition, NAMED)])
        chain = () if self.policy is None else self.policy if isinstance(self.policy, list | tuple) else [self.policy]
        object.__setattr__(self, "policy", tuple(chain))
        _check_part("acquisition", self.acquisition, _FUNCTION | None, "be a function")
        for name, (kind, needs) in _KINDS.items():
            _check_part(name, getattr(self, name), kind, needs)
        for link in self.policy:
            _check_part("Each policy", link, _FUNCTION, "be a function")
        for name in ("samples", "targets"):
            object.__setattr__(self, name, _checks.integer(name, getattr(self, name), 1))
            _limits.check(name, getattr(self, name), _limits.SAMPLES)
        _checks.flag("thrifty", self.thrifty)

    @classmethod
    def baseline(cls, name: str) -> "Method":
        """A method to compare with. Those that have a model have the default's.

        `"sobol"`, `"random"`, `"parego"`, `"ehvi"` and `"mesmo"` evaluate the top fidelity alone, and the last three
        start from 2 (inputs + 1) Sobol points, as is usual. `"hvkg"` and `"momf"` have the default's start and levels,
        and take the most gain per cost. With any of them, a rest of the budget too small for a full evaluation may go
        to cheap ones.
        """
        if _checks.option("baseline", name, BASELINES) in ("hvkg", "momf"):
            return cls(screen=None, acquisition=BASELINES[name], policy=())
        return cls(
            screen=None,
            design=policies.Random() if name == "random" else policies.TopSobol(),
            acquisition=BASELINES[name],
            policy=(policies.Measure(share=0.0),),
            thrifty=False,
        )

    @classmethod
    def paper(cls, acquisition: str = "ni", samples: int = 10) -> "Method":
        """MF-OSEMO as published, with `acquisition` `"tg"` or `"ni"`."""
        return cls(
            model=models.GP(models.Additive()),
            warp=models.BoxCox(learned=False),
            screen=None,
            design=policies.Sobol(),
            acquisition=NAMED[_checks.option("acquisition for paper_optimizer", acquisition, ("tg", "ni"))],
            policy=(),
            search=FixedPoints(),
            solver=NSGA2Solver(),
            samples=samples,
            thrifty=False,
        )


def all_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options with their defaults, or `method` alone. `paper=True` selects those of `Method.paper`."""
    given = dict(options)
    method, paper = given.pop("method", None), _checks.flag("paper", given.pop("paper", False))
    defaults, known = (_PAPER_OPTIONS, [*_PAPER_OPTIONS]) if paper else (_OPTIONS, [*_OPTIONS, "method"])
    for name in given:
        _checks.option("option with paper=True:" if paper else "option", name, [*known, "paper"])
    if method is None:
        return defaults | given | {"paper": paper}
    if not isinstance(method, Method):
        raise TypeError(f"method must be a Method, not {method!r:.80}.")
    if paper:
        raise ValueError("method= sets every part, so it cannot be combined with paper=True. Use Method.paper().")
    for name in given:
        field = {"kernel": "model", "confirm": "policy", "aim": "policy"}.get(name, name)
        raise ValueError(
            f"method= sets every part, so it cannot be combined with {name}=. "
            f"Use dataclasses.replace(method, {field}=...) instead."
        )
    return {"method": method}


def method_of(options: Mapping[str, Any]) -> Method:
    """The method that some options stand for."""
    if "method" in (options := all_options(options)):
        return options["method"]
    if options["paper"]:
        return Method.paper(options["acquisition"], options["samples"])
    kernel = _KERNELS[_checks.option("kernel", options["kernel"], _KERNELS)]
    chain = [_AIMS[_checks.option("aim", options["aim"], _AIMS)]]
    if _checks.is_traced(share := _checks.traceable("confirm", options["confirm"])) or 0 < share < 1:
        chain.append(policies.Confirm(share))
    elif share != 0:
        raise ValueError(f"confirm is a share of the budget, at least 0 and below 1, not {options['confirm']}.")
    model = models.SparseGP(models.Autoregressive(kernel))
    return Method(model=model, acquisition=options["acquisition"], policy=chain, samples=options["samples"])
