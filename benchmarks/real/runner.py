"""Run jobs and store their scores."""

import sys
import time
import traceback
from collections.abc import Sequence
from pathlib import Path

from benchmarks.real import ours, problems, scores, suite
from benchmarks.real.results import Results, key
from benchmarks.regret import store


def truth(name: str, data: Path | None, results: Path) -> dict:
    """Compute and store a problem's true hypervolume and floors."""
    entry = scores.truth(problems.load(name, data))
    store.put(results / "truth.json", name, entry)
    return entry


def _score(job: suite.Job, data: Path | None, results: Path, predict: bool) -> dict[str, float]:
    problem, name = problems.load(job.problem, data), suite.base(job.problem)
    volume = (Results(results).truth.get(name) or truth(name, data, results))["hypervolume"]
    if job.method in suite.PEERS:
        from benchmarks.real import peers  # it imports torch

        return peers.run(job, problem, results, volume, predict)
    return ours.run(job.method, problem, job.seed, job.cost, volume, predict)


def label_of(method: str) -> str:
    """The name under which a method is stored: of `file.py:function`, the function's."""
    return method.rpartition(":")[2]


def run(
    jobs: Sequence[suite.Job], data: Path | None, results: Path, label: str | None, predict: bool, again: bool
) -> int:
    """Run the jobs that are not yet stored, and return how many failed."""
    failures = 0
    for job in jobs:
        path, name = store.runs_path(results, job.problem, label or label_of(job.method)), key(job.cost, job.seed)
        stored = store.read(path).get(name)
        predicts = predict and (job.method not in suite.PEERS or job.cost == suite.MAIN_COST)
        if stored and not again and ("picks" in stored or not predicts):
            continue
        title, start = f"{path.stem} on {job.problem}, cost {job.cost:g}, seed {job.seed}", time.perf_counter()
        try:
            record = _score(job, data, results, predicts)
        except Exception:  # one broken run must not end a long queue
            failures += 1
            print(f"{title}: FAILED\n{traceback.format_exc()}", file=sys.stderr, flush=True)
            continue
        record["seconds"] = round(time.perf_counter() - start, 1)
        store.put(path, name, {score: _rounded(value) for score, value in record.items()})
        missed = ", ".join(
            f"{score} {record[score]:.2%}" for score in ("measured", "picks", "front") if score in record
        )
        print(f"{title}: {missed} ({record['evaluations']} evaluations, {record['seconds']} s)", file=sys.stderr)
    return failures


def _rounded(value: float) -> float:
    return value if isinstance(value, int) else float(f"{round(value, 9):.4g}") + 0.0
