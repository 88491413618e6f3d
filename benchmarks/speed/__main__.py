"""The command line of the speed benchmark."""

import argparse
import sys
import time
from pathlib import Path

from benchmarks.regret import store
from benchmarks.speed import blocks, measure, processes, report, suite


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.speed",
        description="Measure what is not yet stored, each case in a process of its own, and print Markdown tables.",
    )
    sections = f"any of {', '.join(suite.SECTIONS)} (default: all); or report, which measures nothing"
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=sections)
    parser.add_argument("--results", type=Path, default=blocks.RESULTS, help="another folder leaves the docs alone")
    parser.add_argument("--only", nargs="+", default=[""], metavar="TEXT", help="cases whose name holds one of these")
    parser.add_argument("--again", action="store_true", help="also measure what is stored, and replace it")
    parser.add_argument("--peer-limit", type=float, default=40, metavar="SECONDS", help="per case (default: 40)")
    return parser


def _record_machine(results: Path) -> None:
    machine = processes.call("machine.describe", {})
    del machine["peak_bytes"]
    before = store.read(results / "machine.json").get("machine", machine)
    if changed := [name for name in machine if machine[name] != before[name]]:
        sys.exit(f"The results in {results} differ in {', '.join(changed)}. Delete them, or choose other --results.")
    store.put(results / "machine.json", "machine", machine)


def _measure(options: argparse.Namespace) -> int:
    """Returns how many cases failed."""
    sections = [name for name in options.sections or suite.SECTIONS if name != "report"]
    cases = {f"{case.kind} {case.name}": case for section in sections for case in suite.SECTIONS[section]}
    cases = {label: case for label, case in cases.items() if any(text in label for text in options.only)}
    if sections and not cases:
        sys.exit(f"No case's name holds {' or '.join(map(repr, options.only))}.")
    cases = {label: case for label, case in cases.items() if options.again or not report.stored(options.results, case)}
    if cases:
        _record_machine(options.results)
    failures = 0
    for label, case in cases.items():
        start, limit = time.perf_counter(), {"limit": options.peer_limit} if case.kind == "peer" else {}
        try:
            entry = getattr(measure, case.kind)(**case.arguments, **limit)
        except ChildProcessError as error:  # one broken case must not cost the others
            failures += 1
            print(f"{label}: FAILED. {error}", file=sys.stderr, flush=True)
            continue
        entry = {name: float(f"{value:.4g}") if isinstance(value, float) else value for name, value in entry.items()}
        store.put(options.results / f"{case.kind}.json", case.name, entry)
        print(f"{label}: measured in {time.perf_counter() - start:.0f} s", file=sys.stderr, flush=True)
    return failures


def main(arguments: list[str] | None = None) -> int:
    """Measure, print the report, update its page and return the exit code."""
    parser = _parser()
    options = parser.parse_args(arguments)
    if unknown := set(options.sections) - {*suite.SECTIONS, "report"}:
        parser.error(f"unknown section {min(unknown)!r}: choose from {', '.join(suite.SECTIONS)}, report")
    if not 0 < options.peer_limit < 1e6:
        parser.error("--peer-limit must be a positive number of seconds, below a million")
    failures = _measure(options)
    try:
        tables = report.markdown(options.results)
    except FileNotFoundError as error:
        sys.exit(str(error))
    blocks.show(report.PAGE, {"speed": tables}, rewrite=options.results == blocks.RESULTS)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
