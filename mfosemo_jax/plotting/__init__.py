"""Plots of results. Each draws on the matplotlib axes that it is given, or on new ones, and returns them."""

from mfosemo_jax.plotting._curves import hypervolume, regret, spend
from mfosemo_jax.plotting._fidelity import fidelity
from mfosemo_jax.plotting._front import front
from mfosemo_jax.plotting._page import save_page
from mfosemo_jax.plotting._report import save_report

__all__ = ["fidelity", "front", "hypervolume", "regret", "save_page", "save_report", "spend"]
