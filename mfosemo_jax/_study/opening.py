"""Creates a study, or checks that an old one is the one meant, with its options, and brings it up to date."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mfosemo_jax import _checks
from mfosemo_jax._external import recipe
from mfosemo_jax._external.problem_file import ProblemFile
from mfosemo_jax._host import methods
from mfosemo_jax._problem import Problem, schema
from mfosemo_jax._study import changes, hints
from mfosemo_jax._study.log import TrialLog
from mfosemo_jax._study.store import Store, logger

if TYPE_CHECKING:
    from mfosemo_jax._host.engine import Engine

Header = dict[str, Any]

_CHANGEABLE = ("aim", "confirm")
_FIRST_AIM = "predicted"  # of a study that began before there was a choice


def open_log(
    store: Store, given: ProblemFile | None, seed: int | None, options: Mapping[str, Any], answers: changes.Answers
) -> tuple[Header, TrialLog]:
    """The header and the trials of a study. Nothing is written to an old one unless every check has passed."""
    found, wanted = _read(store), None
    if answers.hints is not None and (found or given):
        guided = given.problem if given else schema.rebuild(found[0]["problem"])  # type: ignore[index]
        wanted = hints.read(answers.hints, guided, store.path, found[0].get("hints") if found else None)
    header, stamp = found or _create(store, given, seed or 0, options)
    with store.transaction() as tables:
        plan = None if given is None else changes.plan(tables, given, answers)
    if seed not in (None, header["seed"]):
        raise ValueError(
            f"{store.path} began with seed {header['seed']}, not {seed}. Leave seed out, or use another file."
        )
    resumed = for_resumed_study(store.path, header["options"], options)
    stored = header["problem"]
    problem = schema.rebuild(stored) if given is None or plan else schema.with_dropped(stored, given.problem)
    log = TrialLog(store, problem, stamp, header.get("recipe"))
    with store.transaction() as tables:
        if not (overtaken := tables.problem_stamp() != stamp):
            tables.trials(problem), tables.warm_start(), tables.amendments(problem)  # finds a damaged row
    if overtaken:  # commands that start together may all have the same change to make
        return open_log(store, given, seed, options, answers)
    if resumed != header["options"]:
        with log.transaction(write=True) as tables:
            tables.update(options=resumed)
    try:
        log.recover()
    except OSError as error:  # reading needs no write access, and a run insists before it evaluates anything
        if plan and plan.differences:
            raise
        logger.warning("A run left results that the study cannot take in yet, so their trials are pending. %s", error)
    log = changes.carry_out(log, given, answers, plan) if given and plan else log
    if wanted is not None and not answers.dry_run:
        hints.keep(log, wanted)
    return {**header, "options": resumed}, log


def _read(store: Store) -> tuple[Header, int] | None:
    if store.path is None or not store.path.exists():
        return None
    with store.transaction() as tables:
        return (header, tables.problem_stamp()) if (header := tables.header()) else None


def _create(store: Store, given: ProblemFile | None, seed: int, options: Mapping[str, Any]) -> tuple[Header, int]:
    if given is None:
        raise FileNotFoundError(f"There is no study at {store.path}. To create one, give its problem.")
    described = for_new_study(given.problem, seed, options)
    header = {"problem": schema.describe(given.problem), "seed": seed, "options": described}
    if given.simulator is not None:
        header["recipe"] = recipe.describe(given.simulator)
    with store.transaction(write=True, create=True) as tables:
        if existing := tables.header():  # another process was faster
            return existing, tables.problem_stamp()
        tables.create(header)
        return header, tables.problem_stamp()


def _describe(options: Mapping[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in options.items() if value is not None}
    return schema.describe_options(given | ({"method": methods.describe(given["method"])} if "method" in given else {}))


def for_new_study(problem: Problem, seed: int, given: Mapping[str, Any]) -> dict[str, Any]:
    """Every option as JSON, defaults included."""
    from mfosemo_jax._optimizer.method import all_options

    new_engine(problem, seed, given)  # it refuses what could not run
    return _describe(all_options(given))


def for_resumed_study(path: Path | None, stored: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The options to go on with, as JSON. The study stores them if they differ from `stored`."""
    resumed = dict(stored)
    for name, value in _describe(given).items():
        if (name == "method") != ("method" in stored):
            began = "with a method=" if "method" in stored else "without a method="
            raise ValueError(f"{path} began {began}, so it takes no {name}=. Leave {name} out, or use another file.")
        if name in _CHANGEABLE and not stored["paper"]:
            resumed[name] = value
            continue
        old = stored[_checks.option("option", name, stored)]
        old = methods.current(old)[0] if name == "method" else old
        if name == "method" and (change := schema.difference(old, value, "method")):
            raise ValueError(f"{path} began with another method: {change}. Leave method out, or use another file.")
        if value != old:
            raise ValueError(f"{path} began with {name}={old!r}, not {value!r}. Leave {name} out, or use another file.")
    if resumed != stored:
        _checks.option("aim", resumed.get("aim", _FIRST_AIM), ("measured", "predicted"))
        if not 0 <= _checks.number("confirm", resumed["confirm"]) < 1:
            raise ValueError(f"confirm is a share of the budget, at least 0 and below 1, not {resumed['confirm']}.")
    return resumed


def with_defaults(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The stored options, and those that did not exist when the study began, as they then behaved."""
    return dict(stored) if "method" in stored or stored["paper"] else {"aim": _FIRST_AIM, **stored}


def functions(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options that a file cannot hold, or holds as a description only."""
    return {name: value for name, value in given.items() if callable(value) or (name == "method" and value is not None)}


def check_functions(path: Path, options: Mapping[str, Any]) -> None:
    """Refuse to ask without a function or part that the study began with."""
    for name, value in options.items():
        if missing := methods.users_parts(
            methods.current(value)[0] if name == "method" and isinstance(value, dict) else value
        ):
            raise ValueError(
                f"{path} uses your own {name}, {', '.join(missing)}, which a file cannot hold. "
                f"To ask, give it again: Study(path, problem, {name}=...)."
            )


def new_engine(problem: Problem, seed: int, options: Mapping[str, Any]) -> "Engine":
    """Import JAX only now: telling, importing and exporting do without it.

    For results, the default's part stands in for one that is known by name only.
    """
    from mfosemo_jax._api import optimizer_of
    from mfosemo_jax._host.engine import Engine

    known = {name: value for name, value in options.items() if not schema.is_function(value)}
    if isinstance(known.get("method"), dict):
        described, gone = methods.current(known["method"])
        known["method"] = methods.rebuild(described)
        if gone:
            logger.warning("The study's method names %s, which this version lacks. Defaults stand in.", ", ".join(gone))
    return Engine(optimizer_of(problem, known), seed)
