"""Benchmarks that are commands of their own, and whose tables are blocks of a page of the docs."""

import argparse
import re
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from benchmarks.regret import store
from benchmarks.speed import processes

RESULTS = store.RESULTS.with_name("speed")
DOCS = Path(__file__).resolve().parents[2] / "docs"

Entry = dict[str, Any]
Tables = Callable[[dict[str, Entry]], dict[str, str]]


def timed(work: Callable[[], Any]) -> tuple[Entry, Any]:
    """The seconds that `work` takes, on the clock and of all this process's threads, and its result."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = work()
    return {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}, result


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows])


def hardware(entries: Iterable[Entry]) -> str:
    """A sentence about where these results were measured."""
    described = {
        f"{machine['cores']} core{'s' * (machine['cores'] > 1)} of {machine['processor']}, with JAX "
        f"{machine['versions']['jax']} in {machine['precision']}"
        for machine in (entry["machine"] for entry in entries)
    }
    return f"Measured on {' and on '.join(sorted(described))}."


def filled(page: str, blocks: Mapping[str, str]) -> str:
    """The page's text with each block between its marks, `<!-- name -->` and `<!-- /name -->`."""
    text = (DOCS / page).read_text()
    for name, block in blocks.items():
        before, _, after = re.split(f"<!-- /?{name} -->", text)
        text = f"{before}<!-- {name} -->\n{block}\n<!-- /{name} -->{after}"
    return text


def show(page: str, blocks: Mapping[str, str], *, rewrite: bool) -> None:
    """Print the blocks, and with `rewrite` put them into their page too."""
    print(*blocks.values(), sep="\n\n")
    if rewrite:
        (DOCS / page).write_text(filled(page, blocks))


def main(name: str, cases: Mapping[str, tuple[str, Entry]], tables: Tables, page: str) -> None:
    """Measure each case, a function and its arguments, in a process of its own. Then print and update the tables."""
    parser = argparse.ArgumentParser(f"python -m benchmarks.speed.{name}", description=main.__doc__)
    parser.add_argument("--results", type=Path, default=RESULTS, help="another folder, which leaves the docs alone")
    parser.add_argument("--only", nargs="+", default=[""], metavar="TEXT", help="cases whose name holds one of these")
    parser.add_argument("--again", action="store_true", help="also measure what is stored, and replace it")
    options = parser.parse_args()
    path = options.results / f"{name}.json"
    chosen = [label for label in cases if any(text in label for text in options.only)]
    if not chosen:
        parser.error(f"no case has such a name: choose from {', '.join(cases)}")
    for label in chosen:
        if options.again or label not in store.read(path):
            store.put(path, label, processes.call(*cases[label]))
            print(f"{label}: measured", file=sys.stderr, flush=True)
    if missing := [label for label in cases if label not in store.read(path)]:
        print(f"The tables still need: {', '.join(missing)}.")
        return
    show(page, tables(store.read(path)), rewrite=options.results == RESULTS)
