"""The command line: `run` stores what is missing, and `report` prints and rewrites the tables of docs/fidelities.md."""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np

from benchmarks.regret import store
from benchmarks.speed import blocks

RESULTS = store.RESULTS.with_name("fidelities")
PAGE = "fidelities.md"
# For each problem: the aim, the costs that are scored, in full evaluations, and the descriptions that are compared.
COMPARISONS = {
    "branin-currin": ("measured", (8,), ("range", "ends", "momf")),
    "cantilever": ("measured", (8,), ("range", "ends")),
    "zdt3": ("predicted", (10, 12, 14, 16, 18, 21, 24, 27, 30), ("skipping", "together")),
}


def _run(names: list[str], seeds: list[int], results: Path) -> None:
    from benchmarks.fidelities import runs

    for name in names:
        aim, costs, descriptions = COMPARISONS[name]
        for description in descriptions:
            path = store.runs_path(results, name, description)
            for seed in (seed for seed in seeds if str(seed) not in store.read(path)):
                if description == "momf":
                    scores = runs.peer(seed, costs[-1], results)
                else:
                    scores = runs.ours(name, description, aim, seed, costs)
                store.put(path, str(seed), scores)
                print(name, description, seed, scores[str(costs[-1])], flush=True)


def _scores(results: Path, name: str, description: str, front: str) -> np.ndarray:
    """The percentages missed, as [seeds, costs]."""
    stored = store.read(store.runs_path(results, name, description)).values()
    return 100 * np.array([[run[str(cost)][front] for cost in COMPARISONS[name][1]] for run in stored])


def tables(results: Path) -> dict[str, str]:
    """The page's blocks: medians, with the least and the greatest value over the seeds."""

    def cell(values: np.ndarray) -> str:
        median, least, most = (f"{float(f'{value:.2g}'):g}" for value in np.quantile(values, [0.5, 0, 1]))
        return f"{median}% ({least} to {most})"

    ranges = []
    for name in ("branin-currin", "cantilever"):
        for description in COMPARISONS[name][2]:
            fronts = [_scores(results, name, description, front) for front in ("measured", "predicted")]
            ranges.append([name, description, len(fronts[0]), *map(cell, fronts)])
    together, skipping = (_scores(results, "zdt3", each, "predicted").T for each in ("together", "skipping"))
    costs = [[cost, *map(cell, both)] for cost, *both in zip(COMPARISONS["zdt3"][1], together, skipping, strict=True)]
    return {
        "ranges": blocks.table(["Problem", "Described as", "Seeds", "Measured front", "Predicted front"], ranges),
        "skipping": blocks.table(["Cost", f"Together ({together.shape[1]} seeds)", "Skipping"], costs),
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fidelities", description=__doc__)
    parser.add_argument("command", choices=["run", "report", "tabulate"], help="tabulate solves the plates again")
    parser.add_argument("--problems", nargs="+", choices=list(COMPARISONS), default=list(COMPARISONS))
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(5)))
    parser.add_argument("--results", type=Path, default=RESULTS, help="the folder of result files")
    options = parser.parse_args()
    if options.command == "run":
        _run(options.problems, options.seeds, options.results)
    elif options.command == "report":
        blocks.show(PAGE, tables(options.results), rewrite=options.results == RESULTS)
    else:
        from benchmarks.fidelities import problems

        problems.write_table()


if __name__ == "__main__":
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # read when torch is imported
    warnings.filterwarnings("ignore", module="botorch|gpytorch|linear_operator|torch")
    main()
