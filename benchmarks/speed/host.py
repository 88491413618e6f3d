"""Timings of `Study.ask`, `run` and the report, on a study of some size."""

import itertools
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import mfosemo_jax as mf
from benchmarks.store import Record

_TOP_PERIOD, _STEPS = 5, 4


def _seconds(function: Callable[[], object]) -> float:
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def interfaces(size: tuple[int, int, int]) -> Record:
    """Seconds, in one process, for so many inputs, objectives and trials. The first of each kind includes compiling."""
    (inputs, count, trials), rng = size, np.random.default_rng(0)
    centres, names = rng.random((count, inputs)), [f"f{number}" for number in range(count)]

    def bowls(x: np.ndarray, fidelity: np.ndarray) -> np.ndarray:
        return np.mean((x - centres) ** 2, axis=1) + 0.02 * np.sin(5 * x[0]) * (np.asarray(fidelity) == 0)

    objectives = [mf.Objective(name, (1, 10)) for name in names]
    problem = mf.Problem(mf.Box([0] * inputs, [1] * inputs), objectives, bowls, [0.5] * count)
    x, levels = rng.random((trials, inputs)), (np.arange(trials) % _TOP_PERIOD == 0).astype(int)
    table = pd.DataFrame(np.c_[x, list(map(bowls, x, levels))], columns=[*problem.space.names, *names])
    with tempfile.TemporaryDirectory() as folder:
        study = mf.Study(Path(folder) / "study.db", problem)
        study.import_table(table.assign(fidelity=levels))

        def ask() -> None:
            trial = study.ask()
            study.tell(trial.id, bowls(trial.x, trial.fidelity))

        def note(_: object) -> bool:
            times.append(time.perf_counter())
            return len(times) > _STEPS

        found = {"first ask": _seconds(ask), "ask": statistics.fmean(_seconds(ask) for _ in range(_STEPS))}
        for name in ("first report", "report"):
            found[name] = _seconds(lambda: mf.plotting.save_report(study.result(), Path(folder) / "report"))
            ask()
        times: list[float] = []
        mf.run(problem, 1e6, study=study.path, callback=note)
        return found | {"run": statistics.fmean(later - sooner for sooner, later in itertools.pairwise(times))}
