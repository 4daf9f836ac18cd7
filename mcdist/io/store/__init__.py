"""The folder in which a run keeps its work."""
