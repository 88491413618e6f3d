"""A module per command, whose `register` adds its arguments and names its action. An action returns the exit code.

`--help` imports them all, so each imports what is heavy, NumPy included, inside its action.
"""
