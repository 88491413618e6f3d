"""Studies that hold many evaluations: what a query costs, and how good the fronts are."""

import contextlib
import dataclasses
import math
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from scipy.stats import qmc

import mfosemo_jax as mf
from benchmarks.speed import machine
from benchmarks.speed.blocks import Entry, timed
from benchmarks.speed.growth import OWN_QUERIES, TOP_PERIOD
from mfosemo_jax._host import compiling
from mfosemo_jax._optimizer import setup

_DTLZ2 = mf.problems.dtlz2(objectives=2, inputs=6)
_PROBLEM = dataclasses.replace(_DTLZ2, objectives=[mf.Objective(name, (1, 1000)) for name in ("f1", "f2")])
_TRUE_VOLUME = 1.1**2 - math.pi / 4
_METHODS = {"default": mf.Method(), "exact": mf.Method(model=mf.models.GP())}
_TIMED_QUERIES = 5

_values = jax.jit(jax.vmap(_PROBLEM.evaluate))


def _add(study: mf.Study, x: np.ndarray, level: np.ndarray) -> None:
    y, path = _values(x, np.column_stack([level, level])), study.path.with_suffix(".csv")
    header = ",".join([*_PROBLEM.space.names, "fidelity", "f1", "f2"])
    np.savetxt(path, np.column_stack([x, level, y]), "%.9g", ",", header=header, comments="")
    study.import_table(path)


@contextlib.contextmanager
def _study(model: str, count: int, seed: int) -> Iterator[mf.Study]:
    with tempfile.TemporaryDirectory() as folder:
        study = mf.Study(Path(folder) / "study.db", _PROBLEM, seed, method=_METHODS[model])
        x = qmc.Sobol(6, rng=seed).random_base2(count.bit_length())[:count]
        _add(study, x, np.random.default_rng(seed).permutation(np.arange(count) % TOP_PERIOD == 0).astype(int))
        yield study


def cost(model: str, count: int, summary: bool = False) -> Entry:
    """The seconds of the first query, of later ones and of one that refits, and the largest program's memory."""
    with _study(model, count, 0) as study:

        def query() -> Entry:
            seconds, trial = timed(study.ask)
            study.cancel(trial.id)
            return seconds

        def fitted() -> int:
            return int(study._log.snapshot()[1][".fitted"].sum())

        first, before = query(), fitted()
        later = [query() for _ in range(_TIMED_QUERIES)]
        more = math.ceil(_METHODS[model].refit.growth * count / TOP_PERIOD)
        _add(study, np.random.default_rng(1).random((more, 6)), np.ones(more, int))
        refit = query()
        if fitted() <= before:
            raise RuntimeError("The query did not refit.")
        held = [kept for _, kept in setup._shared._entries.values() if isinstance(kept, compiling.Program)]
        working = max(program.compiled.result().memory_analysis().temp_size_in_bytes for program in held)
        return {
            "first": first,
            "query": {clock: statistics.median(seconds[clock] for seconds in later) for clock in first},
            "refit": refit,
            "cycle": math.floor(_METHODS[model].refit.growth * count),
            "working_bytes": working,
            **({"summary": timed(lambda: study.result().summary())[0]} if summary else {}),
            "machine": machine.describe(),
        }


def _missed(x: np.ndarray) -> float:
    y = _values(x, np.ones((len(x), 2), int))
    return 1 - mf.pareto.hypervolume(y, _PROBLEM.reference) / _TRUE_VOLUME


def regret(model: str, count: int, seeds: list[int]) -> Entry:
    """For each seed, the share of the true hypervolume that each front misses at `count` evaluations."""
    found: Entry = {"measured": [], "predicted": [], "top": []}
    for seed in seeds:
        with _study(model, count - OWN_QUERIES, seed) as study:
            for _ in range(OWN_QUERIES):
                trial = study.ask()
                study.tell(trial.id, np.asarray(_values(trial.x[None], trial.fidelity[None]))[0])
            result = study.result()
            found["measured"].append(_missed(result.measured.x))
            found["predicted"].append(_missed(result.front.x))
            found["top"].append(sum(bool(trial.fidelity.all()) for trial in study.trials[-OWN_QUERIES:]))
    return found
