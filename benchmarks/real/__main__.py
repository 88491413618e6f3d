"""The command line of the benchmark on real problems."""

import argparse
import gc
import importlib.metadata
import os
import sys
import warnings
from pathlib import Path

from benchmarks.real import suite
from benchmarks.real.results import PUBLISHED, Results


def _method(text: str) -> str:
    if text not in suite.OURS + suite.PEERS and not Path(text.rpartition(":")[0]).is_file():
        raise argparse.ArgumentTypeError(f"{text!r} is not one of {suite.OURS + suite.PEERS}, nor FILE.py:FUNCTION")
    return text


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.real", description="Regret on real problems.")
    commands = parser.add_subparsers(dest="command", required=True)
    run = commands.add_parser("run", help="run what is not yet stored, and print an overview")
    truth = commands.add_parser("truth", help="compute the true hypervolumes and the floors again")
    report = commands.add_parser("report", help="print Markdown tables, from stored files alone")
    for command in (run, truth, report):
        command.add_argument("--results", type=Path, default=PUBLISHED, help="the folder of result files")
    for command in (run, truth):
        names = [*suite.GROUPS, *suite.SOUND, *suite.BAD_SOURCES]
        command.add_argument("--problems", nargs="+", choices=names, metavar="NAME", help="%(choices)s")
        command.add_argument("--data", type=Path, help="the folder that holds nmt/, hls/ and noc/")
    what = run.add_mutually_exclusive_group(required=True)
    what.add_argument("--plan", nargs="+", choices=list(suite.PLANS), help="the published sets of runs")
    methods = f"{', '.join(suite.OURS + suite.PEERS)}, or FILE.py:FUNCTION that makes a problem's Optimizer"
    what.add_argument("--methods", nargs="+", type=_method, metavar="NAME", help=methods)
    run.add_argument("--costs", nargs="+", type=float, help="in full evaluations (default: 20, or all of a plan's)")
    run.add_argument("--seeds", type=int, default=10, help="at most this many (default: %(default)s)")
    run.add_argument("--first-seed", type=int, default=0, help="tuning uses seeds from 100 (default: %(default)s)")
    run.add_argument("--measured-only", action="store_true", help="do not score the predicted front")
    run.add_argument("--again", action="store_true", help="also run what is stored, and replace it")
    run.add_argument("--package", type=Path, help="import mfosemo_jax from this checkout, such as a release's")
    run.add_argument("--label", help="store the one method under this name, such as 'released'")
    report.add_argument("--write", type=Path, nargs="+", metavar="PAGE", help="rewrite the marked blocks of pages")
    return parser


def _problems(options: argparse.Namespace, default: tuple[str, ...]) -> list[str]:
    names = [name for given in options.problems or default for name in suite.GROUPS.get(given, [given])]
    if options.data is None and (skipped := [name for name in names if name in suite.MEASURED_TABLES]):
        print(f"Without --data these are skipped: {', '.join(skipped)}", file=sys.stderr)
        names = [name for name in names if name not in skipped]
    return list(dict.fromkeys(names))


def _jobs(options: argparse.Namespace, seeds: range) -> list[suite.Job]:
    if options.methods:
        return suite.jobs(_problems(options, suite.TUNING), options.methods, options.costs or [suite.MAIN_COST], seeds)
    problems = _problems(options, tuple(suite.GROUPS))
    planned = dict.fromkeys(job for plan in options.plan for job in suite.PLANS[plan])
    return [
        job._replace(seed=seeds[job.seed])
        for problem in problems
        for job in planned
        if job.problem == problem and job.seed < len(seeds) and job.cost in (options.costs or [job.cost])
    ]


def _run(parser: argparse.ArgumentParser, options: argparse.Namespace) -> int:
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    jobs = _jobs(options, seeds)
    if options.label and len({job.method for job in jobs}) > 1:
        parser.error("--label names one method, but several are to run.")
    if options.package:
        if not (options.package / "mfosemo_jax").is_dir():
            parser.error(f"--package {options.package} holds no folder mfosemo_jax.")
        sys.path.insert(0, str(options.package))
    from benchmarks.real import overview, runner

    failures = runner.run(jobs, options.data, options.results, options.label, not options.measured_only, options.again)
    for method, cost in dict.fromkeys((job.method, job.cost) for job in jobs):
        problems = dict.fromkeys(job.problem for job in jobs if (job.method, job.cost) == (method, cost))
        label = options.label or runner.label_of(method)
        print(overview.table(Results(options.results, seeds), list(problems), label, cost), end="\n\n")
    return 1 if failures else 0


def main(arguments: list[str] | None = None) -> int:
    """Run one subcommand and return its exit code."""
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.command == "run":
        return _run(parser, options)
    if options.command == "truth":
        from benchmarks.real import runner

        for name in dict.fromkeys(map(suite.base, _problems(options, suite.SOUND))):
            print(name, runner.truth(name, options.data, options.results), flush=True)
        return 0
    from benchmarks.real import report

    blocks = report.blocks(Results(options.results))
    for page in options.write or ():
        page.write_text(report.rewritten(page.read_text(), blocks))
    if not options.write:
        print("\n\n".join(report.marked(name, text) for name, text in blocks.items()))
    return 0


if __name__ == "__main__":
    # These are read on import. Compilation takes most of our runs' time, and the flags shorten it.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    older = " --xla_cpu_use_fusion_emitters=false" * importlib.metadata.version("jaxlib").startswith("0.10.")
    os.environ.setdefault("XLA_FLAGS", f"--xla_backend_optimization_level=1{older}")
    gc.set_threshold(100_000, 50)  # tracing makes millions of objects that all stay alive
    warnings.filterwarnings("ignore", module="botorch|gpytorch|linear_operator|optuna|torch")
    sys.exit(main())
