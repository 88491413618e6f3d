"""The benchmark: `python -m benchmarks --help`. docs/benchmarks.md describes it."""
