"""Campaigns kept in a file."""
