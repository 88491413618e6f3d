"""`mfosemo import`."""

from argparse import Namespace

from mfosemo_jax.cli._arguments import Commands, add_command, add_optimizer, add_problem, optimizer_options


def register(commands: Commands) -> None:
    summary, details = "add the rows of a CSV file to a study", "Adds all of them or none, and none twice."
    add = (parser := add_command(commands, "import", _import, summary, details)).add_argument
    add("table", metavar="CSV", help="a column for each input and output; see `export` for the others")
    add("--decimal", choices=[".", ","], metavar="MARK", help=". or , where the numbers are ambiguous")
    add("--encoding", help="such as cp1252, where the text is ambiguous")
    add_problem(parser, "creates the study")
    add_optimizer(parser)


def _import(arguments: Namespace) -> int:
    from mfosemo_jax._campaign.study.api import Study
    from mfosemo_jax._campaign.tables import importing
    from mfosemo_jax.cli._studies import given_problem

    # The table is read first, so that a refused one leaves no new study behind.
    problem = given_problem(arguments) or Study(arguments.study).problem
    rows = importing.read_trials(problem, arguments.table, arguments.decimal, arguments.encoding)
    options = optimizer_options(arguments)
    study = Study(arguments.study, problem if arguments.problem else None, arguments.seed, **options)
    added = len(study._log.merge(rows))
    skipped = f"; the study already held the other {len(rows) - added}" if added < len(rows) else ""
    print(f"Imported {added} of {len(rows)} rows{skipped}.")
    return 0
