"""Timings: `python -m benchmarks time`. docs/speed.md describes them."""
