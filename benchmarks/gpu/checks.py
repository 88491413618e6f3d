"""Whether JAX's default device gives the CPU's answers, and whether every interface works on it."""

import json
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import stats

import mfosemo_jax as mf
from benchmarks import store

_PROBLEM, _TRUE_VOLUME = mf.problems.branin_currin(), store.truths()["branin-currin"]["hypervolume"]
_MOST_GAP = 0.05  # between two devices' posterior means, and their deviations, in deviations of the CPU's posterior
_LEAST_P = 1e-3  # of the hypothesis that both devices' regrets have one distribution


def _say(check: str, passed: Any, **found: Any) -> None:
    print(
        json.dumps({"check": check, "card": jax.devices()[0].device_kind, "passed": bool(passed)} | found), flush=True
    )


def agreement(name: str, x64: bool, quick: bool) -> None:
    """The posterior on fixed data, and over many seeds the regret of all the designs that a run tried."""
    jax.config.update("jax_enable_x64", x64)
    seeds, steps = (4, 8) if quick else (256, 24)
    opt = mf.optimizer(_PROBLEM, capacity=steps, method=mf.Method.paper() if name == "paper" else mf.Method())
    x, levels = np.random.default_rng(0).random((steps + 64, 2)), np.outer(np.arange(steps) % 4 == 0, [1, 1])
    y = np.asarray(jax.vmap(_PROBLEM.evaluate)(x[:steps], levels))

    def regret(seed: jax.Array) -> jax.Array:
        first, rest = jax.random.split(jax.random.key(seed))
        state = jax.lax.scan(opt.step, opt.init(first), jax.random.split(rest, steps))[0]
        truth = jax.vmap(_PROBLEM.evaluate, (0, None))(opt.history(state).x, np.ones(2, int))
        return 1 - mf.pareto.hypervolume(truth, _PROBLEM.reference) / _TRUE_VOLUME

    def posterior() -> Any:
        state = opt.observe(opt.init(jax.random.key(0)), x[:steps], levels, y)
        return jax.device_get(opt.predict(state, x[steps:]))

    ours, regrets = posterior(), np.asarray(jax.jit(jax.vmap(regret))(np.arange(seeds)))
    with jax.default_device(jax.devices("cpu")[0]), ThreadPoolExecutor(8) as pool:  # a wide vmap is slow on a CPU
        cpu, alone = posterior(), jax.jit(regret).lower(np.int32(0)).compile()
        cpu_regrets = np.array(list(pool.map(lambda seed: float(alone(seed)), np.arange(seeds, dtype=np.int32))))
    gap = float(np.max(np.abs(np.subtract(ours, cpu)) / cpu.std[None]))
    title, p = f"{name} in float{64 if x64 else 32}", float(stats.mannwhitneyu(regrets, cpu_regrets).pvalue)
    _say(f"posterior of {title}", gap < _MOST_GAP, gap=gap)
    _say(f"regret of {title}", p > _LEAST_P, mean=float(regrets.mean()), cpu=float(cpu_regrets.mean()), p=p)


def interfaces(quick: bool) -> None:
    """This process takes the card first, so the workers and the command line must do without it or share it."""
    budget = 4 if quick else 12

    def spent(name: str, result: mf.Result) -> None:
        failed = any(trial.status != "complete" for trial in result.trials)
        _say(name, budget - 2 < result.cost <= budget * 1.001 and not failed and len(result.front.x) > 0)

    spent("run", mf.run(_PROBLEM, budget))
    with tempfile.TemporaryDirectory() as folder:
        study = mf.Study(Path(folder) / "study.db", _PROBLEM)
        while study.cost <= budget - 2:
            trial = study.ask()
            study.tell(trial.id, _PROBLEM.evaluate(trial.x, trial.fidelity))
        spent("Study", study.result())
        if not quick:
            spent("run with workers", mf.run(_PROBLEM, budget, workers=2))
            spent("sweep", mf.sweep(_PROBLEM, budget, 8)[7])
            command = ["run", "branin-currin", "--budget", str(budget), "--study", f"{folder}/command.db"]
            subprocess.run([sys.executable, "-m", "mfosemo_jax", *command], check=True, stdout=subprocess.DEVNULL)
            spent("command line", mf.Study(f"{folder}/command.db").result())
