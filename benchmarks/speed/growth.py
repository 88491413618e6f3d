"""How a study's time, memory and regret change with its evaluations: `python -m benchmarks.speed.growth`."""

import statistics

from benchmarks.speed import blocks
from benchmarks.speed.blocks import Entry

PAGE = "large-studies.md"
TOP_PERIOD, OWN_QUERIES = 20, 20
_SIZES = [("default", 400), ("exact", 700), ("default", 1000), ("exact", 1000), ("default", 4000), ("default", 10_000)]
_MODELS, _SEEDS = ("default", "exact"), [0, 1, 2, 3]

CASES = {
    f"cost {model} {count:05}": ("large.cost", {"model": model, "count": count, "summary": count == 10_000})
    for model, count in _SIZES
} | {f"regret {model}": ("large.regret", {"model": model, "count": 1000, "seeds": _SEEDS}) for model in _MODELS}


def _figures(entry: Entry) -> list[float]:
    query, refit = entry["query"], entry["refit"]
    means = [query[clock] + (refit[clock] - query[clock]) / entry["cycle"] for clock in ("cpu", "wall")]
    return [query["cpu"], refit["cpu"], *means, entry["working_bytes"] / 1e6, entry["peak_bytes"] / 1e6]


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 99.5 else f"{value:.3g}"


def _costs(results: dict[str, Entry]) -> str:
    entries = {(model, count): results[f"cost {model} {count:05}"] for model, count in _SIZES}
    rows = [[f"{count:,}", model, *map(_number, _figures(entry))] for (model, count), entry in entries.items()]
    small, large = (_figures(entries["default", count]) for count in (400, 4000))
    rows.append(["4,000 over 400", "default", *(f"{new / old:.1f} ×" for new, old in zip(large, small, strict=True))])
    times = ["Query (CPU s)", "Query that refits (CPU s)", "Mean (CPU s)", "Mean (wall s)"]
    header = ["Evaluations", "Model", *times, "Working memory (MB)", "Peak memory (MB)"]
    first, summary = (entries["default", 10_000][name]["cpu"] for name in ("first", "summary"))
    return (
        f"{blocks.table(header, rows)}\n\n{blocks.hardware(entries.values())} At 10,000 evaluations the first query "
        f"took {first:.0f} CPU seconds and a summary {summary:.0f}, both with compilation. That row's peak covers them."
    )


def _regrets(results: dict[str, Entry]) -> str:
    rows = []
    for front in ("predicted", "measured"):
        found = [results[f"regret {model}"][front] for model in _MODELS]
        cells = [f"{statistics.fmean(each):.2%} ({min(each):.2%} to {max(each):.2%})" for each in found]
        rows.append([front.capitalize(), *cells, f"{sum(found[0]) / sum(found[1]):.2f}"])
    return blocks.table(["Front", "Default", "Exact", "Ratio of the means"], rows)


def tables(results: dict[str, Entry]) -> dict[str, str]:
    """The page's blocks."""
    return {"costs": _costs(results), "regrets": _regrets(results)}


if __name__ == "__main__":
    blocks.main("growth", CASES, tables, PAGE)
