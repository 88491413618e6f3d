"""The tables of timings, by name."""

from benchmarks.figures import Missing
from benchmarks.speed import cases
from benchmarks.store import Record, Store
from benchmarks.tables import Rows


def _timing(kept: Store, case: str) -> Record:
    if case not in kept.timings:
        raise Missing(f"the timing {case!r}")
    kept.found.append(kept.timings[case])
    return kept.timings[case]


def _numbers(*values: float) -> list[str]:
    return [f"{value:,.0f}" if value >= 9.95 else f"{value:.2g}" for value in values]


def _rivals(kept: Store) -> Rows:
    yield ["Problem", "Our step (ms)", "qLogNEHVI's (ms)", "Over ours", "Optuna's (ms)", "Over ours"]
    for problem in cases.COMPARED:
        ours, botorch, optuna = (_timing(kept, f"{kind} {problem}")["ms"] for kind in ("step", "qlognehvi", "optuna"))
        yield [problem, *_numbers(ours, botorch, botorch / ours, optuna, optuna / ours)]


def _steps(kept: Store) -> Rows:
    yield ["Problem", "Step (ms)", "Trace and compile (s)", "Peak memory (MB)", "Lowered lines"]
    for name in cases.STEPS:
        found = _timing(kept, f"step {name}")
        yield [name, *_numbers(*(found[key] for key in ("ms", "compile", "megabytes", "lines")))]


def _batch(kept: Store) -> Rows:
    yield ["Problem", "A seed in a `vmap` of 16, over a single run"]
    yield [cases.COMPARED[0], *_numbers(_timing(kept, f"step {cases.COMPARED[0]}")["batch"])]


def _start(kept: Store) -> Rows:
    found = _timing(kept, "start")
    yield ["Compilation cache", "Our command (s)", "Optuna's script (s)", "Ours over Optuna's"]
    for cache in ("empty", "filled"):
        yield [cache, *_numbers(found[cache], found["optuna"], found[cache] / found["optuna"])]


def _studies(kept: Store) -> Rows:
    yield ["Evaluations", "Model", "First query (s)", "Query (s)", "Query that refits (s)", "Peak memory (MB)", "Error"]
    for count, model in cases.STUDIES:
        found = _timing(kept, f"study {count} {model}")
        figures = _numbers(*(found[key] for key in ("first", "query", "refit", "megabytes")))
        yield [f"{count:,}", model, *figures, f"{found['error']:.1%}"]


TABLES = {"rivals": _rivals, "steps": _steps, "batch": _batch, "start": _start, "studies": _studies}
