"""The engine that drives the pure optimiser from trials, and its compiled programs."""
