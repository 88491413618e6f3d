"""The paper's experiments, its score, and its figures."""
