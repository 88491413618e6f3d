"""The commands that begin and run a campaign: `init`, `problems` and `run`."""

import contextlib
import json
import os
import re
import shutil
import sys
from argparse import Namespace
from importlib import resources
from pathlib import Path
from typing import Any

import mfosemo_jax as mf
from mfosemo_jax._external.problem_file import is_toml
from mfosemo_jax._study.store import locate
from mfosemo_jax._trials import values
from mfosemo_jax.cli import _loading, _wording


def init(arguments: Namespace) -> int:
    """Write an example problem file and its simulator."""
    file = Path(arguments.file).expanduser()
    if file.is_dir():
        file /= "problem.toml"
    elif file.suffix.lower() != ".toml":
        file = file.with_name(f"{file.name}.toml")
    solver = file.with_name(re.sub(r"\W", "_", file.stem) + "_solver.py")
    for path in (file, solver):
        if path.exists():
            raise FileExistsError(f"{path} exists and was not overwritten. Name another file: mfosemo init other.toml")
    # Windows has a python3 on its PATH that only opens a shop.
    python = "python3" if os.name != "nt" and shutil.which("python3") else sys.executable
    words = {"PYTHON": json.dumps(python, ensure_ascii=False), "SOLVER": f'"{solver.name}"'}
    words["FILE"] = _wording.path(file.name)
    example = resources.files("mfosemo_jax.cli") / "_example"
    text = re.sub("|".join(words), lambda found: words[found[0]], (example / "problem.toml").read_text("utf-8"))
    file.parent.mkdir(parents=True, exist_ok=True)
    solver.write_text((example / "solver.txt").read_text("utf-8"), "utf-8")
    file.write_text(text, "utf-8")
    print(f"Wrote {_wording.path(file)} and {_wording.path(solver)}. Next: mfosemo check {_wording.path(file)}")
    return 0


def problems(arguments: Namespace) -> int:
    """List the built-in problems."""
    print(*mf.problems.names(), sep="\n")
    return 0


def run(arguments: Namespace) -> int:
    """Optimise a problem, or several seeds of one, and print the summary."""
    if arguments.seeds is not None and is_toml(arguments.problem):
        raise ValueError("--seeds compiles the simulator with JAX, so it cannot run a problem file's command.")
    settings = _loading.given(
        arguments, "seed", "study", "workers", "timeout", "max_failures", "data", "stop", "measure_time"
    )
    settings |= _loading.given(arguments, "grace", "hints") | _loading.answers(arguments)
    if arguments.seeds is not None and settings:
        flag = next(iter(settings)).replace("_", "-").replace("hints", "hint")
        raise ValueError(f"--seeds runs all seeds in one compiled program and cannot be combined with --{flag}.")
    if arguments.plot is not None and Path(arguments.plot).is_file():
        raise NotADirectoryError(f"--plot takes a directory, but {arguments.plot} is a file.")
    problem, options = _loading.load(arguments).problem, _loading.optimizer_options(arguments)
    if problem.evaluate is None and is_toml(arguments.problem):
        raise ValueError(f"{arguments.problem} has no command to run. Add one, or drive it with ask and tell.")
    if "stop" in settings:
        settings["stop"] = mf.policy.Stall(settings["stop"])
    budget = _announce(arguments, problem)
    if arguments.seeds is None:
        result: Any = mf.run(problem, budget, progress=arguments.progress, **settings, **options)
        print(result.summary())
    else:
        result = mf.sweep(problem, budget, arguments.seeds, progress=arguments.progress, **options)
        print(f"{result!r}\n\nThe first seed:\n{result[0].summary()}")
    if arguments.plot is not None:
        from mfosemo_jax.cli._choosing import save_plots

        save_plots(result, Path(arguments.plot))
    if is_toml(arguments.problem):
        own = arguments.problem_file.settings.get("study", Path(arguments.problem).expanduser().with_suffix(".db"))
        study = _wording.path(arguments.problem if arguments.study == own else arguments.study)
        print(f"\nNext: `mfosemo report {study}` shows the results, and `mfosemo pick {study}` chooses a design.")
    return 0


def _announce(arguments: Namespace, problem: "mf.Problem") -> float:
    """Say what is about to be spent and where it is kept, and return the budget."""
    budget, start = arguments.budget, "starting"
    if arguments.study is not None:
        file = locate(arguments.study)
        start = f"starting {_wording.path(file)}"
        with contextlib.suppress(FileNotFoundError):
            study = mf.Study(file)
            budget = study.budget if budget is None else budget
            start = f"resuming {_wording.path(file)}, which has spent {study.cost:g},"
    if budget is None:
        raise ValueError(f"Give --budget, the most to spend. One full evaluation costs {problem.full_cost:g}.")
    _wording.note(f"{start} with {_wording.budget(problem, values.check_positive('budget', budget))}.")
    return budget
