"""The `mfosemo` command."""

from mfosemo_jax.cli._main import main

__all__ = ["main"]
