"""`mfosemo import`."""

from argparse import Namespace

from mfosemo_jax.cli._arguments import Commands, add_command, add_optimizer, add_problem, answers, given


def register(commands: Commands) -> None:
    summary = "take in the results in a CSV file or an .xlsx workbook"
    details = "A row settles the trial that it answers, or is added. All rows are imported or none, and none twice."
    add = (parser := add_command(commands, "import", _import, summary, details)).add_argument
    add("table", metavar="TABLE", help="a column for each input and output, or for the ids and the outputs")
    add("--dry-run", action="store_true", help="change nothing, and show how each column and row would be read")
    add("--column", metavar="HEADER=NAME", action="append", help="what a column means; HEADER= ignores it; repeatable")
    add("--sheet", metavar="NAME", help="the workbook's sheet, where several hold such a table")
    add("--percent", choices=["number", "fraction"], help="whether 5%% is the number 5 or the fraction 0.05")
    add("--decimal", choices=[".", ","], metavar="MARK", help=". or , where the numbers are ambiguous")
    add("--encoding", help="such as cp1252, where the text is ambiguous")
    add_problem(parser, "creates the study")
    add_optimizer(parser)


def _import(arguments: Namespace) -> int:
    from mfosemo_jax._study.store import locate
    from mfosemo_jax._tables import importing, matching, report
    from mfosemo_jax.cli._studies import given_problem, open_or_create

    named = given_problem(arguments)
    settings = given(arguments, "decimal", "encoding", "percent", "sheet")
    settings["columns"] = _columns(arguments.column)
    if arguments.dry_run and answers(arguments):
        raise ValueError("--dry-run changes nothing, so it cannot be combined with --change-space or --old-results.")
    if named is None or locate(arguments.study).exists():
        study = open_or_create(arguments, named, dry_run=arguments.dry_run)
        print(study.import_table(arguments.table, dry_run=arguments.dry_run, **settings))
        return 0
    # The table is tried first, so that a refused one leaves no new study behind.
    problem = named.problem
    table = importing.read_table(problem, arguments.table, **settings)
    decisions = matching.decide(problem, table, [], [])
    if not arguments.dry_run:
        decisions = open_or_create(arguments, named)._log.merge(table)
    print(report.report(problem, table, decisions, dry_run=arguments.dry_run))
    return 0


def _columns(pairs: list[str] | None) -> dict[str, str | None]:
    columns: dict[str, str | None] = {}
    for pair in pairs or ():
        header, equals, name = pair.rpartition("=")
        if not equals:
            raise ValueError(
                f"--column takes HEADER=NAME, such as mesh=fidelity, or HEADER= to ignore it, not {pair!r}."
            )
        columns[header] = name or None
    return columns
