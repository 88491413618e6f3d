"""The store: a line of JSON for each run, in a file for each method. Of two lines for one run, the later counts."""

import ast
import functools
import hashlib
import json
import os
import subprocess
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks" / "results"
_TRUTHS, _SEARCHES = RESULTS / "truth.jsonl", RESULTS / "searches.json"
_COMPILED = ("paper-ni", "paper-tg", "ehvi", "parego", "hvkg", "own-momf")
# The packages that decide what the library evaluates.
_SEARCH = ("_*", "_optimizer/*", "_problem/*", "_space/**/*", "acquisition/*", "models/*", "pareto/*", "policy")
Record = dict[str, Any]


class Job(NamedTuple):
    """A run, or a request for one. `budget` is in full evaluations, and `score` is `measured` or `predicted`."""

    problem: str
    method: str
    seed: int
    budget: float
    score: str = "measured"


def read(path: Path) -> list[Record]:
    """A file's records, less a line that an interrupted run left unfinished."""
    lines = path.read_text().splitlines() if path.exists() else []
    return [json.loads(line) for line in lines if line.endswith("}")]


def append(path: Path, record: Record) -> None:
    """Add a record in one write, so that several processes can share a file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.exists() and path.read_bytes()[-1:] not in (b"", b"\n")
    with path.open("ab", buffering=0) as file:
        file.write(b"\n" * unfinished + json.dumps(record, separators=(",", ":")).encode() + b"\n")


@functools.cache
def truths() -> dict[str, Record]:
    """Each problem's reference point and true hypervolume."""
    return {record["problem"]: record for record in read(_TRUTHS)}


def add_truth(record: Record) -> None:
    append(_TRUTHS, record)
    truths.cache_clear()


def digest(*sources: Path) -> str:
    """A name for what some Python files do, which their comments, docstrings and layout leave alone."""
    trees = [ast.parse(source.read_text()) for source in sources]
    for node in (node for tree in trees for node in ast.walk(tree)):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node) is not None:
            node.body = node.body[1:] or [ast.Pass()]
    return hashlib.sha256("".join(map(ast.unparse, trees)).encode()).hexdigest()[:10]


@functools.cache
def _source() -> str:
    return digest(*(path for pattern in _SEARCH for path in sorted((ROOT / "mfosemo_jax").glob(f"{pattern}.py"))))


@functools.cache
def _programs(method: str) -> str:
    """Tracing takes seconds, and depends on JAX's version. So the digests for one state of the source are stored."""
    if (known := json.loads(_SEARCHES.read_text())).get("source") == _source() and method in known:
        return known[method]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    command = [sys.executable, "-m", "benchmarks.programs", method]
    return subprocess.check_output(command, cwd=ROOT, env=environment | {"JAX_PLATFORMS": "cpu"}, text=True).strip()


def search(method: str = "default") -> str:
    """The digest of the compiled steps behind a method's runs. Most methods are the default on another problem."""
    return _programs(next((own for own in _COMPILED if method.startswith(own)), "default"))


def remember_searches() -> None:
    """Store the digests for the present source."""
    found = {"source": _source()} | {method: search(method) for method in ("default", *_COMPILED)}
    _SEARCHES.write_text(json.dumps(found, indent=0) + "\n")


@functools.cache
def commit() -> str:
    """The checkout's commit, with `+` if the library or the benchmark has changed since."""

    def git(*arguments: str) -> str:
        return subprocess.run(["git", "-C", ROOT, *arguments], capture_output=True, text=True).stdout.strip()

    try:
        changed = git("status", "--porcelain", "--", "mfosemo_jax", "benchmarks/*.py")
        return (git("rev-parse", "--short=7", "HEAD") or "unknown") + "+" * bool(changed)
    except FileNotFoundError:
        return "unknown"


def is_stale(record: Record) -> bool:
    """Whether the library had a part in a record, and its search has changed since."""
    return "search" in record and record["search"] != search(record.get("method", "default"))


class Store:
    """The runs and timings in a folder. It remembers which records were `found`, so that a table can be dated."""

    def __init__(self, folder: Path = RESULTS) -> None:
        self.folder, self.found = folder, list[Record]()
        self.timings = {record["case"]: record for record in read(folder / "speed.jsonl")}
        self._runs: dict[tuple[Any, ...], dict[float, Record]] = defaultdict(dict)
        for path in sorted(folder.glob("runs/*.jsonl")):
            for record in read(path):
                self._keep(record)

    def _keep(self, record: Record) -> None:
        budgets = self._runs[record["problem"], record["method"], record["seed"], record["score"]]
        if record["anytime"]:
            budgets.clear()
        budgets[record["budget"]] = record

    def add(self, record: Record) -> None:
        append(self.folder / "runs" / f"{record['method']}.jsonl", record)
        self._keep(record)

    def add_timing(self, record: Record) -> None:
        append(self.folder / "speed.jsonl", record)
        self.timings[record["case"]] = record

    def find(self, job: Job) -> Record | None:
        """The job's run. A method that does not know its budget is `anytime`: the start of a longer run will do."""
        for budget, record in self._runs[job.problem, job.method, job.seed, job.score].items():
            if budget == job.budget or (record["anytime"] and budget > job.budget):
                self.found.append(record)
                return record
        return None

    def compact(self) -> None:
        """Drop the lines that later ones have replaced. No other process may be writing."""
        kept = [record for _, budgets in sorted(self._runs.items()) for _, record in sorted(budgets.items())]
        for path in self.folder.glob("runs/*.jsonl"):
            draft = path.with_suffix(".draft")
            draft.write_text("")
            for record in (record for record in kept if record["method"] == path.stem):
                append(draft, record)
            draft.replace(path)
