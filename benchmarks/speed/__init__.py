"""Timings: `python -m benchmarks time`. docs/accelerators.md describes them."""
