"""Regret on simulators, engineering design problems and measured tables."""
