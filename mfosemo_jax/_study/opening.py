"""Creates a study, or checks that an old one is the one meant and brings it up to date."""

from collections.abc import Mapping
from typing import Any

from mfosemo_jax._external import recipe
from mfosemo_jax._external.problem_file import ProblemFile
from mfosemo_jax._problem import schema
from mfosemo_jax._study import changes, hints
from mfosemo_jax._study import options as stored_options
from mfosemo_jax._study.log import TrialLog
from mfosemo_jax._study.store import Store, logger

Header = dict[str, Any]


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
    resumed = stored_options.for_resumed_study(store.path, header["options"], options)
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
    described = stored_options.for_new_study(given.problem, seed, options)
    header = {"problem": schema.describe(given.problem), "seed": seed, "options": described}
    if given.simulator is not None:
        header["recipe"] = recipe.describe(given.simulator)
    with store.transaction(write=True, create=True) as tables:
        if existing := tables.header():  # another process was faster
            return existing, tables.problem_stamp()
        tables.create(header)
        return header, tables.problem_stamp()
