"""`mfosemo run`."""

import contextlib
from argparse import BooleanOptionalAction, Namespace
from pathlib import Path
from typing import Any

import mfosemo_jax as mf
from mfosemo_jax.cli._arguments import (
    PROBLEM,
    Commands,
    add_answers,
    add_command,
    add_optimizer,
    answers,
    given,
    optimizer_options,
)


def register(commands: Commands) -> None:
    summary = "optimise a problem, then print the front and the spend per fidelity"
    add = (parser := add_command(commands, "run", _run, summary, study=False, solves=True)).add_argument
    add("problem", metavar="PROBLEM", help=PROBLEM)
    add("--budget", type=float, help="the most to spend in all, in the problem's cost units (default: its file's)")
    add_optimizer(parser)
    add_answers(parser)
    add("--seeds", type=int, metavar="N", help="run N seeds at once; evaluate must be JAX code")
    add(
        "--study",
        metavar="FILE",
        help="keep every trial in this file, and resume from it (default for NAME.toml: NAME.db)",
    )
    add("--workers", type=int, metavar="N", help="evaluate in N processes")
    add("--timeout", type=float, metavar="SECONDS", help="end an evaluation that takes longer, as failed")
    add("--grace", type=float, metavar="SECONDS", help="that a solver has between TERM and KILL (default: 5)")
    text = "charge each evaluation its seconds, so that the budget is in seconds (default: the file's, or not)"
    add("--measure-time", action=BooleanOptionalAction, help=text)
    add("--max-failures", type=int, metavar="N", help="stop after N failures in a row (default: 10)")
    add(
        "--stop",
        type=float,
        metavar="SHARE",
        nargs="?",
        const=0.01,
        help="end early once more spending is unlikely to add this share of hypervolume (default: 0.01)",
    )
    add("--data", metavar="CSV", help="start from earlier measurements, which are not charged")
    add("--plot", metavar="DIRECTORY", nargs="?", const="plots", help="write the report there (default: ./plots)")
    add("--progress", action=BooleanOptionalAction, help="show a bar (default: in a terminal)")


def _run(arguments: Namespace) -> int:
    from mfosemo_jax._external.problem_file import is_toml
    from mfosemo_jax.cli import _wording
    from mfosemo_jax.cli._loading import load

    if arguments.seeds is not None and is_toml(arguments.problem):
        raise ValueError("--seeds compiles the simulator with JAX, so it cannot run a problem file's command.")
    settings = given(arguments, "seed", "study", "workers", "timeout", "max_failures", "data", "stop", "measure_time")
    settings |= given(arguments, "grace", "hints") | answers(arguments)
    if arguments.seeds is not None and settings:
        flag = next(iter(settings)).replace("_", "-").replace("hints", "hint")
        raise ValueError(f"--seeds runs all seeds in one compiled program and cannot be combined with --{flag}.")
    if arguments.plot is not None and Path(arguments.plot).is_file():
        raise NotADirectoryError(f"--plot takes a directory, but {arguments.plot} is a file.")
    problem, options = load(arguments).problem, optimizer_options(arguments)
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
        from mfosemo_jax.cli._pictures import save_plots

        save_plots(result, Path(arguments.plot))
    if is_toml(arguments.problem):
        own = arguments.problem_file.settings.get("study", Path(arguments.problem).expanduser().with_suffix(".db"))
        study = _wording.path(arguments.problem if arguments.study == own else arguments.study)
        print(f"\nNext: `mfosemo report {study}` shows the results, and `mfosemo pick {study}` chooses a design.")
    return 0


def _announce(arguments: Namespace, problem: "mf.Problem") -> float:
    """Say what is about to be spent and where it is kept, and return the budget."""
    from mfosemo_jax._study.store import locate
    from mfosemo_jax._trials import values
    from mfosemo_jax.cli import _wording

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
