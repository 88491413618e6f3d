"""The command line of the regret benchmark."""

import argparse
import functools
import os
import sys
import time
import traceback
import warnings
from pathlib import Path

from benchmarks.regret import store, suite


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.regret", description="Regret against cost.")
    commands = parser.add_subparsers(dest="command", required=True)
    run = commands.add_parser("run", help="run what is not yet stored")
    rescore = commands.add_parser("rescore", help="score stored trajectories again")
    truth = commands.add_parser("truth", help="compute the true hypervolumes and the scorer's floors again")
    report = commands.add_parser("report", help="print Markdown tables and draw the curves, from stored files alone")
    for command in (run, rescore, truth, report):
        command.add_argument("--results", type=Path, default=store.RESULTS, help="the folder of result files")
    for command in (run, rescore, truth):
        command.add_argument("--problems", nargs="+", choices=suite.PROBLEMS, metavar="NAME", help="%(choices)s")
        command.add_argument("--data", type=Path, help="the folder that holds nmt/, hls/ and noc/")
    for command in (run, rescore):
        what = command.add_mutually_exclusive_group(required=True)
        what.add_argument("--plan", nargs="+", choices=list(suite.PLANS), help="the published sets of runs")
        what.add_argument("--methods", nargs="+", choices=suite.OURS + suite.PEERS, metavar="NAME", help="%(choices)s")
        command.add_argument("--seeds", type=int, default=10, help="at most this many (default: %(default)s)")
        command.add_argument("--budget", type=int, choices=suite.CHECKPOINTS, default=30, help="in full evaluations")
        command.add_argument(
            "--evaluations",
            type=int,
            choices=(32, 64, *suite.CAPACITIES),
            default=suite.MOST_EVALUATIONS,
            help="end our runs after this many; a later call with more repeats the runs that it ended",
        )
    run.add_argument("--again", action="store_true", help="also run what is stored, and replace it")
    report.add_argument("--images", type=Path, default=store.RESULTS.parents[2] / "docs" / "images")
    report.add_argument("--write", type=Path, metavar="PAGE", help="also update the marked tables of this page")
    return parser


def _jobs(options: argparse.Namespace) -> list[suite.Job]:
    if options.methods:
        jobs = suite.jobs(options.methods, options.problems or suite.SUITE, options.seeds, options.budget)
        return [job._replace(most=options.evaluations) for job in jobs]
    return [
        job._replace(budget=min(job.budget, options.budget), most=options.evaluations)
        for plan in options.plan
        for job in suite.PLANS[plan]
        if job.seed < options.seeds and job.problem in (options.problems or suite.PROBLEMS)
        if job.method not in suite.RULES or job.method != suite.default_rule()
    ]


def _work(options: argparse.Namespace) -> int:
    from benchmarks.regret import runner

    load = functools.cache(functools.partial(suite.load, data=options.data))
    jobs = [] if options.command == "truth" else _jobs(options)
    names = {job.problem for job in jobs} or set(options.problems or suite.PROBLEMS)
    if options.data is None and (skipped := names & set(suite.TABLES)):
        print(f"Without --data these are skipped: {', '.join(sorted(skipped))}", file=sys.stderr)
        names -= skipped
    if options.command == "truth":
        for name in sorted(names):
            print(name, runner.truth(name, load(name), options.results, again=True), flush=True)
    failures = 0
    for job in (job for job in jobs if job.problem in names):
        if options.command == "rescore" and not runner.has_run(job, options.results):
            continue
        if options.command == "run" and not options.again and runner.is_stored(job, options.results):
            continue
        label, start = f"{job.method} on {job.problem}, seed {job.seed}", time.perf_counter()
        try:
            record = getattr(runner, options.command)(job, load(job.problem), options.results)
        except Exception:  # one broken run must not end a queue of hours
            failures += 1
            print(f"{label}: FAILED\n{traceback.format_exc()}", file=sys.stderr, flush=True)
            continue
        print(
            f"{label}: misses {record['mean'][-1]:.3%} after {record['evaluations'][-1]} evaluations costing "
            f"{record['spent']:g} ({record['seconds']:g} s; {time.perf_counter() - start:.1f} s with scoring)",
            flush=True,
        )
    return 1 if failures else 0


def main(arguments: list[str] | None = None) -> int:
    """Run one subcommand and return its exit code."""
    options = _parser().parse_args(arguments)
    if options.command != "report":
        return _work(options)
    from benchmarks.regret import claims, curves, report, results

    stored = results.Results(options.results)
    print(report.markdown(stored))
    if options.write:
        options.write.write_text(claims.rewritten(options.write.read_text("utf-8"), stored), "utf-8")
    for path in curves.draw(stored, options.images):
        print(f"Wrote {path}", file=sys.stderr)
    return 0


if __name__ == "__main__":
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # read when torch is imported
    warnings.filterwarnings("ignore", module="botorch|gpytorch|linear_operator|optuna|torch")
    sys.exit(main())
