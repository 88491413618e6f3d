"""The one report: Markdown tables from the store, for the terminal and for the docs.

A page holds a table between `<!-- table: KIND NAME -->` and `<!-- /table -->`. The name is a suite's, or for the kinds
`speed` and `paper` that of one of their own tables.
"""

import functools
import re
from collections.abc import Callable, Mapping, Sequence

from benchmarks import figures, pictures, store, suites, tables
from benchmarks.paper import findings
from benchmarks.speed import tables as speed
from benchmarks.store import Store
from benchmarks.suites import Suite

PAGES = (store.ROOT / "README.md", *sorted((store.ROOT / "docs").glob("*.md")))
_IMAGES = store.ROOT / "docs" / "images"
_BLOCK = re.compile(r"(<!-- table: (\S+) (\S+) -->).*?(<!-- /table -->)", re.DOTALL)
_KINDS = {"means": tables.means, "versus": tables.versus, "share": tables.share, "knobs": tables.knobs}
_OWN_KINDS = {"speed": speed.TABLES, "paper": findings.TABLES}


def _markdown(kept: Store, name: str, rows: Callable[[], tables.Rows], notes: list[str]) -> str:
    """A whole table, or else `Missing`. A note names it if any of its runs predates the last change to the search."""
    kept.found.clear()
    header, *body = rows()
    if commits := sorted({record["commit"] for record in kept.found if store.is_stale(record)}):
        notes.append(f"Out of date: {name} has runs of {', '.join(commits)}, and the search has changed since.")
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *body))


def _of_suite(kept: Store, kind: str, name: str, suite: Suite, notes: list[str]) -> str:
    return _markdown(kept, f"{kind} {name}", lambda: _KINDS[kind](kept, suite), notes)


def of_suites(kept: Store, chosen: Mapping[str, Suite]) -> str:
    """Each suite's tables. One that lacks a run is left out, and a note says so."""
    parts, notes = [], list[str]()
    for name, suite in chosen.items():
        if suite.score == "predicted":
            notes.append(f"{name} has its tables in `python -m benchmarks paper`.")
            continue
        try:
            kinds = ["means", "versus"] if len(suite.seeds) > 1 else ["means"]
            parts += [f"## {name}", *[_of_suite(kept, kind, name, suite, notes) for kind in kinds]]
        except figures.Missing as error:
            notes.append(f"Left out: {name} lacks {error}.")
    return "\n\n".join(parts + notes)


def of_paper(kept: Store, names: Sequence[str]) -> str:
    """The paper's tables for some of its problems."""
    notes: list[str] = []
    made = [functools.partial(table, kept, names) for table in (findings.reduction, findings.regret, findings.extent)]
    parts = [_markdown(kept, "the paper", rows, notes) for rows in [*made, lambda: findings.authors(kept)]]
    return "\n\n".join([*parts, *dict.fromkeys(notes)])


def filled(page: str, kept: Store, notes: list[str]) -> str:
    """A page with its tables made from the store."""

    def table(block: re.Match[str]) -> str:
        kind, name = block[2], block[3]
        if kind in _OWN_KINDS:
            text = _markdown(kept, f"{kind} {name}", lambda: _OWN_KINDS[kind][name](kept), notes)
        else:
            text = _of_suite(kept, kind, name, suites.SUITES[name], notes)
        return f"{block[1]}\n\n{text}\n\n{block[4]}"

    return _BLOCK.sub(table, page)


def rewrite_docs(kept: Store) -> str:
    """Bring the docs' tables and pictures up to date, and say which tables are of an older search."""
    notes: list[str] = []
    try:
        pages = {path: filled(path.read_text(), kept, notes) for path in PAGES}
    except figures.Missing as error:
        raise ValueError(f"The docs were left alone, since the store lacks {error}.") from None
    for path, page in pages.items():
        path.write_text(page)
    pictures.draw(kept, [suites.SUITES[f"sealed-{kind}"] for kind in ("lcbench", "simulators")], _IMAGES / "sealed.png")
    list(findings.draw(kept, _IMAGES))
    kept.compact()
    store.remember_searches()
    return "\n".join(dict.fromkeys(notes)) or "The docs are rewritten, and every table is of the present search."
