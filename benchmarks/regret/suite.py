"""Which methods run on which problems, and in what order."""

import inspect
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import mfosemo_jax as mf

CHECKPOINTS = (2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 25, 30)
# Each capacity compiles anew. A run that fills the last one ends there, with the rest of its budget unspent.
CAPACITIES = (128, 256, 512)
MOST_EVALUATIONS = CAPACITIES[-1]
FEW_OBJECTIVES = ("branin-currin", "shekel-park-park", "zdt3", "dtlz2", "rocket")
SIX_OBJECTIVES = ("dtlz1", "dtlz2-6")
SUITE = FEW_OBJECTIVES + SIX_OBJECTIVES
SLOW_PEER_PROBLEMS = ("branin-currin", "zdt3", "dtlz2")
RULE_PROBLEMS = ("branin-currin", "shekel-park-park", "zdt3", "dtlz2")
PAPER_PROBLEMS = ("branin-currin", "shekel-park-park", "zdt3", "dtlz1", "rocket")
SAMPLE_PROBLEMS = ("branin-currin", "zdt3")
USELESS = "branin-currin-useless"
TROUBLED = ("branin-currin-constrained", "branin-currin-failing")
TABLES = ("nmt-sw-en", "nmt-so-en", "nmt-sw-en-bleu", "hls-aes", "hls-gemm", "hls-viterbi", "noc")
PROBLEMS = (*SUITE, USELESS, *TROUBLED, *TABLES)

TOP_FIDELITY_PEERS = ("qlognehvi", "parego", "pesmo", "smsego", "sur", "optuna", "sobol")
PAPER_BASELINES = ("qlognehvi", "parego", "pesmo", "smsego", "sur")  # qLogNEHVI stands in for EHI
PEERS = (*TOP_FIDELITY_PEERS, "mf-hvkg", "momf", "random")
RULES = ("blend", "front", "variance", "tg", "ni")
PAPER = tuple(f"paper-{rule}-{samples}" for samples in (10, 1, 100) for rule in ("tg", "ni"))
OURS = ("default", "default-top", *RULES, *PAPER)


class Job(NamedTuple):
    """One run. `budget` is in full evaluations, and the run ends sooner if it has made `most` evaluations."""

    method: str
    problem: str
    seed: int
    budget: float
    most: int = MOST_EVALUATIONS


def jobs(methods: Sequence[str], problems: Sequence[str], seeds: int, budget: float = 30) -> list[Job]:
    """Seed by seed, so that stopping early leaves even coverage."""
    return [Job(method, problem, seed, budget) for seed in range(seeds) for problem in problems for method in methods]


PLANS = {
    "peers": [
        *jobs(["qlognehvi"], FEW_OBJECTIVES, 10),
        *jobs(["random"], TABLES, 10),
        *jobs(["sobol"], TROUBLED, 10),
        *jobs(["mf-hvkg", "momf"], SLOW_PEER_PROBLEMS, 5, budget=8),
        *jobs(["sobol"], SUITE, 10),
        *jobs(["optuna"], FEW_OBJECTIVES, 10),
        *jobs(["parego"], FEW_OBJECTIVES, 10),
        *jobs(["pesmo"], SLOW_PEER_PROBLEMS, 5),
        *jobs(["qlognehvi", "optuna", "parego"], SIX_OBJECTIVES, 10),
    ],
    "default": jobs(["default"], PROBLEMS, 10),
    "rules": jobs(["default-top"], FEW_OBJECTIVES, 10) + jobs(RULES, RULE_PROBLEMS, 10, budget=12),
    "paper": [
        *jobs(PAPER_BASELINES[3:], PAPER_PROBLEMS, 10),
        *jobs(PAPER[:2], PAPER_PROBLEMS, 10),
        *jobs(PAPER[2:], SAMPLE_PROBLEMS, 10, budget=12),
        *jobs(PAPER_BASELINES[:3], PAPER_PROBLEMS, 10),
    ],
}


def default_rule() -> str:
    """The rule that the method "default" runs. Plans do not run it a second time under its own name."""
    return inspect.signature(mf.optimizer).parameters["acquisition"].default


def load(name: str, data: Path | None) -> mf.Problem:
    """A built-in problem, or a measured table from the folder `data`."""
    if name not in TABLES:
        return mf.problems.get(name)
    if data is None:
        raise ValueError(f"{name} is a measured table: give its folder with --data.")
    kind, _, table = name.partition("-")
    if kind == "nmt":
        quality = "bleu" if table.endswith("-bleu") else "perplexity"
        return mf.problems.nmt(data / "nmt" / f"{table.removesuffix('-bleu')}.csv", quality)
    return mf.problems.hls(data / "hls" / f"{table}.csv") if kind == "hls" else mf.problems.noc(data / "noc/noc.csv")
