"""Checks that judge whole runs over seeds: `python -m benchmarks check`."""
