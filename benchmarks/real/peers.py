"""The peers' scores. A peer does not know its budget, so each cost is the start of one stored run."""

from pathlib import Path

import mfosemo_jax as mf
from benchmarks.real import scores, suite
from benchmarks.regret import peers, scorer, store
from benchmarks.regret.trajectory import Trajectory, evaluate


def _trajectory(job: suite.Job, problem: mf.Problem, results: Path) -> Trajectory:
    """A run that reaches the job's cost: from either benchmark's files, or made now and stored."""
    path = store.runs_path(results / "runs", job.problem, job.method)
    for source in (store.runs_path(store.RESULTS, job.problem, job.method), path):
        record = store.read(source).get(str(job.seed))
        if record and record["budget"] >= job.cost:
            return Trajectory.decode(problem, record)
    if job.method == "qlognehvi":  # it is slow, and can be continued
        budget = job.cost
        data, _ = peers.qlognehvi(problem, job.seed, budget, Trajectory.decode(problem, record) if record else None)
    else:
        budget = job.cost if job.method in suite.MULTI_FIDELITY_PEERS else max(job.cost, *suite.COSTS)
        data, _ = peers.METHODS[job.method].search(problem, job.seed, budget)
    record = {"budget": budget} | data.encode(problem)
    store.put(path, str(job.seed), record)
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
