"""What each command does. Each returns its exit code."""

import contextlib
import json
import math
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mfosemo_jax as mf
from mfosemo_jax._campaign import values
from mfosemo_jax._campaign.study.api import Study
from mfosemo_jax._campaign.summary import printable
from mfosemo_jax._campaign.tables import export, importing
from mfosemo_jax._campaign.trial import Trial
from mfosemo_jax._problem import Problem
from mfosemo_jax._problem.schema import label
from mfosemo_jax.cli._loading import load_attribute, load_problem


def _run(arguments: Namespace) -> int:
    settings = _given(arguments, "seed", "study", "workers", "timeout", "max_failures", "data")
    if arguments.seeds is not None and settings:
        flag = next(iter(settings)).replace("_", "-")
        raise ValueError(f"--seeds runs all seeds in one compiled program and cannot be combined with --{flag}.")
    if arguments.plot is not None and Path(arguments.plot).is_file():
        raise NotADirectoryError(f"--plot takes a directory, but {arguments.plot} is a file.")
    problem, options = load_problem(arguments.problem), _options(arguments)
    if arguments.seeds is None:
        result: Any = mf.run(problem, arguments.budget, progress=arguments.progress, **settings, **options)
        print(result.summary())
    else:
        result = mf.sweep(problem, arguments.budget, arguments.seeds, progress=arguments.progress, **options)
        print(f"{result!r}\n\nThe first seed:\n{result[0].summary()}")
    if arguments.plot is not None:
        _save_plots(result, Path(arguments.plot))
    return 0


def _ask(arguments: Namespace) -> int:
    from mfosemo_jax._campaign import programs  # it loads JAX, which most commands do without

    study = _open(arguments)
    study._engine.choose = programs.choose
    with contextlib.redirect_stdout(sys.stderr):
        trial = study.ask(arguments.budget)
    if trial is None:
        waiting = len(study.pending)
        print(f"mfosemo: nothing more to ask; {study.cost:g} spent, {waiting} pending.", file=sys.stderr)
        return 3
    _print_trial(study.problem, trial)
    return 0


def _tell(arguments: Namespace) -> int:
    if bool(arguments.values) + (arguments.failed is not None) + arguments.cancel != 1:
        raise ValueError("Give exactly one of: the values, --failed, --cancel.")
    if arguments.cancel and arguments.cost is not None:
        raise ValueError("A cancelled trial is not charged. To charge it, use --failed with --cost.")
    study = Study(arguments.study)
    if arguments.cancel:
        trial = study.cancel(arguments.id)
    elif arguments.failed is not None:
        trial = study.fail(arguments.id, arguments.failed, cost=arguments.cost)
    else:
        text = sys.stdin.read() if arguments.values == ["-"] else " ".join(arguments.values)
        trial = study.tell(arguments.id, _parse_values(text), cost=arguments.cost)
    _print_trial(study.problem, trial)
    return 0


def _pending(arguments: Namespace) -> int:
    study = Study(arguments.study)
    for trial in study.pending:
        _print_trial(study.problem, trial)
    return 0


def _import(arguments: Namespace) -> int:
    # The table is read first, so that a refused one leaves no new study behind.
    problem = _problem(arguments) or Study(arguments.study).problem
    rows = importing.read_trials(problem, arguments.table, arguments.decimal, arguments.encoding)
    study = Study(arguments.study, problem if arguments.problem else None, arguments.seed, **_options(arguments))
    added = len(study._ledger.merge(rows))
    skipped = f"; the study already held the other {len(rows) - added}" if added < len(rows) else ""
    print(f"Imported {added} of {len(rows)} rows{skipped}.")
    return 0


def _export(arguments: Namespace) -> int:
    study = _open_existing(arguments)
    if arguments.table == "trials":
        columns = export.trial_columns(study.problem, study.trials)
    else:
        columns = _measured_result(study)._columns(arguments.table)
    if arguments.output == "-":
        sys.stdout.flush()
        text = export.to_text(columns)
        if sys.stdout.isatty():
            text = "\n".join(map(printable, text.split("\r\n")))
        sys.stdout.buffer.write(text.encode())
    else:
        export.write_csv(columns, arguments.output)
    return 0


def _report(arguments: Namespace) -> int:
    study = _open_existing(arguments)
    result = _measured_result(study)
    print(result.summary())
    _save_plots(result, Path(arguments.directory or study.path.with_name(f"{study.path.stem}-report")))
    return 0


def _problems(arguments: Namespace) -> int:
    print(*mf.problems.names(), sep="\n")
    return 0


COMMANDS: dict[str, Callable[[Namespace], int]] = {
    "run": _run,
    "ask": _ask,
    "tell": _tell,
    "pending": _pending,
    "import": _import,
    "export": _export,
    "report": _report,
    "problems": _problems,
}


def _given(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None}


def _options(arguments: Namespace) -> dict[str, Any]:
    options = _given(arguments, "acquisition", "paper", "confirm")
    if ":" in options.get("acquisition", ""):
        with contextlib.redirect_stdout(sys.stderr):
            options["acquisition"] = load_attribute(options["acquisition"])
    return options


def _problem(arguments: Namespace) -> Problem | None:
    with contextlib.redirect_stdout(sys.stderr):  # what the user's module prints must not spoil our JSON or CSV
        return None if arguments.problem is None else load_problem(arguments.problem)


def _open(arguments: Namespace) -> Study:
    return Study(arguments.study, _problem(arguments), arguments.seed, **_options(arguments))


def _open_existing(arguments: Namespace) -> Study:
    study = Study(arguments.study)
    return study if arguments.problem is None else Study(arguments.study, _problem(arguments))


def _measured_result(study: Study) -> "mf.Result":
    if not any(map(values.has_values, study.trials)):
        raise ValueError(f"There is no front yet: nothing has been measured.\n{study!r}")
    return study.result()


def _save_plots(result: Any, directory: Path) -> None:
    print()
    for path in mf.plotting.save_report(result, directory):
        print(f"Wrote {printable(str(path))}")


def _parse_values(text: str) -> Any:
    def distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(dict(pairs)) < len(pairs):
            raise ValueError("a name appears twice")
        return dict(pairs)

    text = text.strip().lstrip("\ufeff")
    try:
        if text.startswith(("[", "{")):
            return json.loads(text, object_pairs_hook=distinct)
        return [None if word == "null" else float(word) for word in text.split()]
    except ValueError as error:
        raise ValueError(
            f"The values must be a JSON list, a JSON object or numbers between spaces, not {text!r:.200} ({error})."
        ) from None


def _print_trial(problem: Problem, trial: Trial) -> None:
    """One line of strict JSON, in which a value that is not finite is null."""
    names = [output.name for output in problem.outputs]
    x = trial.x if isinstance(trial.x, dict) else dict(zip(problem.space.names, trial.x.tolist(), strict=True))
    record: dict[str, Any] = {
        "id": trial.id,
        "status": trial.status,
        "x": x,
        "fidelity": dict(zip(names, trial.fidelity.tolist(), strict=True)),
        "cost": trial.cost,
    }
    if trial.status != "pending":
        y = [value if math.isfinite(value) else None for value in trial.y.tolist()]
        record |= {"y": dict(zip(names, y, strict=True)), "message": trial.message}
    print(json.dumps(record, default=label))
