"""The commands that bring many results into a study or out of it: `import`, `export` and `reread`."""

import sys
from argparse import Namespace

from mfosemo_jax._external import folders, recipe
from mfosemo_jax._space.text import printable
from mfosemo_jax._study import folders as kept
from mfosemo_jax._study.changes import count
from mfosemo_jax._study.store import locate
from mfosemo_jax._tables import export as tables
from mfosemo_jax._tables import importing, reading
from mfosemo_jax.cli import _loading, _typed, _wording

_SHOWN = 3


def import_(arguments: Namespace) -> int:
    """Take in a table. For a new study it is tried first, so that a refused one leaves no file behind."""
    given, dry_run = _loading.given_problem(arguments), arguments.dry_run
    if dry_run and _loading.answers(arguments):
        raise ValueError("--dry-run changes nothing, so it cannot be combined with --change-space or --old-results.")
    settings = _loading.given(arguments, "decimal", "encoding", "percent", "sheet")
    settings["columns"] = {}
    for pair in arguments.column or ():
        header, equals, name = pair.rpartition("=")
        if not equals:
            raise ValueError(f"--column takes HEADER=NAME, as in mesh=fidelity, or HEADER= to ignore it, not {pair!r}.")
        settings["columns"][header] = name or None
    if given is None or locate(arguments.study).exists():
        study = _loading.open_or_create(arguments, given, dry_run=dry_run)
        fidelity = _typed.fidelity(study.problem, arguments.fidelity)
        print(study.import_table(arguments.table, fidelity=fidelity, dry_run=dry_run, **settings))
        return 0
    problem, units = given.problem, recipe.units(recipe.describe(given.simulator) if given.simulator else None)
    settings["fidelity"] = _typed.fidelity(problem, arguments.fidelity)
    table = reading.read_table(problem, arguments.table, units, **settings)
    decisions = importing.decide(problem, table, [], [])
    if not dry_run:
        decisions = _loading.open_or_create(arguments, given)._log.merge(table)
    print(importing.report(problem, table, decisions, dry_run=dry_run))
    return 0


def export(arguments: Namespace) -> int:
    """Write the trials or a front."""
    study = _loading.open_existing(arguments)
    if arguments.table == "trials":
        columns = tables.trial_columns(study.problem, study.trials)
    else:
        columns = _loading.measured_result(study)._columns(arguments.table)
    if arguments.output == "-":
        sys.stdout.flush()
        text = tables.to_text(columns)
        sys.stdout.buffer.write(
            ("\n".join(map(printable, text.split("\r\n"))) if sys.stdout.isatty() else text).encode()
        )
    else:
        tables.write_table(columns, arguments.output)
    return 0


def reread(arguments: Namespace) -> int:
    """Read every trial's folder again."""
    if arguments.problem_file is None:
        raise ValueError(f"reread needs a .toml problem file, not {arguments.problem}.")
    given, home = _loading.given_problem(arguments), folders.trials_folder(locate(arguments.study))
    if not kept.ids(home):
        raise FileNotFoundError(f"There are no trials' folders in {home} to read.")
    study = _loading.open_or_create(arguments, given, rereading=True)
    done, unread = kept.reread(study._log, _loading.simulator_of(given, "reread"), arguments.old_results)
    each = [*sorted(done.items()), ("not read whole", list(unread))]
    counts = ", ".join(f"{count(len(ids))} {what}" for what, ids in each if ids)
    print(f"Read {_wording.path(home)} into {_wording.path(study.path)}: {counts or 'no trial has ended'}.")
    for trial_id, reason in list(unread.items())[:_SHOWN]:
        _wording.note(f"trial {trial_id}: {reason}")
    if rest := list(unread)[_SHOWN:]:
        _wording.note(f"nor were these trials read whole: {rest}.")
    return 1 if unread else 0
