"""Simulators that are programs of their own, and the TOML files that describe them."""
