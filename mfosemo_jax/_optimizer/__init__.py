"""The state and its pure functions, and the optimiser that checks users' arguments. Start reading at `step.py`."""
