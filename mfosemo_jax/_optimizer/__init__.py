"""The optimiser that users hold: it checks their arguments, and compiles the core for their problem and method."""
