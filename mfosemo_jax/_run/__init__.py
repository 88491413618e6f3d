"""A whole campaign in one call."""
