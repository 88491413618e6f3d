"""The multi-fidelity Gaussian process of one output."""
