"""The peers' scores. A peer does not know its budget, so each cost is the start of one stored run."""

import time
from pathlib import Path

import mfosemo_jax as mf
from benchmarks.real import scores, suite
from benchmarks.regret import peers, scorer, store
from benchmarks.regret.trajectory import Trajectory, evaluate


def _trajectory(job: suite.Job, problem: mf.Problem, results: Path) -> Trajectory:
    """A run that reaches the job's cost: from either benchmark's files, or made now and stored."""
    for folder in (results / "runs", store.RESULTS):
        record = store.read(store.runs_path(folder, job.problem, job.method)).get(str(job.seed))
        if record and record["budget"] >= job.cost:
            return Trajectory.decode(problem, record)
    budget = job.cost if job.method in suite.MULTI_FIDELITY_PEERS else max(job.cost, *suite.COSTS)
    start = time.perf_counter()
    data, _ = peers.METHODS[job.method].search(problem, job.seed, budget)
    record = {"budget": budget, "seconds": round(time.perf_counter() - start, 1)} | data.encode(problem)
    store.put(store.runs_path(results / "runs", job.problem, job.method), str(job.seed), record)
    return Trajectory.decode(problem, record)


def run(job: suite.Job, problem: mf.Problem, results: Path, volume: float, predict: bool) -> dict[str, float]:
    """Score the evaluations that the job's cost pays for. The predicted front is scored at the main cost alone."""
    data = _trajectory(job, problem, results)
    data = data.head(data.affordable(problem, job.cost))
    record = scores.of_measured(problem, data, volume)
    if predict and job.cost == suite.MAIN_COST:
        mean = peers.cautious_mean(problem, data)
        x = scorer.recommended(problem, mean, scores.FRONT_SIZE)
        predicted = mean(x)[:, : len(problem.objectives)] if len(x) else x[:, : len(problem.objectives)]
        record |= scores.of_recommended(problem, predicted, evaluate(problem, x), volume)
    return record
