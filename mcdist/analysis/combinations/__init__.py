"""Functions of several means."""
