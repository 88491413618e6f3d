"""The tables of timings, by name."""

from benchmarks import store
from benchmarks.figures import Missing
from benchmarks.speed import cases
from benchmarks.store import Record, Store
from benchmarks.tables import Rows

_COMPARED = ("step {} at 64", "qlognehvi {}", "optuna {}")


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
        ours, botorch, optuna = (_timing(kept, case.format(problem))["ms"] for case in _COMPARED)
        yield [problem, *_numbers(ours, botorch, botorch / ours, optuna, optuna / ours)]


def _baselines(kept: Store) -> Rows:
    yield ["Method", "Our compiled step (ms)", "BoTorch's (ms)", "Over ours"]
    for name in cases.BASELINES:
        ours, theirs = (_timing(kept, f"{side} {name}")["ms"] for side in ("baseline", "botorch"))
        yield [name.upper(), *_numbers(ours, theirs, theirs / ours)]


def _steps(kept: Store) -> Rows:
    yield ["Problem and capacity", "Step (ms)", "Trace and compile (s)", "Peak memory (MB)", "Lowered lines"]
    for name in cases.STEPS:
        found = _timing(kept, f"step {name}")
        yield [name, *_numbers(*(found[key] for key in ("ms", "compile", "megabytes", "lines")))]


def _host(kept: Store) -> Rows:
    yield [
        "Inputs",
        "Objectives",
        "Trials",
        "First `ask`",
        "Later `ask`",
        "A step of `run`",
        "First report",
        "Later report",
    ]
    for size in cases.SIZES:
        found = _timing(kept, "host {} {} {}".format(*size))
        keys = ("first ask", "ask", "run", "first report", "report")
        yield [*(f"{count:,}" for count in size), *_numbers(*(found[key] for key in keys))]


def _start(kept: Store) -> Rows:
    found = _timing(kept, "start")
    yield ["From start to exit", "Seconds", "Full evaluations' cost"]
    yield ["`mfosemo run branin-currin --budget 24`, with an empty cache", *_numbers(found["empty"], 12)]
    yield ["The same with a filled cache", *_numbers(found["filled"], 12)]
    yield [f"Optuna, until it too misses only {found['missed']:.0f}%", *_numbers(found["optuna"], found["trials"])]
    yield ["`mfosemo ask`, with a filled cache", *_numbers(found["ask"]), ""]


def _card(kept: Store) -> Rows:
    records = [record for record in store.read(kept.folder / "gpu.jsonl") if "seeds" in record]
    yield ["Device", "Inputs", "Capacity", "Seeds", "Steps a second", "Memory (MB)"]
    for record in records:
        sizes = (f"{record[key]:,.0f}" for key in ("inputs", "capacity", "seeds", "rate", "megabytes"))
        yield [record["card"].replace("cpu", "Its host's CPU"), *sizes]


TABLES = {"card": _card, "rivals": _rivals, "baselines": _baselines, "steps": _steps, "host": _host, "start": _start}
