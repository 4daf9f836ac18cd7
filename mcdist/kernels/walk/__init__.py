"""The random walk that tunes itself."""
