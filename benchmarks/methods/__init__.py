"""Ways to spend a budget: this library's, and its rivals'."""
