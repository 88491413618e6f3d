"""Plots of results. Each draws on the matplotlib axes that it is given, or on new ones, and returns them."""

from mfosemo_jax.plotting._curves import cost_to_reach, hypervolume, regret, regret_table, spend
from mfosemo_jax.plotting._fidelity import fidelity
from mfosemo_jax.plotting._front import front
from mfosemo_jax.plotting._page import save_page
from mfosemo_jax.plotting._report import save_report
from mfosemo_jax.plotting._surface import score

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
