"""Statistics that merge, and the order in which they do."""
