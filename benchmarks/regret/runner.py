"""Run jobs, score them at the checkpoints, and store them."""

import functools
import importlib
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import mfosemo_jax as mf
from benchmarks.regret import scorer, store, suite
from benchmarks.regret.trajectory import Mean, Method, Trajectory, evaluate


def _method(name: str) -> Method:
    return importlib.import_module(f"benchmarks.regret.{'peers' if name in suite.PEERS else 'ours'}").METHODS[name]


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")


def truth(name: str, problem: mf.Problem, results: Path, again: bool = False) -> dict[str, Any]:
    """The true hypervolume, and the floor: what the scorer misses when the true function is the mean."""
    path = results / "truth.json"
    if again or name not in store.read(path):
        volume, source = scorer.true_hypervolume(problem)
        floor = scorer.missed_by_mean(problem, functools.partial(evaluate, problem), volume)
        entry = {"hypervolume": volume, "source": source, "reference": problem.reference, "floor": _rounded(floor)}
        store.put(path, name, entry)
    return store.read(path)[name]


def _scores_of_shared_start(job: suite.Job, problem: mf.Problem, data: Trajectory, results: Path) -> dict[int, float]:
    """The stored scores of the Sobol run, by count, for as long as a peer with the same model bought the same."""
    record = store.read(store.runs_path(results, job.problem, "sobol")).get(str(job.seed))
    if record is None or job.method == "sobol" or job.method not in suite.TOP_FIDELITY_PEERS:
        return {}
    sobol = Trajectory.decode(problem, record)
    return {
        count: missed
        for count, missed in zip(record["evaluations"], record["mean"], strict=True)
        if count <= len(data.x) and sobol.head(count).encode(problem) == data.head(count).encode(problem)
    }


def score(
    problem: mf.Problem,
    method: Method,
    data: Trajectory,
    means: dict[int, Mean],
    budget: float,
    volume: float,
    known: Mapping[int, float] | None = None,
) -> dict[str, Any]:
    """Both measures at each checkpoint within the budget, and where the money went.

    `known` holds scores of the mean, by the number of evaluations, that need not be computed again.
    """

    @functools.cache
    def by_mean(count: int) -> float:
        if count == 0:
            return 1.0
        if known and count in known:
            return known[count]
        mean = means[count] if count in means else method.model(problem, data.head(count))
        return scorer.missed_by_mean(problem, mean, volume)

    checkpoints = [cost for cost in suite.CHECKPOINTS if cost <= budget]
    counts = [data.affordable(problem, cost) for cost in checkpoints]
    costs = data.costs(problem)
    late = np.clip(np.cumsum(costs) - costs.sum() / 2, 0, costs)
    return {
        "cost": checkpoints,
        "mean": [_rounded(by_mean(count)) for count in counts],
        "observed": [_rounded(scorer.missed_by_observations(problem, data.head(count), volume)) for count in counts],
        "evaluations": counts,
        "spent": _rounded(costs.sum()),
        "late_failures": _rounded(late[~np.isfinite(data.y).all(axis=1)].sum() / late.sum()),
    }


def has_run(job: suite.Job, results: Path) -> bool:
    """Whether any run of the job's method, problem and seed is stored."""
    return str(job.seed) in store.read(store.runs_path(results, job.problem, job.method))


def is_stored(job: suite.Job, results: Path) -> bool:
    """Whether a run that goes at least as far as the job is stored. One that an earlier release made does not count."""
    record = store.read(store.runs_path(results, job.problem, job.method)).get(str(job.seed))
    if record is None or "release" in record:
        return False
    return record["budget"] >= job.budget and record.get("stopped_at", job.most) >= job.most


def run(job: suite.Job, problem: mf.Problem, results: Path) -> dict[str, Any]:
    """Run, score and store a job."""
    method, volume = _method(job.method), truth(job.problem, problem, results)["hypervolume"]
    start = time.perf_counter()
    limit = {} if job.method in suite.PEERS else {"most": job.most}
    data, means = method.search(problem, job.seed, job.budget, **limit)
    record = {"budget": job.budget, "seconds": round(time.perf_counter() - start, 1)}
    if len(data.x) == limit.get("most"):
        record["stopped_at"] = job.most
    known = _scores_of_shared_start(job, problem, data, results)
    record |= score(problem, method, data, means, job.budget, volume, known) | data.encode(problem)
    store.put(store.runs_path(results, job.problem, job.method), str(job.seed), record)
    return record


def rescore(job: suite.Job, problem: mf.Problem, results: Path) -> dict[str, Any]:
    """Score a stored run again, with models fitted afresh to its rounded trajectory."""
    path, volume = (
        store.runs_path(results, job.problem, job.method),
        truth(job.problem, problem, results)["hypervolume"],
    )
    record = store.read(path)[str(job.seed)]
    record |= score(problem, _method(job.method), Trajectory.decode(problem, record), {}, record["budget"], volume)
    store.put(path, str(job.seed), record)
    return record
