"""The pure functions of a state. Start at `step.py`, which composes `update.py` and `propose.py`."""
