"""`mfosemo reread`."""

from argparse import Namespace

from mfosemo_jax.cli._arguments import Commands, add_answers, add_command, add_optimizer

_DETAILS = """\
It fills in a new output, corrects what a new pattern reads differently, and takes in the jobs of a queue that have
ended. If the study is lost, it is rebuilt. It runs no program. Exits with 1 if some output could not be read."""
_SHOWN = 3


def register(commands: Commands) -> None:
    parser = add_command(commands, "reread", _reread, "read the trials' kept outputs again", _DETAILS, study=False)
    parser.add_argument("problem", metavar="PROBLEM", help="a .toml problem file")
    parser.add_argument("--study", metavar="FILE", help="default for NAME.toml: NAME.db")
    add_answers(parser)
    add_optimizer(parser)


def _reread(arguments: Namespace) -> int:
    from mfosemo_jax._external import folders, kept
    from mfosemo_jax._study.changes import count
    from mfosemo_jax._study.rereading import reread
    from mfosemo_jax._study.store import locate
    from mfosemo_jax.cli import _wording
    from mfosemo_jax.cli._studies import given_problem, open_or_create, simulator_of

    if arguments.problem_file is None:
        raise ValueError(f"reread needs a .toml problem file, not {arguments.problem}.")
    given, trials = given_problem(arguments), folders.trials_folder(locate(arguments.study))
    if not kept.ids(trials):
        raise FileNotFoundError(f"There are no trials' folders in {trials} to read.")
    study = open_or_create(arguments, given, rereading=True)
    report = reread(study._log, simulator_of(given, "reread"), arguments.old_results)
    done = {
        "given new values": report.corrected,
        "settled": report.settled,
        "added": report.added,
        "unchanged": report.unchanged,
        "without a folder": report.without_folder,
        "not read whole": report.unread,
    }
    counts = ", ".join(f"{count(len(ids))} {what}" for what, ids in done.items() if ids)
    print(f"Read {_wording.path(trials)} into {_wording.path(study.path)}: {counts or 'no trial has ended'}.")
    for trial_id, reason in list(report.unread.items())[:_SHOWN]:
        _wording.note(f"trial {trial_id}: {reason}")
    if rest := list(report.unread)[_SHOWN:]:
        _wording.note(f"nor were these trials read whole: {rest}.")
    return 1 if report.unread else 0
