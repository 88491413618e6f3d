"""Markdown tables, from stored results alone. What has not been measured is left out, or shown as a dash."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from benchmarks.regret import store
from benchmarks.speed import suite
from benchmarks.speed.blocks import table

PAGE = "speed.md"
_Entry = dict[str, Any]
_TITLES = {
    "paper-ni": "paper, NI",
    "paper-tg": "paper, TG",
    "qlognehvi": "qLogNEHVI",
    "optuna": "Optuna",
    "mf-hvkg": "MF-HVKG",
}
_CACHES = {"cold_seconds": "empty", "cached_seconds": "filled"}


def stored(results: Path, case: suite.Case) -> _Entry:
    """A case's result, which is empty if it has not been measured."""
    return store.read(results / f"{case.kind}.json").get(case.name, {})


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 99.5 else f"{value:.3g}"


def _time(entry: _Entry, field: str = "seconds", scale: float = 1e3) -> str:
    return ("> " if entry.get("at_least") else "") + _number(scale * entry[field]) if field in entry else "–"


def _memory(entry: _Entry) -> str:
    device = f" (device: {entry['device_bytes'] / 1e6:,.0f})" if "device_bytes" in entry else ""
    return f"{entry['peak_bytes'] / 1e6:,.0f}{device}"


def _ratio(slow: _Entry, fast: _Entry) -> str:
    return _time(slow, scale=1 / fast["seconds"]) if fast else "–"


def _table(header: Sequence[str], rows: Sequence[Sequence[object]], note: str = "") -> Iterator[str]:
    if rows:
        yield from [note] if note else []
        yield table(header, rows)


def _step(results: Path) -> Iterator[str]:
    rows, rules = [], []
    for problem, objectives in suite.PROBLEMS.items():
        found = {method: stored(results, suite.step(problem, method)) for method in suite.OURS + suite.PEERS}
        if problem == suite.ROOMY.arguments["problem"]:
            found = {"default": found["default"], "default, capacity 128": stored(results, suite.ROOMY)} | found
        for method, entry in found.items():
            if entry:
                ratios = [_ratio(found[peer], {} if method in suite.PEERS else entry) for peer in suite.PEERS]
                cells = [_time(entry), *ratios, entry.get("cycle", 1), _time(entry, "compile_seconds", 1)]
                rows.append([f"{problem} ({objectives})", _TITLES.get(method, method), *cells, _memory(entry)])
        if found["paper-ni"] and found["paper-tg"]:
            rules.append(f"{_ratio(found['paper-ni'], found['paper-tg'])} on {problem}")
    header = ["Problem (objectives)", "Method", "Step (ms)", "Times as fast as qLogNEHVI", "As Optuna", "As MF-HVKG"]
    note = (
        f"Every method has the same {suite.OBSERVATIONS} observations; "
        "qLogNEHVI and Optuna's GPSampler have them all at the top fidelity. "
        "A step's time is the mean over a refit cycle, model fit included. Ours has the capacity that `run` and "
        "`sweep` would use. The peers run on the CPU in float64; `>` marks one that finished no step in that time."
    )
    yield from _table([*header, "Steps per fit", "Compile (s)", "Peak memory (MB)"], rows, note)
    if rules:
        yield f"NI's time as a multiple of TG's: {', '.join(rules)}."


def _start(results: Path) -> Iterator[str]:
    if entry := stored(results, suite.FIRST_COMMAND):
        note = (
            "The README's first command runs from start to exit, against a script that runs Optuna's GPSampler for "
            f"{suite.FIRST_COMMAND.arguments['trials']} trials of the same problem and takes "
            f"{_time(entry, 'optuna_seconds', 1)} s. Times are medians of three turns."
        )
        cells = [
            [cache, _time(entry, field, 1), _time(entry, field, 1 / entry["optuna_seconds"])]
            for field, cache in _CACHES.items()
        ]
        yield from _table(["Compilation cache", "Time (s)", "Over Optuna's"], cells, note)
    unit, rows = stored(results, suite.UNIT), []
    for route, title in (("step", "`jit(step)`"), ("ask", "`mfosemo ask`")):
        entry = stored(results, suite.STARTS[route])
        for field, cache in _CACHES.items() if entry else ():
            steps = _time(entry, field, 1 / unit["seconds"]) if unit and not unit["at_least"] else "–"
            rows.append([title, cache, _time(entry, field, 1), steps])
    note = "A new process makes its first model-based query on Branin-Currin and exits."
    yield from _table(["Route", "Compilation cache", "Time (s)", "In qLogNEHVI steps"], rows, note)
    if entry := stored(results, suite.STARTS["ask"]):
        imports = "imports" if entry["help_imports_jax"] else "does not import"
        yield f"Of each, starting Python and importing JAX take {_time(entry, 'import_seconds', 1)} s."
        yield f"`mfosemo --help` takes {_time(entry, 'help_seconds')} ms and {imports} JAX."
    if entry := stored(results, suite.step("branin-currin", "default")):
        yield f"Compilations for a second optimiser of an equal problem: {entry['second_optimizer_compilations']}."


def _sweep(results: Path) -> Iterator[str]:
    if entry := stored(results, suite.LARGE_SWEEP):
        seeds, budget = suite.LARGE_SWEEP.arguments.values()
        yield (
            f"{seeds:,} seeds with a budget of {budget} make {entry['evaluations']:,} evaluations in "
            f"{_time(entry, 'total_seconds', 1)} s, compilation included. Peak memory in MB: {_memory(entry)}."
        )


def _scaling(results: Path) -> Iterator[str]:
    rows = []
    for axis, cases in suite.SCALING.items():
        for size, case in cases.items():
            if entry := stored(results, case):
                shape = " ({objectives} objectives, {fidelities} fidelities)".format(**case.arguments)
                times = [_time(entry), _time(entry, "refit_seconds"), _time(entry, "compile_seconds", 1)]
                rows.append([axis, f"{size:,}" + shape * (axis == "Fidelity vectors"), *times, _memory(entry)])
    note = (
        "The default step on DTLZ2 with {objectives} objectives, {inputs} inputs, {fidelities} fidelities, "
        f"{{samples}} samples and {suite.OBSERVATIONS} observations, but for what a row varies. "
        "Memory is that of the whole process, compiler included."
    ).format(**suite.sized().arguments)
    header = ["Varied", "Size", "Mean step (ms)", "Step that refits (ms)", "Compile (s)", "Peak memory (MB)"]
    yield from _table(header, rows, note)


def markdown(results: Path) -> str:
    """The machine, and a section for each group of cases that has results."""
    machine = store.read(results / "machine.json").get("machine")
    if machine is None:
        raise FileNotFoundError(f"There are no results in {results}. Run `python -m benchmarks.speed` first.")
    versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
    blocks = [
        f"Measured on {machine['cores']} core{'s' * (machine['cores'] > 1)} of {machine['processor']}, with JAX on "
        f"{machine['devices']} in {machine['precision']}; {versions}."
    ]
    parts = {"Start": _start, "Step": _step, "Sweep": _sweep, "Scaling": _scaling}
    for title, part in parts.items():
        if found := list(part(results)):
            blocks += [f"## {title}", *found]
    return "\n\n".join(blocks)
