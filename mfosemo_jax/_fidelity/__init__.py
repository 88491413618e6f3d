"""Fidelity vectors and their costs."""
