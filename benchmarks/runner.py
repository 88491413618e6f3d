"""The one runner: it finds the runs that some suites lack, makes them, scores them and stores them."""

import importlib
import itertools
import multiprocessing
import os
import time
import warnings
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax

from benchmarks import problems, scoring, store
from benchmarks.ledger import Ledger
from benchmarks.methods import ours, reusing
from benchmarks.paper import predicted, protocol
from benchmarks.problems import variants
from benchmarks.store import Job, Record, Store
from benchmarks.suites import Suite

# Each rival is the function of that name in a module of `methods`, from a case, a seed and a budget to a ledger.
RIVALS = {
    **dict.fromkeys(["sobol", "knowles", "ehi", "smsego", "sur"], "plain"),
    **dict.fromkeys(["qlognehvi", "momf", "pesmo", "pesmo-1", "pesmo-100"], "with_botorch"),
    **dict.fromkeys(["optuna", "two-stage"], "with_optuna"),
}
_LARGE = 32


def label(method: str) -> str:
    """The name that a method's runs are stored under. That of `FILE.py:NAME` is NAME, with a digest of the file."""
    path, _, name = method.rpartition(":")
    return f"{name}-{store.digest(Path(path))[:6]}" if path else method


def _is_anytime(method: str) -> bool:
    return (method in RIVALS and method != "two-stage") or method.partition("-")[0] in (
        "paper",
        "ehvi",
        "parego",
        "own",
    )


def seed_of(job: Job) -> int:
    """Seeds differ between problems, or else the tasks of a family would all have the luck of one initial design."""
    return zlib.crc32(f"{job.problem} {job.seed}".encode()) // 2


def missing(suites: Iterable[Suite], kept: Store, again: bool = False) -> list[list[Job]]:
    """The runs that are not stored, or are of another search, in batches that share their work. Low seeds come first.

    With `again`, this library's runs count as missing.
    """
    batches: dict[tuple[object, ...], set[Job]] = defaultdict(set)
    for suite in suites:
        for problem, (method, seeds) in itertools.product(suite.problems, suite.seeds.items()):
            for seed, budget in itertools.product(
                range(seeds), [max(suite.costs)] if _is_anytime(method) else suite.costs
            ):
                job = Job(problem, method, seed, budget, suite.score)
                record = kept.find(job._replace(method=label(method)))
                if record is None or store.is_stale(record) or (again and method not in RIVALS):
                    shared = (problem, seed) if method in RIVALS else problems.family(problem)
                    batches[method, shared, suite.score].add(job)
    ordered = (sorted(batch, key=lambda job: (job.seed, job.budget, job.problem)) for batch in batches.values())
    return sorted(ordered, key=lambda batch: batch[0].seed)


def _bought(batch: Sequence[Job], data: Path | None, short: bool) -> Iterator[tuple[Job, Ledger]]:
    """Each job's evaluations."""
    cases, method = [problems.load(job.problem, data) for job in batch], batch[0].method
    if method in reusing.METHODS:
        for case, job in zip(cases, batch, strict=True):
            yield job, reusing.METHODS[method](case, seed_of(job), job.budget)
        return
    if method == "top-only":
        cases, method = [*map(variants.top_only, cases)], "default"
    if method not in RIVALS:
        runs = [(case, seed_of(job), job.budget) for case, job in zip(cases, batch, strict=True)]
        most = protocol.most_evaluations(batch[0].problem, method, short) if batch[0].score == "predicted" else None
        made = ours.sweep(ours.method_of(method), runs, most)
        yield from ((batch[position], ledger) for position, ledger in made)
        return
    rival = getattr(importlib.import_module(f"benchmarks.methods.{RIVALS[method]}"), method.replace("-", "_"))
    yield from ((job, rival(case, seed_of(job), job.budget)) for case, job in zip(cases, batch, strict=True))


def record_of(job: Job, ledger: Ledger) -> Record:
    """A run's scores. A rival's measured designs are kept, so that they can be scored again."""
    rival = job.method in RIVALS
    record = job._replace(method=label(job.method))._asdict()
    record |= {"anytime": _is_anytime(job.method), "commit": store.commit(), "evaluations": len(ledger)}
    record |= {"spent": round(ledger.cost, 3)} | ({} if rival else {"search": store.search(label(job.method))})
    if job.score == "measured":
        return record | (scoring.encode(ledger) if rival else {}) | scoring.measured(ledger)
    # The paper's variants have one model, so they share its compilation.
    name = "paper-ni" if job.method.startswith("paper-") else job.method
    model = predicted.kriging if rival else predicted.own_model(ours.method_of(name))
    return record | predicted.score(ledger, job.problem, model) | {"crowding": round(predicted.crowding(ledger), 3)}


def _make(batch: Sequence[Job], data: Path | None, folder: Path, short: bool) -> str:
    """A record's `seconds` are the CPU time since the record before it, so only a batch's sum has a meaning."""
    kept, start = Store(folder), time.process_time()
    with warnings.catch_warnings(action="ignore"):  # BoTorch warns at nearly every step
        last = start
        for job, ledger in _bought(batch, data, short):
            kept.add(record := record_of(job, ledger) | {"seconds": round(time.process_time() - last, 1)})
            scoring.check(record)
            last = time.process_time()
    if batch[0].method not in RIVALS:
        jax.clear_caches()  # or the programs of many problems would use up the process's memory maps
    return f"{batch[0].method} on {problems.family(batch[0].problem)}: {len(batch)} in {last - start:.0f} CPU s"


def _keep_to_one_core(numbers: Any) -> None:
    """XLA makes a thread for each core that it may use, and on small steps they mostly wait for each other."""
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {cores[numbers.get() % len(cores)]})


def run(
    batches: Sequence[Sequence[Job]],
    data: Path | None,
    folder: Path,
    workers: int = 1,
    short: bool = False,
) -> Iterator[str]:
    """Make the batches, and yield a line on each. It tells no score, so that sealed ones stay unseen.

    With `short`, our runs of the paper's problems end early.
    """
    yield f"{sum(map(len, batches))} runs to make, at commit {store.commit()}"
    for name in dict.fromkeys(variants.base(job.problem) for batch in batches for job in batch):
        if name not in store.truths():
            found = importlib.import_module("benchmarks.truth").find(problems.load(name, data))
            store.add_truth({"problem": name} | found)
            problems.load.cache_clear()  # it may have had no reference point
            yield f"found the front of {name}"
    for name in dict.fromkeys(batch[0].problem for batch in batches if batch[0].score == "predicted"):
        if (title := predicted.on_grid(name)) not in store.truths():
            store.add_truth({"problem": title} | predicted.truth(problems.load(name, data), name))
    # Each worker takes a share of a large batch, although each must then compile.
    batches = [
        own[first::step] for own in batches for step in [workers if len(own) > _LARGE else 1] for first in range(step)
    ]
    arguments = batches, *map(itertools.repeat, (data, folder, short))
    if workers == 1:
        yield from map(_make, *arguments)
    else:
        context = multiprocessing.get_context("spawn")
        numbers = context.SimpleQueue()
        for number in range(workers):
            numbers.put(number)
        with ProcessPoolExecutor(workers, context, _keep_to_one_core, (numbers,)) as pool:
            yield from pool.map(_make, *arguments)
