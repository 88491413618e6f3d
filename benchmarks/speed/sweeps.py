"""What a seed costs in a sweep, against a single run: `python -m benchmarks.speed.sweeps`."""

from benchmarks.speed import blocks
from benchmarks.speed.blocks import Entry

PAGE = "accelerators.md"
CASES = {f"{seeds} seeds": ("seeds.compare", {"seeds": seeds, "budget": 12}) for seeds in (16, 64)}


def tables(results: dict[str, Entry]) -> dict[str, str]:
    """The page's block."""
    rows = [
        [
            label,
            entry["capacity"],
            *(f"{1e3 * entry[way]['cpu']:.1f}" for way in ("single", "sweep")),
            *(f"{entry['sweep'][clock] / entry['single'][clock]:.2f}" for clock in ("cpu", "wall")),
            *(f"{entry[start]['cpu']:.0f}" for start in ("single_start", "sweep_start")),
        ]
        for label, entry in results.items()
    ]
    times = ["Single run (CPU ms)", "Sweep (CPU ms)", "Ratio (CPU)", "Ratio (wall)"]
    header = ["Sweep", "Its capacity", *times, "Single run's start (CPU s)", "Sweep's start (CPU s)"]
    return {"sweeps": f"{blocks.table(header, rows)}\n\n{blocks.hardware(results.values())}"}


if __name__ == "__main__":
    blocks.main("sweeps", CASES, tables, PAGE)
