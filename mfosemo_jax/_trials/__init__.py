"""Evaluations as the host keeps them: their records, their checks and their text. Nothing here loads JAX."""
