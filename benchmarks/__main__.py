"""Run the benchmark's suites, time the library, and report on what is stored. docs/benchmarks.md has examples."""

import argparse
import os
import shutil
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from benchmarks import gpu, store

# Threads that spin slow small solves down, and the work is shared between processes instead.
for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(_variable, "1")
# PyTorch looks on the path for ninja, to build BoTorch's faster kernels.
os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])


def _positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    run = commands.add_parser("run", help="make the runs that are missing or out of date, and print their tables")
    report = commands.add_parser("report", help="print suites' tables, or with no suite rewrite the docs' tables")
    timing = commands.add_parser("time", help="measure the speed cases that are missing or out of date")
    paper = commands.add_parser(
        "paper", help="make the paper's runs that are missing, and redraw its tables and figures"
    )
    paper.add_argument("--quick", action="store_true", help="short runs on Branin-Currin alone, which are not kept")
    commands.add_parser("check", help="judge whole runs over seeds, on skewed, broken and misleading simulators")
    card = commands.add_parser("gpu", help="check and time the library on JAX's default device")
    card.add_argument("--parts", nargs="+", choices=gpu.PARTS, default=gpu.PARTS, help="default: all")
    card.add_argument("--quick", action="store_true", help="at a tiny size, which only shows that the command works")
    for command, count in ((run, "+"), (report, "*")):
        command.add_argument(
            "suites", nargs=count, metavar="SUITE", help="a name in suites.py, sealed, tuning or paper"
        )
        command.add_argument("--methods", nargs="+", help="in place of the suite's; FILE.py:NAME is a Method of yours")
        command.add_argument("--seeds", type=_positive, help="of each method, in place of the suite's numbers")
        command.add_argument("--costs", nargs="+", type=_positive, help="in place of the suite's")
    run.add_argument("--data", type=Path, help="the folder that holds lcbench/, nmt/, hls/ and noc/")
    for command, workers in ((run, 1), (paper, os.cpu_count())):
        command.add_argument("--workers", type=_positive, default=workers, help=f"processes (default: {workers})")
    run.add_argument("--quiet", action="store_true", help="print no table, so that sealed results stay unseen")
    timing.add_argument("cases", nargs="*", metavar="TEXT", help="only the cases whose names begin so")
    for command in (run, paper, timing):
        command.add_argument("--again", action="store_true", help="also repeat what is stored, but for rivals' runs")
    for command in (run, report, paper, timing, card):
        command.add_argument("--results", type=Path, help="another store than benchmarks/results")
    return parser


def _run(options: argparse.Namespace, kept: store.Store, suites: Iterable[Any], short: bool = False) -> None:
    from benchmarks import runner

    batches = runner.missing(suites, kept, options.again)
    for line in runner.run(batches, getattr(options, "data", None), kept.folder, options.workers, short):
        print(line, file=sys.stderr, flush=True)


def _paper(options: argparse.Namespace, kept: store.Store) -> None:
    from benchmarks import report, suites
    from benchmarks.paper import protocol

    if not options.quick:
        _run(options, kept, suites.named(["paper"]).values())
        print(report.of_paper(kept := store.Store(kept.folder), list(protocol.EXPERIMENTS)))
        return print(report.rewrite_docs(kept))
    with tempfile.TemporaryDirectory() as folder:  # its short runs must not replace the stored ones
        kept, options.again = store.Store(Path(shutil.copytree(kept.folder, Path(folder, "results")))), True
        _run(options, kept, [suites.SUITES["paper-branin-currin"]], short=True)
        print(report.of_paper(kept := store.Store(kept.folder), ["branin-currin"]))
        print("Drew", *report.findings.draw(kept, Path.cwd(), ["branin-currin"]))


def _work(options: argparse.Namespace) -> None:
    if options.command == "check":
        import pytest

        sys.exit(pytest.main([str(store.ROOT / "benchmarks" / "checks"), "-o", "python_files=*.py", "-n", "auto"]))
    if options.command == "gpu":
        return gpu.run(options.results or store.RESULTS, options.parts, options.quick)
    kept = store.Store(options.results or store.RESULTS)
    if options.command == "time":  # before JAX is imported, which would claim an accelerator
        from benchmarks.speed import cases

        return cases.measure(kept, options.cases, options.again)
    if options.command == "paper":
        return _paper(options, kept)
    from benchmarks import report, suites

    chosen = {}
    for name, suite in suites.named(options.suites).items():
        usual = next(iter(suite.seeds.values()))
        seeds = {method: options.seeds or suite.seeds.get(method, usual) for method in options.methods or suite.seeds}
        chosen[name] = suite._replace(seeds=seeds, costs=options.costs or suite.costs)
    if options.command == "run":
        _run(options, kept, chosen.values())
        if options.quiet:
            return None
    kept = store.Store(kept.folder)
    return print(report.of_suites(kept, chosen) if chosen else report.rewrite_docs(kept))


def main(arguments: list[str] | None = None) -> None:
    parser = _parser()
    try:
        _work(parser.parse_args(arguments))
    except (ValueError, FileNotFoundError) as error:
        parser.exit(1, f"{parser.prog}: {error}\n")


if __name__ == "__main__":
    main()
