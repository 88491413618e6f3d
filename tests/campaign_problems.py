"""Small problems and simulators for the campaign tests. Worker processes import this, so it imports no JAX."""

import contextlib
import dataclasses
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil

import mfosemo_jax as mf

ROOT = Path(__file__).parents[1]


def bowls(x, fidelity):
    bias = 0.3 * np.sin(4 * x[0]) * (np.asarray(fidelity) == 0)
    return np.array([np.sum((x - 0.2) ** 2), np.sum((x - 0.8) ** 2)]) + bias


# One description for nearly every test, because each new one compiles anew. It is Branin-Currin's, for that reason.
BOWLS = mf.Problem(
    mf.Box([0, 0], [1, 1]),
    [mf.Objective("near", [1, 10]), mf.Objective("far", [1, 10])],
    bowls,
    reference=[18, 6],
    name="bowls",
)

MIXED = mf.Problem(
    mf.Space(
        rate=mf.Real(1e-5, 1.0, log=True),
        depth=mf.Integer(1, 5000),
        kind=mf.Choice(["plain", "Stahl, geglüht", "=1+1", None, (64, 64)]),
    ),
    [mf.Objective("wall time", [1, 10]), mf.Objective("cost", maximize=True)],
    constraints=[mf.Constraint("heat", [1, 2, 4], upper=90.0)],
    name="mixed",
)


def with_evaluate(evaluate):
    return dataclasses.replace(BOWLS, evaluate=evaluate)


def logged():
    """The problem, with a slow simulator that writes each design that it starts on to $EVALUATION_LOG."""

    def evaluate(x, fidelity):
        with open(os.environ["EVALUATION_LOG"], "a") as log:
            log.write(f"{x.tolist()} {fidelity.tolist()}\n")
        time.sleep(0.05)
        return bowls(x, fidelity)

    return with_evaluate(evaluate)


def first_caller(marker):
    """True for exactly one caller, in whichever process."""
    try:
        Path(marker).touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def has_ended(pid):
    with contextlib.suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    return True


def search_at_random(patch):
    """Replace the optimiser by random designs at each level in turn, for tests that should compile nothing."""
    from mfosemo_jax._host import engine
    from mfosemo_jax._problem.levels import at_levels
    from mfosemo_jax._space import layout_of

    def propose(self, trials, warm_start, budget, fixed):
        layout, rng = layout_of(self.problem.space), np.random.default_rng(len(trials))
        x = layout.unflatten([axis.decode(rng.random(1), np).item() for axis in layout.axes.values()])
        fidelity = at_levels(self.problem, [len(trials) % len(output.costs) for output in self.problem.outputs])
        cost = self.problem.cost(fidelity)
        status = mf.Status.OK if sum(trial.cost for trial in trials) + cost <= budget else mf.Status.BUDGET_SPENT
        return engine.Proposal(x, fidelity, cost, status, warm_start={}, reason=engine.Reason.DESIGN)

    patch(engine.Engine, "propose", propose)
    patch(engine.Engine, "check_budget", lambda *_: None)


def fingerprint(trials):
    """Everything about trials, in a form that compares exactly, NaN included."""
    return [
        repr((t.id, t.status, t.x if isinstance(t.x, dict) else t.x.tolist(), t.fidelity.tolist(), t.cost, t.message))
        + repr(t.y.tolist())
        for t in trials
    ]


def start(*arguments, cwd=None, **variables):
    """Start Python in a process of its own."""
    environment = {
        **os.environ,
        "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")]),
        **{name: str(value) for name, value in variables.items()},
    }
    pipes = dict.fromkeys(["stdout", "stderr"], subprocess.PIPE)
    return subprocess.Popen([sys.executable, *map(str, arguments)], cwd=cwd, env=environment, text=True, **pipes)


def finish(process, code=0):
    try:
        output, errors = process.communicate(timeout=900)
    finally:
        process.kill()
    assert process.returncode == code, errors
    return output, errors


def wait_until(condition, process=None):
    deadline = time.monotonic() + 900
    while not condition():
        assert process is None or process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.005)


LINE = np.linspace(0.2, 0.8, 200)[:, None] * np.ones(2)  # the Pareto set of the bowls


def truth(xs):
    return np.array([bowls(x, [1, 1]) for x in xs])


def missed(xs):
    """Of the bowls' hypervolume up to (0.8, 0.8)."""
    return 1 - mf.pareto.hypervolume(truth(xs), [0.8, 0.8]) / mf.pareto.hypervolume(truth(LINE), [0.8, 0.8])
