"""Plots of results. Each draws on the matplotlib axes that it is given, or on new ones, and returns them."""

from mfosemo_jax.plotting._curves import cost_to_reach, hypervolume, regret, regret_table, spend
from mfosemo_jax.plotting._report import save_page, save_report
from mfosemo_jax.plotting._views import fidelity, front, score

__all__ = [
    "cost_to_reach",
    "fidelity",
    "front",
    "hypervolume",
    "regret",
    "regret_table",
    "save_page",
    "save_report",
    "score",
    "spend",
]
