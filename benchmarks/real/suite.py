"""Which methods run on which problems, and at what costs."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

# Settings are chosen on the first alone, with seeds from 100.
TUNING = ("cantilever", "welded-beam", "vehicle-crash", "nmt-so-en", "hls-gemm", "noc")
REPORTING = ("battery", "forest", "disc-brake", "two-bar-truss", "nmt-sw-en", "hls-aes")
MEASURED_TABLES = ("nmt-so-en", "hls-gemm", "noc", "nmt-sw-en", "hls-aes")
BUILT_IN = ("branin-currin", "shekel-park-park", "zdt3", "dtlz2", "branin-currin-constrained")
SOUND = (*TUNING, *REPORTING, *BUILT_IN)
# Each problem with a bad cheap source, and the problem whose top fidelity it shares.
BAD_SOURCES = {
    f"{name}-{kind}": name for name in ("branin-currin", "cantilever") for kind in ("useless", "misleading", "dear")
}
GROUPS = {"tuning": TUNING, "reporting": REPORTING, "built-in": BUILT_IN, "bad-sources": tuple(BAD_SOURCES)}

OURS = ("default", "predicted", "top-only", "ehvi", "parego")
RIVALS = ("qlognehvi", "optuna")
MULTI_FIDELITY_PEERS = ("mf-hvkg", "momf")
PEERS = (*RIVALS, "sobol", *MULTI_FIDELITY_PEERS)

COSTS = (10, 20, 30)
MAIN_COST = 20
BAD_SOURCE_COSTS = (12, 20, 30)
# Our runs with a bad source meet runs with no cheap source that have this share of their budget.
NO_SOURCE_SHARE = 0.8
BASELINE_CASES = ("branin-currin", "dtlz2"), (10, 20)
MULTI_FIDELITY_COST = 8
MULTI_FIDELITY_PROBLEMS = ("branin-currin", "zdt3", "dtlz2")


class Job(NamedTuple):
    """One score. `cost` is in full evaluations."""

    problem: str
    method: str
    cost: float
    seed: int


def jobs(problems: Iterable[str], methods: Iterable[str], costs: Iterable[float], seeds: Iterable[int]) -> list[Job]:
    """Problem by problem, since each compiles anew."""
    return list(itertools.starmap(Job, itertools.product(problems, methods, costs, seeds)))


def base(problem: str) -> str:
    """The problem with the same top fidelity, and so the same front, whose cheap source is sound."""
    return BAD_SOURCES.get(problem, problem)


_TEN = range(10)
PLANS = {
    "default": jobs(SOUND, ["default"], [MAIN_COST], _TEN) + jobs(["zdt3"], ["default"], [12], _TEN),
    "costs": jobs(SOUND, ["default"], COSTS, _TEN)
    + jobs(MULTI_FIDELITY_PROBLEMS, ["default"], [MULTI_FIDELITY_COST], _TEN),
    "predicted": jobs(SOUND, ["predicted"], [MAIN_COST], _TEN) + jobs(["zdt3"], ["predicted"], [12], _TEN),
    "baselines": jobs(BASELINE_CASES[0], ["ehvi", "parego"], BASELINE_CASES[1], _TEN),
    "bad-sources": jobs(BAD_SOURCES, ["default"], BAD_SOURCE_COSTS, _TEN)
    + jobs(sorted({*BAD_SOURCES.values()}), ["top-only"], [NO_SOURCE_SHARE * cost for cost in BAD_SOURCE_COSTS], _TEN),
    "peers": jobs([*TUNING, *REPORTING, BUILT_IN[-1]], PEERS[:3], COSTS, range(5))
    + jobs(BUILT_IN[:-1], PEERS[:3], COSTS, _TEN)
    + jobs(MULTI_FIDELITY_PROBLEMS, ["momf"], [MULTI_FIDELITY_COST], range(5))
    # One run of MF-HVKG takes up to 45 minutes, so these are the seeds that the regret benchmark has stored.
    + [
        Job(problem, "mf-hvkg", MULTI_FIDELITY_COST, seed)
        for problem, seeds in zip(MULTI_FIDELITY_PROBLEMS, (5, 2, 1), strict=True)
        for seed in range(seeds)
    ],
}
