"""Moving a chain."""
