"""Creates a study, or checks that an old one is the one meant and brings it up to date."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any

from mfosemo_jax._problem import Problem, revision, schema
from mfosemo_jax._study import leases
from mfosemo_jax._study import options as stored_options
from mfosemo_jax._study.log import TrialLog
from mfosemo_jax._study.store import Store, logger
from mfosemo_jax._trials import values
from mfosemo_jax._trials.trial import Trial

Header = dict[str, Any]


def open_log(
    store: Store, problem: Problem | None, seed: int | None, options: Mapping[str, Any], change_space: bool
) -> tuple[Header, TrialLog]:
    """The header and the trials of a study. Nothing is written to an old one unless every check has passed."""
    header, stamp = _read(store) or _create(store, problem, seed or 0, options)
    change = None
    if problem is not None:
        given, problem = problem, revision.with_dropped(header["problem"], problem)
        change = _check_problem(store, header, given, problem, change_space)
    if seed not in (None, header["seed"]):
        raise ValueError(
            f"{store.path} began with seed {header['seed']}, not {seed}. Leave seed out, or use another file."
        )
    resumed = stored_options.for_resumed_study(store.path, header["options"], options)
    log = TrialLog(store, schema.rebuild(header["problem"]) if problem is None or change else problem, stamp)
    log.snapshot(), log.amendments()  # finds a damaged row
    if resumed != header["options"]:
        with log.transaction(write=True) as tables:
            tables.update(options=resumed)
    try:
        log.recover()
    except OSError as error:  # reading needs no write access, and a run insists before it evaluates anything
        if change:
            raise
        logger.warning("A run left results that the study cannot take in yet, so their trials are pending. %s", error)
    return {**header, "options": resumed}, _change_space(log, change) if change else log


def _read(store: Store) -> tuple[Header, int] | None:
    if store.path is None or not store.path.exists():
        return None
    with store.transaction() as tables:
        return (header, tables.problem_stamp()) if (header := tables.header()) else None


def _create(store: Store, problem: Problem | None, seed: int, options: Mapping[str, Any]) -> tuple[Header, int]:
    if problem is None:
        raise FileNotFoundError(f"There is no study at {store.path}. To create one, give its problem.")
    described = stored_options.for_new_study(problem, seed, options)
    header = {"problem": schema.describe(problem), "seed": seed, "options": described}
    with store.transaction(write=True, create=True) as tables:
        if existing := tables.header():  # another process was faster
            return existing, tables.problem_stamp()
        tables.create(header)
        return header, tables.problem_stamp()


def _check_problem(
    store: Store, header: Header, given: Problem, problem: Problem, change_space: bool
) -> revision.Revision | None:
    """The change of space that was asked for, if there is any difference."""
    if not (difference := schema.difference(header["problem"], schema.describe(problem))):
        return None
    advice = "Use another file; to carry the trials over, export and import them."
    if change_space:
        try:
            return revision.revise(header["problem"], given)
        except ValueError as error:
            difference = str(error)
    else:
        with contextlib.suppress(ValueError):
            difference = "; ".join(revision.revise(header["problem"], given).changes) or difference
            advice = "To go on in the new space with every trial, give change_space=True (--change-space)."
    raise ValueError(f"{store.path} is a study of a different problem: {difference}. {advice}")


def _change_space(log: TrialLog, change: revision.Revision) -> TrialLog:
    old, new, path = log.problem, change.problem, log.store.path

    def converted(trial: Trial) -> Trial:
        return dataclasses.replace(trial, x=values.unflatten(new, change.convert(values.flatten(old, trial.x))))

    with log.transaction(write=True) as tables:
        if path is not None and leases.live_runners(path):
            raise ValueError(f"A run is using {path}. Stop it before you change the space.")
        interrupted = tables.runners()
        for trial in tables.trials(old):
            if trial.id in interrupted:  # the next run would evaluate it, though the new space may exclude it
                trial = dataclasses.replace(trial, status="cancelled", cost=0.0, message="The space was changed.")
            tables.save(new, converted(trial))
        for number, amendment in enumerate(tables.amendments(old)):
            tables.save_amendment(new, dataclasses.replace(amendment, before=converted(amendment.before)), number)
        tables.save_warm_start(None)  # it was fitted on the old bounds
        tables.update(problem=schema.describe(new))
        stamp = tables.problem_stamp()
    logger.warning("Changed the space of %r: %s.", str(path), "; ".join(change.changes))
    return TrialLog(log.store, new, stamp)
