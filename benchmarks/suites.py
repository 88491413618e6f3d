"""What is run: each suite's problems, its methods with their numbers of seeds, and its costs."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from benchmarks import split
from benchmarks.paper import protocol


class Suite(NamedTuple):
    """The first method is judged against the others. Seeds count from 0, and costs are in full evaluations."""

    problems: Sequence[str]
    seeds: Mapping[str, int]
    costs: Sequence[float] = (10, 20, 50)
    score: str = "measured"


def _rivals(ours: int, theirs: int) -> dict[str, int]:
    return {"default": ours, "qlognehvi": theirs, "optuna": theirs, "two-stage": theirs, "sobol": ours}


_CLASSIC = (
    *("battery", "cantilever", "forest", "disc-brake", "two-bar-truss", "vehicle-crash", "welded-beam"),
    *("hls-aes", "hls-gemm", "nmt-so-en", "nmt-sw-en", "noc"),
    *("branin-currin", "branin-currin-constrained", "dtlz2", "shekel-park-park", "zdt3"),
)
_SOURCES = [
    f"{name}{kind}" for name in ("branin-currin", "cantilever") for kind in ("", "-useless", "-misleading", "-dear")
]
_HINTED = ("branin-currin", "cantilever", "dtlz2", "shekel-park-park", "vehicle-crash", "welded-beam", "zdt3")


def paper(name: str, methods: Sequence[str]) -> Suite:
    """Some methods on one of the paper's problems."""
    experiment = protocol.EXPERIMENTS[name]
    seeds = dict.fromkeys(methods, protocol.SEEDS)
    return Suite([name], seeds, [experiment.horizon / experiment.objectives], "predicted")


SUITES = {
    "sealed-lcbench": Suite(split.sealed(split.LCBENCH), _rivals(8, 1) | {"hvkg": 1, "own-momf": 1}),
    "sealed-simulators": Suite(split.sealed(split.SIMULATORS), _rivals(8, 3) | {"hvkg": 3, "own-momf": 3}),
    "sealed-budgets": Suite(
        (*split.sealed(split.LCBENCH), *split.sealed(split.SIMULATORS)), {"default": 8}, (2, 3, 5, 10, 20, 35, 50)
    ),
    "top-only-sealed-lcbench": Suite(
        split.sealed(split.LCBENCH), {"top-only": 2, "qlognehvi": 1, "optuna": 1}, (20, 50)
    ),
    "top-only-sealed-simulators": Suite(
        split.sealed(split.SIMULATORS), {"top-only": 4, "qlognehvi": 3, "optuna": 3}, (20, 50)
    ),
    "resuming-sealed": Suite(split.sealed(split.LCBENCH), {"resuming": 4, "halving": 4}, (15,)),
    "hints-sealed": Suite(split.sealed(split.LCBENCH), {"hinted": 4, "shuffled": 4, "default": 4}, (10,)),
    "hints-coarse": Suite(_HINTED, {"coarse": 8, "coarse-shuffled": 8, "default": 8}, (10,)),
    "tables": Suite(("battery", "forest"), _rivals(10, 4), (20,)),
    "tuning-lcbench": Suite(split.tuning(split.LCBENCH), _rivals(1, 1)),
    "tuning-simulators": Suite(split.tuning(split.SIMULATORS), _rivals(4, 2)),
    "tuning-classic": Suite(_CLASSIC, _rivals(4, 2)),
    "sources": Suite(_SOURCES, {"default": 16}, (10, 20)),
    "knobs": Suite(
        [name + own for name in split.WITH_KNOBS for own in ("", *(f"@{level}" for level in range(8)))],
        {"default": 12},
        (12,),
    ),
    "momf": Suite(("branin-currin", "zdt3", "dtlz2"), {"default": 6, "momf": 5}, (8,)),
    "baselines": Suite(("branin-currin", "dtlz2"), {"ehvi": 6, "parego": 6, "qlognehvi": 6}, (10, 20)),
    **{
        f"paper-{name}": paper(name, [*protocol.VARIANTS, *protocol.BASELINES, "sobol", "default"])
        for name in protocol.EXPERIMENTS
    },
    **{
        f"paper-samples-{name}": paper(name, [method + count for method in methods for count in protocol.SAMPLES])
        for name, methods in protocol.SAMPLED.items()
    },
}


def sealed(problem: str) -> Suite:
    """One sealed problem, with the seeds that each rival has on it."""
    return SUITES["sealed-lcbench" if problem in split.LCBENCH else "sealed-simulators"]._replace(problems=[problem])


def named(names: Sequence[str]) -> dict[str, Suite]:
    """The suites of these names. `sealed`, `tuning` and `paper` stand for all whose names begin so."""
    chosen = {}
    for name in names:
        found = [name] if name in SUITES else [own for own in SUITES if own.startswith(f"{name}-")]
        if not found:
            raise ValueError(f"There is no suite {name!r}. Choose from sealed, tuning, {', '.join(SUITES)}.")
        chosen |= {own: SUITES[own] for own in found}
    return chosen
