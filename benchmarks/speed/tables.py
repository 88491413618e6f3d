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


TABLES = {"rivals": _rivals, "steps": _steps}
